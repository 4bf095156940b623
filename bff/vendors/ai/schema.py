"""Allow-lists for a request's JSON, at every depth.

Vendors add dear options every month, so a name that is not here is refused until the operator
lists it in the table's `fields`. That list holds fields' names and parts' types alike.
"""

from collections.abc import Callable, Container, Mapping, Set
from dataclasses import dataclass, field
from typing import Any

from bff.body import invalid
from bff.errors import Refusal


@dataclass
class Inspection:
    """What one request may hold, and the input found in it whose tokens its bytes do not bound."""

    listed: Set[str]  # the table's `fields`
    takes_images: bool = False  # the model has `image_tokens`
    takes_cache_writes: bool = False  # the model has a dearer `cache_write` price
    fixed: Container[str] = ()  # the names in the table's `fixed`
    images: int = 0
    image_bytes: int = 0  # of the images that are in the body itself
    earlier_reasoning: int = 0  # blocks of it that are sent back by id, or encrypted
    tool_references: int = 0  # each stands for a whole definition in `tools`
    stored_items: list[str] = field(default_factory=list)  # their ids


# Checks a value, given its path in the body. Raises `Refusal`.
Schema = Callable[[Any, str, Inspection], None]

MAX_COUNT = 128  # of answers or images in one call


def anything(value: object, path: str, seen: Inspection) -> None:
    """Data that the model only reads, such as a JSON schema. Its bytes bound its cost."""


def scalar(value: object, path: str, seen: Inspection) -> None:
    if isinstance(value, dict | list):
        raise invalid(f"{path} must be text, a number or a boolean.")


def only(*cheap: object) -> Schema:
    """A field whose other values cost more."""

    def check(value: object, path: str, seen: Inspection) -> None:
        name = path.rpartition(".")[2]
        if value not in cheap and name not in seen.listed:
            raise not_allowed(f"That value of {path}", name)

    return check


class Record:
    """An object with these fields. An unknown one that is null is dropped, as SDKs send many."""

    def __init__(self, scalars: str = "", /, **others: Schema) -> None:
        self.known: dict[str, Schema] = dict.fromkeys(scalars.split(), scalar) | others

    def __call__(self, value: Any, path: str, seen: Inspection) -> None:
        if not isinstance(value, dict):
            raise invalid(f"{path} must be an object.")
        prefix = path and f"{path}."
        for name, inner in list(value.items()):
            if name in self.known:
                if inner is not None:
                    self.known[name](inner, prefix + name, seen)
            elif name not in seen.listed:
                if inner is not None:
                    raise not_allowed(f"The field {prefix}{_shown(name)}", name)
                del value[name]


def unless_listed(name: str, schema: Schema) -> Schema:
    """The safe part of a field or type. Listing `name` admits all of it."""

    def check(value: object, path: str, seen: Inspection) -> None:
        if name not in seen.listed:
            schema(value, path, seen)

    return check


def unless_fixed(name: str, schema: Schema) -> Schema:
    """Another way to set the field `name`, which is refused if the table's `fixed` sets that."""

    def check(value: object, path: str, seen: Inspection) -> None:
        if name in seen.fixed:
            message = f"{path} is not allowed, since the shop sets {name} in this API's `fixed`."
            raise Refusal(400, "field_not_allowed", message)
        schema(value, path, seen)

    return check


def earlier_reasoning(schema: Schema) -> Schema:
    """Reasoning that is sent back in a form that hides its length, and is billed as input."""

    def check(value: object, path: str, seen: Inspection) -> None:
        schema(value, path, seen)
        seen.earlier_reasoning += bool(value)

    return check


def cache_control(value: object, path: str, seen: Inspection) -> None:
    """A write to the cache costs more than other input, and more again if it lasts an hour."""
    is_brief = value in ({"type": "ephemeral"}, {"type": "ephemeral", "ttl": "5m"})
    if not (is_brief and seen.takes_cache_writes) and "cache_control" not in seen.listed:
        other_way = "giving the model a `cache_write` price" if is_brief else ""
        raise not_allowed(f"The field {path}", "cache_control", other_way)


def typed(schemas: Mapping[str, Schema], *, default: str | None = None) -> Schema:
    """An object whose `type` says which shape it has."""

    def check(value: Any, path: str, seen: Inspection) -> None:
        name = (value.get("type") or default) if isinstance(value, dict) else None
        if not isinstance(name, str):
            raise invalid(f"{path} must be an object with a type.")
        if name in schemas:
            schemas[name](value, path, seen)
        elif name not in seen.listed:
            raise not_allowed(f"The type {_shown(name)}, at {path},", name)

    return check


def many(schema: Schema) -> Schema:
    """A list of these."""

    def check(value: Any, path: str, seen: Inspection) -> None:
        if not isinstance(value, list):
            raise invalid(f"{path} must be a list.")
        for index, item in enumerate(value):
            schema(item, f"{path}[{index}]", seen)

    return check


def text_or(schema: Schema) -> Schema:
    """A string, or else this."""

    def check(value: object, path: str, seen: Inspection) -> None:
        if not isinstance(value, str):
            schema(value, path, seen)

    return check


def whole_number(fields: Mapping[str, object], name: str, most: int | None = None) -> int | None:
    """A field that multiplies the cost. Servers differ on "9", 9.5, true, 0 and -1."""
    value = fields.get(name)
    if value is None:
        return None
    if type(value) is not int or not 1 <= value <= (most or value):
        raise invalid(f"{name} must be a whole number from 1{f' to {most}' if most else ''}.")
    return value


def not_allowed(what: str, name: str, other_way: str = "") -> Refusal:
    ways = f"{other_way}, or by " if other_way else ""
    message = (
        f"{what} is not allowed, since the request may not bound its cost. "
        f'The shop can allow it by {ways}adding "{_shown(name)}" to this API\'s `fields`.'
    )
    return Refusal(400, "field_not_allowed", message)


def _shown(name: str) -> str:
    return ascii(name[:64])[1:-1]
