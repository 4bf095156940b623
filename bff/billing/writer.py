"""Sends calls' entries to the store, and keeps sending each until the store confirms it."""

import threading
from collections.abc import Sequence
from contextlib import suppress
from itertools import islice
from typing import Protocol

from bff.errors import StoreError
from bff.store.base import Charge, Entry, Store

DELAY_SECONDS = 0.05  # how long a queued write waits for another call's trip to share
RETRY_SECONDS = 0.5
MAX_QUEUED = 10_000  # about 2 kB each. In an outage no call starts, so the queue stops growing
MAX_IN_A_TRIP = 200


class Call(Protocol):
    """A call whose latest state the store may not have yet."""

    def next_entry(self) -> Entry:
        """Its state now."""

    def on_answer(self, entry: Entry, charge: Charge) -> None:
        """The store has confirmed or refused this entry."""

    def on_failure(self, error: StoreError) -> None:
        """An entry was not confirmed. It may have been applied, or may still be."""

    def on_dropped(self) -> None:
        """It will not be sent again."""


class LedgerWriter:
    """One worker's writes to the ledger.

    Queued calls go with the next write that a request makes, or else from a background thread.
    """

    def __init__(self, store: Store) -> None:
        self._store = store
        self._task = store.lifecycle.task("ledger", self._flush_in_background, must_finish=True)
        self._reset()
        store.lifecycle.in_child(self._reset)  # the parent writes its own

    def _reset(self) -> None:
        self._lock = threading.Lock()
        self._queued: dict[Call, None] = {}

    def post(self, entry: Entry) -> Charge:
        """Send one entry now, once. Raises `StoreError`."""
        return self._send(self._take(), [entry])[-1]

    def write(self, call: Call) -> None:
        """Send the call's state now. If that fails, it is queued."""
        with suppress(StoreError):
            self._send([*(other for other in self._take() if other is not call), call])

    def write_soon(self, call: Call) -> None:
        self._queue([call], DELAY_SECONDS)

    def flush(self) -> None:
        """Send all that is queued. Raises `StoreError`."""
        while calls := self._take():
            self._send(calls)

    def _take(self) -> list[Call]:
        with self._lock:
            calls = list(islice(self._queued, MAX_IN_A_TRIP))
            for call in calls:
                del self._queued[call]
        return calls

    def _send(self, calls: Sequence[Call], more: Sequence[Entry] = ()) -> Sequence[Charge]:
        entries = [call.next_entry() for call in calls]
        try:
            charges = self._store.post([*entries, *more])
        except BaseException as error:  # gevent ends a request with one that is no `Exception`
            for call in calls:
                call.on_failure(error if isinstance(error, StoreError) else StoreError("stopped"))
            self._queue(calls, RETRY_SECONDS)
            raise
        for call, entry, charge in zip(calls, entries, charges, strict=False):
            call.on_answer(entry, charge)
        return charges

    def _queue(self, calls: Sequence[Call], seconds: float) -> None:
        for call in calls:
            with self._lock:
                if has_room := len(self._queued) < MAX_QUEUED or call in self._queued:
                    self._queued[call] = None
            if has_room:
                self._task.schedule(seconds)
            else:
                call.on_dropped()

    def _flush_in_background(self) -> None:
        try:
            self.flush()
        except StoreError:
            while self._task.is_last_run and (calls := self._take()):
                for call in calls:
                    call.on_dropped()
