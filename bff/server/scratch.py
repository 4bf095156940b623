"""The server's temporary directory."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager

from bff.errors import GatewayError

SHARED_MEMORY = "/dev/shm"  # stays writable in most containers whose disk is read-only


@contextmanager
def scratch_directory(prefix: str = "bff-") -> Iterator[str]:
    """Make a temporary directory that only this process removes. Raises `GatewayError`.

    A gunicorn worker exits through its parent's `with` blocks, so the first to exit would
    remove a `TemporaryDirectory`.
    """
    try:
        directory = tempfile.mkdtemp(prefix=prefix)
    except OSError:
        try:
            directory = tempfile.mkdtemp(prefix=prefix, dir=SHARED_MEMORY)
        except OSError:
            raise GatewayError(
                "The server needs a temporary directory, and none is writable. "
                "Set TMPDIR to one that is, such as a tmpfs mount."
            ) from None
        tempfile.tempdir = SHARED_MEMORY  # for large request bodies and gunicorn's heartbeat files
    owner = os.getpid()
    try:
        yield directory
    finally:
        if os.getpid() == owner:
            shutil.rmtree(directory, ignore_errors=True)
