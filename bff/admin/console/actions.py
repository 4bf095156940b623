"""Parses the forms of the console's dialogs, and passes each to the `Operator`."""

from typing import TypeVar

import msgspec

from bff.admin.operator import Operator, Outcome
from bff.errors import GatewayError

ACTIONS = ("block", "unblock", "pause", "resume", "credit")


class _Form(msgspec.Struct, kw_only=True, forbid_unknown_fields=True):
    reason: str = ""


class _CallerForm(_Form):
    who: str


class _BlockForm(_CallerForm):
    seconds: float | None = None


class _CreditForm(_CallerForm):
    credits: int | str  # or, with `currency`, money
    currency: str = ""


SomeForm = TypeVar("SomeForm", bound=_Form)


def perform(operator: Operator, action: str, body: bytes) -> Outcome:
    if action == "block":
        block = _parse(body, _BlockForm)
        return operator.block(block.who, seconds=block.seconds, reason=block.reason)
    if action == "unblock":
        unblock = _parse(body, _CallerForm)
        return operator.unblock(unblock.who, reason=unblock.reason)
    if action == "credit":
        credit = _parse(body, _CreditForm)
        amount = f"{credit.credits} {credit.currency}"
        return operator.credit(credit.who, amount, reason=credit.reason)
    switch = operator.pause if action == "pause" else operator.resume
    return switch(reason=_parse(body, _Form).reason)


def _parse(body: bytes, form: type[SomeForm]) -> SomeForm:
    try:
        return msgspec.json.decode(body, type=form, strict=False)  # a form's numbers are text
    except (msgspec.DecodeError, UnicodeError) as error:
        raise GatewayError(f"That cannot be read. {error}.") from None
