"""A bound on slow calls, so that they can never take every thread from signing."""

import threading
from collections.abc import Callable

from bff.errors import Refusal


def busy() -> Refusal:
    return Refusal(503, "busy", "Too many calls are in flight. Try again shortly.", retry_after=2)


class Slots:
    """`with slots:` takes one at once, or raises. It never queues."""

    def __init__(self, count: int, refusal: Callable[[], Refusal] = busy) -> None:
        self._free = threading.Semaphore(count)
        self._refusal = refusal

    def __enter__(self) -> None:
        if not self._free.acquire(blocking=False):
            raise self._refusal()

    def __exit__(self, *details: object) -> None:
        self._free.release()
