"""What a model or a route costs, in the operator's credits."""

import math
from dataclasses import dataclass
from decimal import Decimal
from typing import Any, NamedTuple, TypeGuard

from bff.billing.prices import MAX_CREDITS

MILLION = 10**6
_FORMS = "{ input = 150, output = 600 }, in credits for a million tokens, or { each = 40 }"


class Tokens(NamedTuple):
    input: int  # all of it, cached or not
    output: int
    cache_writes: int = 0  # the part of the input that was written to the API's cache


@dataclass(frozen=True)
class Price:
    """Flat, or by tokens. Those are in millionths of a credit for a million, so sums are exact."""

    each: int | None = None
    input: int = 0
    output: int = 0
    cache_write: int = 0

    def most(self, input_tokens: int, output_tokens: int, count: int) -> int:
        """The hold for `count` answers to one input."""
        if self.each is not None:
            return self.each * count
        written = input_tokens if self.cache_write > self.input else 0
        return self.of(Tokens(input_tokens, output_tokens * count, written))

    def of(self, used: Tokens) -> int:
        total = (
            (used.input - used.cache_writes) * self.input
            + used.cache_writes * self.cache_write
            + used.output * self.output
        )
        return -(-total // MILLION**2)


def tokens_in(input: object, output: object, cache_writes: object = 0) -> Tokens | None:
    """An API's report, if it can be believed. Servers that do not count report zeros."""
    if not (is_count(input) and is_count(output) and input):
        return None
    return Tokens(input, output, min(input, cache_writes) if is_count(cache_writes) else 0)


def is_count(value: object) -> TypeGuard[int]:
    return type(value) is int and 0 <= value <= MAX_CREDITS


def parse_price(entry: Any, *, by_tokens: bool) -> Price:
    names = set(entry) if isinstance(entry, dict) else set()
    if names == {"each"}:
        if not is_count(entry["each"]):
            raise ValueError(f"must have `each` in whole credits, from 0 to {MAX_CREDITS:,}")
        return Price(each=entry["each"])
    if names and all(isinstance(inner, dict) for inner in entry.values()):
        raise ValueError('is not a price. A name with a dot needs quotes, as in "model-4.1"')
    if not by_tokens or names - {"cache_write"} != {"input", "output"}:
        raise ValueError(f"must be {_FORMS if by_tokens else '{ each = 40 }, in credits'}")
    rates = {name: _millionths(name, rate) for name, rate in entry.items()}
    return Price(None, rates["input"], rates["output"], rates.get("cache_write", rates["input"]))


def _millionths(name: str, rate: object) -> int:
    is_number = type(rate) is int or (isinstance(rate, Decimal) and rate.is_finite())
    if not (is_number and isinstance(rate, int | Decimal) and 0 <= rate <= MAX_CREDITS):
        raise ValueError(f"must have `{name}` as a number from 0 to {MAX_CREDITS:,}")
    return math.ceil(rate * MILLION)
