"""Looks after the keys that this worker has claimed."""

import os
import threading
import time
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from bff.errors import StoreError
from bff.store.base import Store

BEAT_SECONDS = 1
ALIVE_SECONDS = 8  # a worker that is silent for this long has died, and its replies with it
MAX_UNWRITTEN = 512  # of the calls that were running as an outage began; each may hold a reply
MAX_DOUBTFUL = 64


class Heartbeat:
    """While calls run, a thread says that their worker lives, and writes what an outage held up.

    A call that ends within a beat costs no trip for it.
    """

    def __init__(self, store: Store, *, keep_seconds: int) -> None:
        self._store = store
        self._keep_seconds = keep_seconds
        self._task = store.lifecycle.task("heartbeat", self._beat, must_finish=True)
        self._reset()
        store.lifecycle.in_child(self._reset)

    def _reset(self) -> None:
        self._lock = threading.Lock()
        self._worker = f"worker:{os.urandom(12).hex()}"
        self._running = 0
        self._unwritten: deque[tuple[str, str, str | None, float]] = deque(maxlen=MAX_UNWRITTEN)

    @contextmanager
    def beating(self) -> Iterator[str]:
        """Gives a name that `is_alive` finds, on any worker, for as long as the block lasts."""
        with self._lock:
            self._running += 1
        self._task.schedule(BEAT_SECONDS)
        try:
            yield self._worker
        finally:
            with self._lock:
                self._running -= 1

    def is_alive(self, worker: str) -> bool:
        return self._store.recall(worker) is not None

    def end(self, name: str, running: str, ending: str | None) -> None:
        """Put `ending` in place of `running`, now or once the store is back."""
        self._write(name, running, ending, time.monotonic() + self._keep_seconds)

    def withdraw(self, name: str, running: str) -> None:
        """Free a key that may have been taken. Only an outage's first claims can have been."""
        if len(self._unwritten) < MAX_DOUBTFUL:
            self.end(name, running, None)

    def _write(self, name: str, running: str, ending: str | None, give_up_at: float) -> None:
        try:
            self._store.replace(name, running, ending, self._keep_seconds)
        except StoreError:
            if time.monotonic() < give_up_at:
                self._unwritten.append((name, running, ending, give_up_at))
                self._task.schedule(BEAT_SECONDS)

    def _beat(self) -> None:
        if not self._running and not self._unwritten:
            return
        self._task.schedule(BEAT_SECONDS)
        with suppress(StoreError):
            self._store.remember(self._worker, "", ALIVE_SECONDS)
        for _ in range(len(self._unwritten)):
            self._write(*self._unwritten.popleft())
