"""What the benchmark and the soak both need in order to leave nothing behind."""

import signal
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


@contextmanager
def scratch_directory() -> Iterator[Path]:
    # Servers run in sessions of their own, so they stop only if our `with` blocks unwind.
    for ending in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(ending, lambda number, _: sys.exit(128 + number))
    with tempfile.TemporaryDirectory(prefix="bff-bench-") as directory:
        yield Path(directory)
