"""Keeps a worker's resident memory level."""

import os
import platform
from contextlib import suppress

M_ARENA_MAX = -8  # from glibc's malloc.h


def share_one_heap() -> None:
    """Make later threads share one heap, unless the operator has set `MALLOC_ARENA_MAX`.

    glibc spreads threads over as many as eight heaps for each core, and each heap keeps the most
    that it ever held. Python's threads run one at a time, so they gain little from that.
    """
    if platform.libc_ver()[0] == "glibc" and "MALLOC_ARENA_MAX" not in os.environ:
        with suppress(ImportError):  # Python can be built without ctypes
            import ctypes

            ctypes.CDLL(None).mallopt(M_ARENA_MAX, 1)
