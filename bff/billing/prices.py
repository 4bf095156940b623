"""What a generate call costs, in the operator's credits."""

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

PriceFunction = Callable[[dict[str, Any]], int]

MAX_CREDITS = 10**9


@dataclass(frozen=True)
class PriceList:
    models: Mapping[str, int] | None  # None: any model, at 1 credit
    fields: Mapping[str, int] | None  # None: any field, at no extra cost

    def price_of(self, body: Mapping[str, object]) -> int:
        return self._surcharge(body) + self._model_price(body)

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


def parse_prices(entries: Sequence[str], *, bare: int | None = None) -> dict[str, int]:
    """Entries written `name=credits`. A name on its own costs `bare`, if that is given."""
    prices: dict[str, int] = {}
    for entry in entries:
        name, has_price, price = (part.strip() for part in entry.partition("="))
        is_priced = re.fullmatch("[0-9]{1,9}", price) if has_price else bare is not None
        if prices and not has_price and re.fullmatch("[0-9][0-9.]*", name):
            raise ValueError("has a comma inside a number: write whole credits, as in 1000")
        if not re.fullmatch(r"[^\s;]+", name) or not is_priced or name in prices:
            example = "default=1,some-model=5" if bare is None else "prompt,model,some_field=4"
            raise ValueError(f"must list each name once, with whole credits, as in {example}")
        prices[name] = int(price) if has_price else bare or 0
    return prices


def checked_credits(credits: object) -> int:
    """A price from the host's code. A negative one would refill the budgets."""
    if type(credits) is not int or not 0 <= credits <= MAX_CREDITS:
        raise ValueError(f"Credits must be a whole number from 0 to {MAX_CREDITS:,}.")
    return credits


def price_from_host(price: Callable[[], object], context: RequestContext) -> int:
    """What the host's function says a request costs. Odd input makes such functions fail."""
    try:
        credits = price()
    except HTTPException:
        raise
    except Exception as error:  # noqa: BLE001
        log_fault(error, **context.log_fields)
        raise invalid("The shop could not put a price on this request. Check its fields.") from None
    try:
        return checked_credits(credits)
    except ValueError as error:
        # Anything but a number could be the caller's own text.
        gave = f"{credits:.12g}" if type(credits) is float else f"a {type(credits).__name__}"
        gave = "a number out of range" if type(credits) is int else gave
        message = f"The function that prices this route gave {gave}. {error}"
        log_event(logging.ERROR, "bad_price", **context.log_fields, message=message)
        raise invalid("The shop's price for this request is not valid. Its log says why.") from None
