"""Counts gathered in memory and written out together, off the request's path."""

import threading
from collections import defaultdict
from collections.abc import Callable, Hashable
from contextlib import suppress
from typing import Generic, TypeVar

from bff.errors import StoreError
from bff.lifecycle import Lifecycle

Key = TypeVar("Key", bound=Hashable)

FLUSH_SECONDS = 1.0
MAX_KEYS = 100_000


class BufferedCounter(Generic[Key]):
    """Adds up counts in memory, and hands them to `write` about a second after the first.

    `write` removes from the dict what it has stored. If it raises `StoreError`, the rest is
    kept for the next try, up to `MAX_KEYS`; counts for further keys are dropped.
    """

    def __init__(self, write: Callable[[dict[Key, int]], None], lifecycle: Lifecycle) -> None:
        self._write = write
        self._task = lifecycle.task("flush", self._flush_in_background, must_finish=True)
        self._reset()
        lifecycle.in_child(self._reset)  # the parent writes its own counts

    def _reset(self) -> None:
        self._counts: defaultdict[Key, int] = defaultdict(int)
        self._lock = threading.Lock()
        self._flushing = threading.Lock()

    def add(self, key: Key, amount: int = 1) -> None:
        with self._lock:
            if len(self._counts) < MAX_KEYS or key in self._counts:
                self._counts[key] += amount
        self._task.schedule(FLUSH_SECONDS)

    def flush(self) -> None:
        """Write the counts now. Raises `StoreError`."""
        with self._flushing:
            with self._lock:
                counts, self._counts = self._counts, defaultdict(int)
            try:
                if counts:
                    self._write(counts)
            except StoreError:
                for key, amount in counts.items():
                    self.add(key, amount)
                raise

    def _flush_in_background(self) -> None:
        with suppress(StoreError):
            self.flush()
