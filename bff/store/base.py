"""What the gateway asks of a store. Any method may raise `StoreError`."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

from bff.store.breaker import Breaker
from bff.store.window import Window


class LedgerLine(NamedTuple):
    """One account's running total for one calendar period."""

    period: str  # "2026-06-14" or "2026-06"
    account: str
    ceiling: int | None  # None: count, but never refuse
    keep_until: int  # Unix seconds


class Charge(NamedTuple):
    accepted: bool
    totals: list[int]  # of each line, before the charge


class UsageKey(NamedTuple):
    day: str
    caller: str
    counter: str


class Risk(NamedTuple):
    """A way in which the store, as it is set up, could forget spend."""

    problem: str
    fix: str


class Windows(Protocol):
    """Sliding-window counters."""

    def hit(self, key: str, limit: int, seconds: int, cost: int) -> bool:
        """Add `cost` if it fits under `limit`, atomically. A refused hit adds nothing."""

    def window(self, key: str, seconds: int) -> Window:
        """The counter as it stands now."""

    def clear_window(self, key: str) -> None:
        """Forget the counter."""


class Store(Windows, Protocol):
    breaker: Breaker

    def charge(self, lines: Sequence[LedgerLine], credits: int) -> Charge:
        """Add `credits` to every line or, if any would pass its ceiling, to none."""

    def refund(self, lines: Sequence[LedgerLine], credits: int) -> None:
        """Take `credits` off every line, stopping at zero."""

    def spent(self, period: str, account: str) -> int:
        """One account's total."""

    def spending(self, period: str) -> dict[str, int]:
        """Every account's total."""

    def add_usage(self, counts: dict[UsageKey, int], keep_until: int) -> None:
        """Add the counts, removing each from `counts` once it is stored."""

    def usage(self, day: str) -> dict[UsageKey, int]:
        """Every caller's counts for one day."""

    def usage_of(self, day: str, caller: str, counters: Sequence[str]) -> list[int]:
        """One caller's counts for one day, in the order of `counters`."""

    def agree(self, name: str, proposal: int, seconds: int) -> int:
        """The first value proposed under `name`, which stands for `seconds`."""

    def risks(self) -> list[Risk]:
        """How the store could lose what it has acknowledged."""
