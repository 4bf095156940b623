"""Finds the usage in a model's reply, and settles the hold to it."""

import logging
import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

from bff.billing.hold import Hold
from bff.billing.model_prices import Price, Tokens
from bff.log import log_event
from bff.settings.money import MAX_CREDITS, Money

TICKS_A_DOLLAR = 10**10  # xAI's unit

_CONTENT = re.compile(rb"(?:^|[\r\n])(?:data|error):")
_NO_CONTENT = re.compile(rb'"type"\s*:\s*"(ping|keepalive)"|^data: ?\[DONE\]')


class StatedCosts:
    """The costs above the shop's prices that one table's API has stated to this worker."""

    def __init__(self, money: Money) -> None:
        self._money = money
        self._shortfalls: dict[str, int] = {}  # the largest for each model

    def margin(self, model: str) -> int:
        """The credits to add to the model's holds."""
        return self._shortfalls.get(model, 0)

    def higher_of(
        self, ours: int, dollars: Decimal | None, model: str, log_fields: Mapping[str, object]
    ) -> int:
        """Our cost for a call or, where the shop counts in USD, the API's if that is higher."""
        if dollars is None or self._money.currency != "USD":
            return ours
        stated = min(math.ceil(dollars / self._money.credit_value), MAX_CREDITS)
        if stated <= ours:
            return ours
        self._shortfalls[model] = max(self.margin(model), stated - ours)
        message = (
            f"The API stated a cost of {self._money.show(stated)}, where the model's price gives "
            f"{self._money.show(ours)}. Raise that price, or add the API's fee as `each`."
        )
        figures = {"model": model, "priced": ours, "credits": stated}
        log_event(logging.WARNING, "price_too_low", **log_fields, **figures, message=message)
        return stated


@dataclass(frozen=True)
class Pricing:
    """What a meter needs to know to charge for one call."""

    model: str
    price: Price
    count: int  # of answers or images
    stated_costs: StatedCosts
    log_fields: Mapping[str, object]

    def hold(self, input_tokens: int = 0, output_tokens: int = 0) -> int:
        most = self.price.most(input_tokens, output_tokens, self.count)
        return most + self.stated_costs.margin(self.model)


class Meter:
    """Base class for reading the usage in one reply. A subclass knows one API's format."""

    used: Tokens | None = None  # as last reported
    has_final_usage = False  # until then, what is reported may be only the usage so far
    has_seen_last = False  # the event that ends a stream
    has_failed = False  # the API has sent an error of its own
    has_output = False  # it has sent anything but an error, so a failure is not refunded
    may_end = False  # the stream is whole if it now ends cleanly, without that last event

    def __init__(self, pricing: Pricing) -> None:
        self._pricing = pricing
        self.is_by_tokens = pricing.price.rates is not None
        self._dollars: Decimal | None = None
        self._events = 0  # with content, counted up to two
        self._has_settled = False

    def tokens_of(self, usage: dict[str, Any]) -> Tokens | None:
        """What the API's `usage` object says."""
        return None

    def parse_event(self, event: bytes) -> bool:
        """Take note of one event of a stream, and say whether the visitor is to get it."""
        return True

    def error_fields(self) -> dict[str, object]:
        """What this format requires of an error event that the gateway adds."""
        return {}

    def finish(self) -> None:
        """Called once, when the reply has ended in any way."""

    def read_event(self, event: bytes) -> bool:
        if not self.has_output and _CONTENT.search(event) and not _NO_CONTENT.search(event):
            self._events += 1
            self.has_output = self._events > 1  # if the stream fails, one of them is its error
        return self.parse_event(event)

    def read_whole(self, reply: dict[str, Any]) -> None:
        self.has_failed = bool(reply.get("error"))
        self.has_output = any(map(reply.get, ("choices", "output", "content", "data")))
        self.note(usage_in(reply), is_final=True)

    def note(self, usage: object, *, is_final: bool) -> None:
        if isinstance(usage, dict):
            self.used, self.has_final_usage = self.tokens_of(usage), is_final
            self._dollars = _stated_cost(usage)

    def settle(self, hold: Hold, *, is_cut: bool = False) -> None:
        """Charge the call's cost if that is known, or else keep the hold. Only the first counts."""
        if self._has_settled:
            return
        self._has_settled = True
        self.finish()
        if self.has_failed and not (self.has_output or self.used or self._dollars):
            hold.refund_within_allowance()
            return
        pricing = self._pricing
        ours = pricing.price.cost(self.used, pricing.count)
        is_final = not is_cut and (self.has_final_usage or not self.is_by_tokens)
        cost = pricing.stated_costs.higher_of(
            hold.credits if ours is None else ours, self._dollars, pricing.model, pricing.log_fields
        )
        # However a stream ended, it cost at least what it had reported.
        if (is_final and ours is not None) or cost > hold.credits:
            if used := self.used:
                hold.input_tokens, hold.output_tokens = used.input, used.output
                hold.cached_tokens = used.cache_reads
            hold.settle(min(cost, MAX_CREDITS))


def usage_in(reply: dict[str, Any]) -> Any:
    return reply.get("usage") or inside(reply.get("x_groq"), "usage")


def inside(value: object, name: str) -> Any:
    """A field of what ought to be an object."""
    return value.get(name) if isinstance(value, dict) else None


def _stated_cost(usage: dict[str, Any]) -> Decimal | None:
    """The call's cost in USD, as OpenRouter, Perplexity or xAI gives it."""
    cost = usage.get("cost")
    for figure, unit in (
        (cost, 1),
        (inside(cost, "total_cost"), 1),
        (usage.get("cost_in_usd_ticks"), TICKS_A_DOLLAR),
    ):
        if isinstance(figure, int | float) and figure is not True and 0 < figure < 10**18:
            # Rounded, so that a float's last digit does not cost a credit.
            return Decimal(f"{figure:.12g}") / unit
    return None
