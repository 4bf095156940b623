"""Lets concurrent requests share one trip to the store."""

import threading
from collections.abc import Callable, Sequence
from typing import Generic, TypeVar

from bff.errors import StoreDownError, StoreError

Item = TypeVar("Item")
Result = TypeVar("Result")


class _Batch(Generic[Item, Result]):
    def __init__(self) -> None:
        self.items: list[Item] = []
        self.results: Sequence[Result] = ()
        self.failure = "the request that shared this trip to the store failed"
        self.was_unsent = False
        self.unfinished = threading.Lock()
        self.unfinished.acquire()


class Batcher(Generic[Item, Result]):
    """Collects items while one batch is being sent. The first item's thread then sends them.

    Nothing waits on a timer, so a lone request goes at once; and each item still gets its own
    answer from the store, so limits stay exact.
    """

    def __init__(self, send: Callable[[list[Item]], Sequence[Result]]) -> None:
        self._send = send
        self._gathering: _Batch[Item, Result] | None = None
        self._joining = threading.Lock()
        self._sending = threading.Lock()

    def submit(self, item: Item) -> Result:
        with self._joining:
            batch = self._gathering = self._gathering or _Batch()
            position = len(batch.items)
            batch.items.append(item)
        if position == 0:
            self._lead(batch)
        with batch.unfinished:
            if not batch.results:
                raise (StoreDownError if batch.was_unsent else StoreError)(batch.failure)
            return batch.results[position]

    def _lead(self, batch: _Batch[Item, Result]) -> None:
        try:
            with self._sending:
                with self._joining:
                    self._gathering = None
                batch.results = self._send(batch.items)
        except StoreError as error:
            batch.failure, batch.was_unsent = str(error), isinstance(error, StoreDownError)
        finally:
            with self._joining:
                if self._gathering is batch:  # gevent can end a wait for the turn to send
                    self._gathering = None
            batch.unfinished.release()
