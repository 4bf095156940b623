"""The price of a proxied model or route, and what a call costs at that price."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeGuard

from bff.settings.money import MAX_CREDITS, Money, parse_amount

MILLION = 10**6
MAX_TOKENS = 10_000_000  # in a setting

_RATES = ("input", "output", "cache_read", "cache_write")
_COUNTS = ("image_tokens", "extra_input_tokens")
TOKEN_KEYS = ("each", *_RATES, *_COUNTS)

_FLAT_FORM = '{ each = "$0.04" }'
_TOKEN_FORM = '{ input = "$0.15", output = "$0.60" }, for a million tokens'


class Tokens(NamedTuple):
    """The tokens that one call used."""

    input: int  # all of it, cached or not
    output: int
    cache_writes: int = 0  # the part of the input that was written to the API's cache
    cache_reads: int = 0  # the part that was read from it


@dataclass(frozen=True)
class TokenRates:
    """Prices for a million tokens, in millionths of a credit, so that sums are exact."""

    input: int
    output: int
    cache_read: int
    cache_write: int

    def cost(self, used: Tokens) -> int:
        """In whole credits, rounded up."""
        total = (
            (used.input - used.cache_writes - used.cache_reads) * self.input
            + used.cache_writes * self.cache_write
            + used.cache_reads * self.cache_read
            + used.output * self.output
        )
        return -(-total // MILLION**2)

    def most(self, input_tokens: int, output_tokens: int) -> int:
        """The cost if all of the input is billed at the dearest of its rates."""
        dearest = max(self.input, self.cache_read, self.cache_write)
        return -(-(input_tokens * dearest + output_tokens * self.output) // MILLION**2)


@dataclass(frozen=True)
class Price:
    """One entry of `models` or `routes`."""

    rates: TokenRates | None = None
    each: int | None = None  # credits for each result or, beside `rates`, for each request
    edit: int | None = None  # credits for each edited image
    image_tokens: int | None = None  # held for each input image; None admits no image
    extra_input_tokens: int | None = None  # what the server adds to a prompt

    @property
    def flat(self) -> int | None:
        """The credits for each result, unless the model is priced by tokens."""
        return None if self.rates else self.each

    def most(self, input_tokens: int, output_tokens: int, count: int) -> int:
        """The hold for `count` answers to one input."""
        if self.rates is None:
            return (self.each or 0) * count
        return self.rates.most(input_tokens, output_tokens * count) + (self.each or 0)

    def cost(self, used: Tokens | None, count: int) -> int | None:
        """What a call cost, or None if that depends on a usage that was not reported."""
        if self.rates is None:
            return self.most(0, 0, count)
        return None if used is None else self.rates.cost(used) + (self.each or 0)


def tokens_in(
    input: object, output: object, cache_writes: object = 0, cache_reads: object = 0
) -> Tokens | None:
    """An API's report, if it can be believed. Servers that do not count report zeros."""
    if not (is_count(input) and is_count(output) and input):
        return None
    written = min(input, cache_writes) if is_count(cache_writes) else 0
    # Some servers report more cached tokens than input. Those are no part of it, so earn nothing.
    read = cache_reads if is_count(cache_reads) and cache_reads <= input - written else 0
    return Tokens(input, output, written, read)


def is_count(value: object) -> TypeGuard[int]:
    return type(value) is int and 0 <= value <= MAX_CREDITS


def parse_price(entry: Any, keys: tuple[str, ...], money: Money, name: str) -> Price:
    """Read an entry that may have these `keys`. `name` is what a message about money calls it."""
    given = set(entry) if isinstance(entry, dict) else set()
    if given and all(isinstance(inner, dict) for inner in entry.values()):
        raise ValueError('is not a price. A name with a dot needs quotes, as in "model-4.1"')
    forms = f"{_TOKEN_FORM}, or {_FLAT_FORM}" if "input" in keys else _FLAT_FORM
    if unknown := sorted(given - set(keys)):
        raise ValueError(f"must have no {unknown[0][:32]!a}. Its keys are {', '.join(keys)}")
    has_rates = not given.isdisjoint(_RATES)
    if not (given >= {"input", "output"} if has_rates else given & {"each", "edit"}):
        raise ValueError(f"must be {forms}")

    def read(key: str) -> int | None:
        if key not in entry:
            return None
        try:
            if key in _COUNTS:
                return parse_token_count(entry[key], least=int(key == "image_tokens"))
            return (
                _rate(entry[key], money, name) if key in _RATES else money.price(entry[key], name)
            )
        except ValueError as error:
            raise ValueError(f"is not valid: `{key}` {error}") from None

    rates = {key: rate for key in _RATES if (rate := read(key)) is not None}
    return Price(
        TokenRates(**dict.fromkeys(_RATES, rates["input"]) | rates) if has_rates else None,
        *map(read, ("each", "edit", *_COUNTS)),
    )


def parse_token_count(value: object, *, least: int = 1) -> int:
    if type(value) is not int or not least <= value <= MAX_TOKENS:
        raise ValueError(f"must be a whole number from {least} to {MAX_TOKENS:,}")
    return value


def as_dollars(entry: Mapping[str, object]) -> str | None:
    """A valid entry rewritten in money, if its bare rates are small enough to be dollars."""
    rates = {key: parse_amount(entry[key]) for key in _RATES if key in entry}
    if not rates or any(rate.currency for rate in rates.values()):
        return None
    input, output = rates["input"].number, rates["output"].number
    if not (input + output and input <= 50 and output <= 200):
        return None
    written = ", ".join(f'{key} = "${rate.number:f}"' for key, rate in rates.items())
    return f"{{ {written} }}"


def _rate(value: object, money: Money, name: str) -> int:
    credits = money.credits(parse_amount(value), name)
    if credits > MAX_CREDITS:
        raise ValueError(f"must be {MAX_CREDITS:,} credits at most")
    return math.ceil(credits * MILLION)
