"""Something that a worker has only so much of, and who loses it when it runs out."""

import logging
import time
from collections import Counter
from collections.abc import Callable, Hashable
from operator import attrgetter
from typing import Generic, Protocol, TypeVar

from bff.log import log_event

LOG_EVERY_SECONDS = 10
SHARES = 8  # whoever holds over one of these loses first
REFILL = 0.9  # a full room is cleared down to this, so that clearing is rare


class Holder(Hashable, Protocol):
    @property
    def address(self) -> str: ...

    @property
    def caller(self) -> Hashable: ...


H = TypeVar("H", bound=Holder)


class BoundedPool(Generic[H]):
    """Never turns a newcomer away, since then whoever filled it first would keep it.

    It evicts instead, oldest first: from callers that hold more than a share, then from such
    addresses, then from anyone. Nobody is verified yet, so a stranger can pose as many callers,
    and behind a proxy all have one address. But age cannot be forged: to push out an honest
    request, that stranger must make all that it holds newer, which costs it real traffic.

    `evict` answers whether the holder could be put out.
    """

    def __init__(self, name: str, capacity: int, evict: Callable[[H], bool]) -> None:
        self.held: dict[H, int] = {}  # oldest first
        self._name = name
        self._capacity = capacity
        self._evict = evict
        self._total = 0
        self._quiet_until = 0.0

    def hold(self, holder: H, amount: int) -> None:
        """`holder` now has this much. It may itself be evicted before this returns."""
        self._total += amount - self.held.get(holder, 0)
        self.held[holder] = amount
        if self._total > self._capacity:
            if (now := time.monotonic()) >= self._quiet_until:
                self._quiet_until = now + LOG_EVERY_SECONDS
                log_event(logging.WARNING, "server_full", room=self._name, holders=len(self.held))
            self._clear(attrgetter("caller"))
            self._clear(attrgetter("address"))
            self._clear(lambda _: "anyone")

    def release(self, holder: H) -> None:
        self._total -= self.held.pop(holder, 0)

    def make_newest(self, holder: H) -> None:
        if holder in self.held:
            self.held[holder] = self.held.pop(holder)

    def _clear(self, party_of: Callable[[H], Hashable]) -> None:
        if self._total <= self._capacity * REFILL:
            return
        holdings = [(holder, party_of(holder), amount) for holder, amount in self.held.items()]
        totals: Counter[Hashable] = Counter()
        for _, party, amount in holdings:
            totals[party] += amount
        for holder, party, amount in holdings:
            if totals[party] > self._capacity / SHARES and self._evict(holder):
                totals[party] -= amount
                self.release(holder)
                if self._total <= self._capacity * REFILL:
                    return
