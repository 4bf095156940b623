"""Finds the usage in one reply, and settles the hold to it."""

from abc import ABC, abstractmethod
from typing import Any

from bff.billing.hold import Hold
from bff.billing.model_prices import Price, Tokens
from bff.billing.prices import MAX_CREDITS


class Meter(ABC):
    used: Tokens | None = None  # as last reported
    has_final_usage = False  # until then, what is reported may be only the usage so far
    has_seen_last = False  # the event that ends a stream

    def __init__(self, price: Price) -> None:
        self._price = price

    @abstractmethod
    def tokens_of(self, usage: dict[str, Any]) -> Tokens | None:
        """What the API's `usage` object says."""

    @abstractmethod
    def read_event(self, event: bytes) -> bool:
        """Take note of one event of a stream, and say whether the visitor is to get it."""

    def read_whole(self, reply: dict[str, Any]) -> None:
        self.note(reply.get("usage"), is_final=True)

    def note(self, usage: object, *, is_final: bool) -> None:
        if isinstance(usage, dict):
            self.used, self.has_final_usage = self.tokens_of(usage), is_final

    def settle(self, hold: Hold) -> None:
        if self.has_final_usage and (cost := self._cost()) is not None:
            hold.settle(cost)

    def charge_any_excess(self, hold: Hold) -> None:
        """However a stream ended, it cost at least what it had reported."""
        if (cost := self._cost()) is not None and cost > hold.credits:
            hold.settle(cost)

    def _cost(self) -> int | None:
        if self.used is None or self._price.each is not None:
            return None
        return min(self._price.of(self.used), MAX_CREDITS)


def inside(value: object, name: str) -> Any:
    """A field of what ought to be an object."""
    return value.get(name) if isinstance(value, dict) else None
