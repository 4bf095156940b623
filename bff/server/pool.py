"""A bound on what a worker's clients hold together, such as connections or memory."""

import logging
import time
from collections import Counter
from collections.abc import Callable, Hashable
from operator import attrgetter
from typing import Generic, Protocol, TypeVar

from bff.log import log_event

LOG_EVERY_SECONDS = 10
SHARES = 8  # whoever holds over an eighth of a pool is evicted first
LOW_WATER = 0.9  # a full pool is cleared down to this, so that clearing is rare


class Holder(Hashable, Protocol):
    @property
    def address(self) -> str: ...

    @property
    def caller(self) -> Hashable: ...


H = TypeVar("H", bound=Holder)


class BoundedPool(Generic[H]):
    """A limited resource. When it is full, the oldest holders are evicted to make space.

    Refusing new clients instead would let whoever filled it first keep it. Eviction starts with
    callers that hold more than a share, then such addresses, then anyone. Nobody is verified yet,
    so an attacker can pose as many callers, and behind a proxy all have one address. But age
    cannot be forged: to evict an honest request, the attacker must keep renewing all that it
    holds, which costs it real traffic.

    `evict` returns whether the holder could be evicted.
    """

    def __init__(self, name: str, capacity: int, evict: Callable[[H], bool]) -> None:
        self.held: dict[H, int] = {}  # oldest first
        self._name = name
        self._capacity = capacity
        self._evict = evict
        self._total = 0
        self._quiet_until = 0.0

    def hold(self, holder: H, amount: int) -> None:
        """Record what `holder` now has. It may itself be evicted before this returns."""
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

    def _clear(self, group_of: Callable[[H], Hashable]) -> None:
        if self._total <= self._capacity * LOW_WATER:
            return
        holdings = [(holder, group_of(holder), amount) for holder, amount in self.held.items()]
        totals: Counter[Hashable] = Counter()
        for _, group, amount in holdings:
            totals[group] += amount
        for holder, group, amount in holdings:
            if totals[group] > self._capacity / SHARES and self._evict(holder):
                totals[group] -= amount
                self.release(holder)
                if self._total <= self._capacity * LOW_WATER:
                    return
