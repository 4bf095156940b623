"""Prices from the shop's settings and from its own functions."""

import logging
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from werkzeug.exceptions import HTTPException

from bff.body import invalid
from bff.context import RequestContext
from bff.errors import Refusal
from bff.log import log_event, log_fault
from bff.settings.money import MAX_CREDITS as MAX_CREDITS
from bff.settings.money import Money, parse_amount

PriceFunction = Callable[[dict[str, Any]], int | str]  # whole credits, or money such as "$0.04"


@dataclass(frozen=True)
class PriceList:
    """What a generate call may ask for, and its price in credits."""

    models: Mapping[str, int] | None  # None: any model, at 1 credit
    fields: Mapping[str, int] | None  # None: any field, at no extra cost

    def price_of(self, body: Mapping[str, object]) -> int:
        return self._surcharge(body) + self._model_price(body)

    def model_of(self, body: Mapping[str, object]) -> str | None:
        """The body's model, if it is a listed one. Any other is the caller's own text."""
        model = body.get("model")
        return model if isinstance(model, str) and model in (self.models or ()) else None

    def _surcharge(self, body: Mapping[str, object]) -> int:
        if self.fields is None:
            return 0
        for name in body:
            if name not in self.fields:
                raise Refusal(
                    400,
                    "field_not_allowed",
                    f"The field {name[:64]!a} is not allowed. Send only {', '.join(self.fields)}.",
                )
        return sum(self.fields[name] for name in body)

    def _model_price(self, body: Mapping[str, object]) -> int:
        if self.models is None:
            return 1
        # Some JSON parsers ignore the case of keys, and would find a model that we did not.
        if any(name != "model" and name.casefold() == "model" for name in body):
            raise Refusal(400, "model_not_allowed", 'Write the key "model" in lower case.')
        model = body.get("model", "default")
        if isinstance(model, str) and model in self.models and body.get("model") != "default":
            return self.models[model]
        choices = ["no model" if name == "default" else name for name in self.models]
        raise Refusal(
            400, "model_not_allowed", f"That model is not allowed. Send {' or '.join(choices)}."
        )


def parse_prices(
    entries: Sequence[str], *, money: Money, setting: str, bare: int | None = None
) -> dict[str, int]:
    """Read entries written `name=price`. A name on its own costs `bare`, if that is given."""
    prices: dict[str, int] = {}
    for entry in entries:
        name, has_price, price = (part.strip() for part in entry.partition("="))
        if prices and not has_price and re.fullmatch("[0-9][0-9.]*( ?[A-Z]{3}| ?[$€£])?", name):
            raise ValueError("has a comma inside a number: write 1000, or 0.15 USD")
        is_priced = _is_price(price) if has_price else bare is not None
        if not re.fullmatch(r"[^\s;]+", name) or not is_priced or name in prices:
            example = "default=1,some-model=5" if bare is None else "prompt,model,some_field=4"
            raise ValueError(
                f"must list each name once, with whole credits, as in {example}, "
                "or with money, as in 0.04 USD"
            )
        prices[name] = money.price(price, setting) if has_price else bare or 0
    return prices


def _is_price(text: str) -> bool:
    try:
        return bool(parse_amount(text).currency or re.fullmatch("[0-9]{1,9}", text))
    except ValueError:
        return False


def price_from_host(price: Callable[[], object], context: RequestContext, money: Money) -> int:
    """Call the host's price function, and give its answer in credits.

    Odd input makes such functions fail, so any failure refuses the request with a 400.
    """
    try:
        amount = price()
    except HTTPException:
        raise
    except Exception as error:  # noqa: BLE001
        log_fault(error, **context.log_fields)
        raise invalid("The shop could not put a price on this request. Check its fields.") from None
    try:
        return money.price_at_run_time(amount)
    except ValueError as error:
        message = f"The function that prices this route gave {_described(amount)}. {error}"
        log_event(logging.ERROR, "bad_price", **context.log_fields, message=message)
        raise invalid("The shop's price for this request is not valid. Its log says why.") from None


def _described(amount: object) -> str:
    """A bad price, for the log. Anything but a number could be the caller's own text."""
    if type(amount) is int:
        return str(amount) if 0 <= amount <= MAX_CREDITS else "a number out of range"
    return f"{amount:.12g}" if type(amount) is float else f"a {type(amount).__name__}"
