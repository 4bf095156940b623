"""What the shop decides for every call to a table: `system`, `prompt` and `fixed`."""

import math
from collections.abc import Iterable, Mapping
from decimal import Decimal
from typing import Any

from bff.body import invalid
from bff.errors import Refusal
from bff.vendors.ai.config import ProviderConfig
from bff.vendors.ai.meter import inside

PLACEHOLDER = "{prompt}"
VISITORS_ROLES = ("user", "assistant", "tool", "function")

# What the gateway would send without checking or holding for it, and what to use instead.
_NOT_FIXABLE = {
    **dict.fromkeys(("messages", "input", "system", "instructions"), "Use `system` for a prompt"),
    **dict.fromkeys(("image", "image[]", "images", "mask"), "The visitor sends the images"),
    "stream_options": "The gateway sets it, unless `stream_usage` is false",
}


class SystemPrompt:
    """A table's `system` or `system_file`. Its `text` is None if it has neither."""

    def __init__(self, config: ProviderConfig, *, allows_others: bool) -> None:
        written, from_file = config.text("system", str), config.file("system_file")
        if config.has("system") and config.has("system_file"):
            config.complain("system_file", "cannot go with `system`. Remove one")
        self.text = written or from_file
        self._is_the_only_one = self.text is not None and not allows_others

    def refuse_others(
        self, fields: Mapping[str, Any], name: str | None, messages: Iterable[object]
    ) -> None:
        """Refuse the visitor's own system prompt, in the field `name` or as a message."""
        if not self._is_the_only_one:
            return
        if name and fields.get(name):
            raise _set_by_the_shop(f"The field {name} is not allowed")
        # An allow-list, since servers take "System", "developer" or no role for a system message.
        if any(inside(message, "role") not in VISITORS_ROLES for message in messages):
            raise _set_by_the_shop(f"Each message's role must be {' or '.join(VISITORS_ROLES)}")


class PromptTemplate:
    """A table's `prompt`, a template for the visitor's text. Its `text` is None if unset."""

    def __init__(self, config: ProviderConfig) -> None:
        self.text = config.text("prompt", _template)

    def fill(self, fields: dict[str, Any]) -> None:
        if self.text is not None:
            if not isinstance(fields.get("prompt"), str):
                raise invalid("prompt must be text.")
            fields["prompt"] = self.text.replace(PLACEHOLDER, fields["prompt"])


def read_fixed(config: ProviderConfig, *, counts: Mapping[str, int]) -> dict[str, Any]:
    """A table's `fixed`, as JSON values. `counts` has the most for each that multiplies a cost."""

    def parse(fields: object) -> dict[str, Any]:
        if not isinstance(fields, dict):
            raise ValueError('must be a table, such as { quality = "high" }')
        for name, value in fields.items():
            if name in _NOT_FIXABLE:
                raise ValueError(f"cannot set {name}. {_NOT_FIXABLE[name]}")
            if name in counts and not (type(value) is int and 1 <= value <= counts[name]):
                raise ValueError(f"must set {name} to a whole number from 1 to {counts[name]:,}")
        if not isinstance(fields.get("stream", False), bool):
            raise ValueError("must set stream to true or false")
        return {name: _as_json(value) for name, value in fields.items()}

    return config.get("fixed", parse) or {}


def _as_json(value: object) -> object:
    if isinstance(value, dict):
        return {name: _as_json(inner) for name, inner in value.items()}
    if isinstance(value, list):
        return list(map(_as_json, value))
    if isinstance(value, Decimal) and math.isfinite(value):
        return float(value)
    if not isinstance(value, str | int):
        raise ValueError("must hold only what JSON can: no dates, inf or nan")
    return value


def _template(text: str) -> str:
    if PLACEHOLDER not in text:
        raise ValueError(f"must have {PLACEHOLDER} where the visitor's text goes")
    return text


def _set_by_the_shop(problem: str) -> Refusal:
    message = (
        f"{problem}, since the shop sets the system prompt. "
        'The shop can allow a second one by adding "system" to this API\'s `fields`.'
    )
    return Refusal(400, "field_not_allowed", message)
