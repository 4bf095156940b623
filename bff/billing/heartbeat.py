"""Tells other workers that this one's calls are still running, and ends their idempotency keys."""

import os
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import NamedTuple

from bff.errors import StoreError
from bff.store.base import Store

BEAT_SECONDS = 1
ALIVE_SECONDS = 8  # a worker that is silent for this long is taken to have died
WITHDRAW_SECONDS = 30
MAX_UNWRITTEN = 4096
MAX_UNWRITTEN_REPLY_BYTES = 32 * 2**20


class Ending(NamedTuple):
    """What an idempotency key should hold now that its call has ended."""

    key: str
    owner: str  # every value that this call stores under the key starts with it
    value: str | None  # None frees the key
    reply: str | None = None  # stored in place of `value`, if there is room for it


class _Waiting(NamedTuple):
    ending: Ending
    repeat_until: float
    give_up_at: float


class Heartbeat:
    """A background thread renews this worker's heartbeat while calls run, and retries endings.

    A claim writes the first beat, so a call that ends within a second costs no trip for it.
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
        self._unwritten: dict[str, _Waiting] = {}  # by owner

    @contextmanager
    def beating(self) -> Iterator[str]:
        """Renew the heartbeat for as long as the block lasts. Gives its key."""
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

    def end(self, ending: Ending) -> None:
        """Write the ending now, or once the store is back. It replaces one that is waiting."""
        try:
            self._write(ending)
        except StoreError:
            self._retry_later(ending)

    def withdraw(self, ending: Ending) -> None:
        """Free a key whose claim went unanswered. That may still arrive, so this is repeated."""
        with suppress(StoreError):
            self._write(ending)
        self._retry_later(ending, repeat_seconds=WITHDRAW_SECONDS)

    def _write(self, ending: Ending) -> None:
        key, owner, value, reply = ending
        if reply is None or not self._store.keep_reply(key, owner, reply, self._keep_seconds):
            self._store.end_claim(key, owner, value, self._keep_seconds)

    def _retry_later(self, ending: Ending, *, repeat_seconds: float = 0) -> None:
        with self._lock:
            waiting = [ending, *(other.ending for other in self._unwritten.values())]
            if sum(len(each.reply or "") for each in waiting) > MAX_UNWRITTEN_REPLY_BYTES:
                ending = ending._replace(reply=None)
            if len(self._unwritten) < MAX_UNWRITTEN:
                now = time.monotonic()
                until = (now + repeat_seconds, now + self._keep_seconds)
                self._unwritten[ending.owner] = _Waiting(ending, *until)
        self._task.schedule(BEAT_SECONDS)

    def _beat(self) -> None:
        if not self._running and not self._unwritten:
            return
        self._task.schedule(BEAT_SECONDS)
        with self._lock:
            unwritten = list(self._unwritten.items())
        with suppress(StoreError):
            if self._running:
                self._store.remember(self._worker, "", ALIVE_SECONDS)
            for owner, waiting in unwritten:
                now = time.monotonic()
                if now < waiting.give_up_at:
                    self._write(waiting.ending)
                with self._lock:
                    if now >= waiting.repeat_until and self._unwritten.get(owner) is waiting:
                        del self._unwritten[owner]
