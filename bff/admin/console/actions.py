"""What the page's dialogs send, and what the operator does with it."""

from collections.abc import Callable
from typing import Any

import msgspec

from bff.admin.operator import Operator, Outcome
from bff.errors import GatewayError


class _Reasoned(msgspec.Struct, kw_only=True, forbid_unknown_fields=True):
    reason: str = ""


class _Named(_Reasoned):
    who: str


class _Timed(_Named):
    seconds: float | None = None


class _Granted(_Named):
    credits: int


ACTIONS: dict[str, tuple[type[_Reasoned], Callable[..., Outcome]]] = {
    "block": (_Timed, Operator.block),
    "unblock": (_Named, Operator.unblock),
    "pause": (_Reasoned, Operator.pause),
    "resume": (_Reasoned, Operator.resume),
    "credit": (_Granted, Operator.credit),
}


def perform(operator: Operator, name: str, body: bytes) -> Outcome:
    shape, action = ACTIONS[name]
    try:
        form = msgspec.json.decode(body, type=shape, strict=False)  # a form's numbers are text
    except (msgspec.DecodeError, UnicodeError) as error:
        raise GatewayError(f"That cannot be read. {error}.") from None
    fields: dict[str, Any] = msgspec.structs.asdict(form)
    subject = [fields.pop(field) for field in ("who", "credits") if field in fields]
    return action(operator, *subject, **fields)
