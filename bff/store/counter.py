"""Counts gathered in memory and written out together, off the request's path."""

import threading
import time
from collections import defaultdict
from collections.abc import Callable, Hashable
from contextlib import suppress
from typing import Generic, TypeVar

from bff.errors import StoreError

Key = TypeVar("Key", bound=Hashable)

FLUSH_SECONDS = 1.0
MAX_KEYS = 100_000


class BufferedCounter(Generic[Key]):
    """Hands its counts to `write` about a second after the first of them.

    `write` removes from the dict what it has stored. If it raises `StoreError`, the rest is
    kept for the next try, up to `MAX_KEYS`; counts for further keys are dropped.

    The timer is not a daemon thread, so any clean exit, under any server, waits for the flush.
    """

    def __init__(self, write: Callable[[dict[Key, int]], None]) -> None:
        self._write = write
        self._counts: defaultdict[Key, int] = defaultdict(int)
        self._lock = threading.Lock()
        self._flushing = threading.Lock()
        self._flush_due = 0.0

    def add(self, key: Key, amount: int = 1) -> None:
        with self._lock:
            if len(self._counts) < MAX_KEYS or key in self._counts:
                self._counts[key] += amount
            if (now := time.monotonic()) >= self._flush_due:
                self._flush_due = now + FLUSH_SECONDS
                timer = threading.Timer(FLUSH_SECONDS, self._flush_on_time)
                timer.daemon = False
                with suppress(RuntimeError):  # Python is exiting and starts no more threads
                    timer.start()

    def flush(self) -> None:
        """Write the counts now. Raises `StoreError`."""
        with self._flushing:
            with self._lock:
                counts, self._counts = self._counts, defaultdict(int)
            try:
                if counts:
                    self._write(counts)
            except StoreError:
                if threading.main_thread().is_alive():  # else a dead store would block the exit
                    for key, amount in counts.items():
                        self.add(key, amount)
                raise

    def _flush_on_time(self) -> None:
        with suppress(StoreError):
            self.flush()
