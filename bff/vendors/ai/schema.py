"""Allow-lists for a request's JSON, at every depth.

Vendors add dear options every month, so a name that is not here is refused until the operator
lists it in the table's `fields`. That list holds fields' names and parts' types alike.
"""

from collections.abc import Callable, Mapping, Set
from typing import Any

from bff.body import invalid
from bff.errors import Refusal

# Given a value, its path in the body and the operator's list. Raises `Refusal`.
Schema = Callable[[Any, str, Set[str]], None]

MAX_COUNT = 128  # of answers or images in one call


def anything(value: object, path: str, listed: Set[str]) -> None:
    """Data that the model only reads, such as a JSON schema. Its bytes bound its cost."""


def scalar(value: object, path: str, listed: Set[str]) -> None:
    if isinstance(value, dict | list):
        raise invalid(f"{path} must be text, a number or a boolean.")


def only(*cheap: object) -> Schema:
    """A field whose other values cost more."""

    def check(value: object, path: str, listed: Set[str]) -> None:
        name = path.rpartition(".")[2]
        if value not in cheap and name not in listed:
            raise not_allowed(f"That value of {path}", name)

    return check


def record(scalars: str = "", /, **others: Schema) -> Schema:
    """An object with these fields. An unknown one that is null is dropped, as SDKs send many."""
    known = dict.fromkeys(scalars.split(), scalar) | others

    def check(value: Any, path: str, listed: Set[str]) -> None:
        if not isinstance(value, dict):
            raise invalid(f"{path} must be an object.")
        prefix = path and f"{path}."
        for name, inner in list(value.items()):
            if name in known:
                if inner is not None:
                    known[name](inner, prefix + name, listed)
            elif name not in listed:
                if inner is not None:
                    raise not_allowed(f"The field {prefix}{_shown(name)}", name)
                del value[name]

    return check


def typed(schemas: Mapping[str, Schema], *, default: str | None = None) -> Schema:
    """An object whose `type` says which shape it has."""

    def check(value: Any, path: str, listed: Set[str]) -> None:
        name = (value.get("type") or default) if isinstance(value, dict) else None
        if not isinstance(name, str):
            raise invalid(f"{path} must be an object with a type.")
        if name in schemas:
            schemas[name](value, path, listed)
        elif name not in listed:
            raise not_allowed(f"The type {_shown(name)}, at {path},", name)

    return check


def many(schema: Schema) -> Schema:
    def check(value: Any, path: str, listed: Set[str]) -> None:
        if not isinstance(value, list):
            raise invalid(f"{path} must be a list.")
        for index, item in enumerate(value):
            schema(item, f"{path}[{index}]", listed)

    return check


def text_or(schema: Schema) -> Schema:
    def check(value: object, path: str, listed: Set[str]) -> None:
        if not isinstance(value, str):
            schema(value, path, listed)

    return check


def whole_number(fields: Mapping[str, object], name: str, most: int | None = None) -> int | None:
    """A field that multiplies the cost. Servers differ on "9", 9.5, true, 0 and -1."""
    value = fields.get(name)
    if value is None:
        return None
    if type(value) is not int or not 1 <= value <= (most or value):
        raise invalid(f"{name} must be a whole number from 1{f' to {most}' if most else ''}.")
    return value


def not_allowed(what: str, name: str) -> Refusal:
    message = (
        f"{what} is not allowed, since the request may not bound its cost. "
        f'The shop can allow it by adding "{_shown(name)}" to this API\'s `fields`.'
    )
    return Refusal(400, "field_not_allowed", message)


def _shown(name: str) -> str:
    return ascii(name[:64])[1:-1]
