"""Reads and parses a request's body, within limits on its size and its nesting."""

import codecs
import json
from itertools import accumulate
from typing import Any, NoReturn

import msgspec
from flask import Request
from werkzeug.exceptions import ClientDisconnected

from bff.errors import Refusal

MIB = 1024 * 1024
MAX_BYTES = 2 * MIB
MAX_PAID_BYTES = 10 * MIB  # a paid call may carry an image
MAX_DEPTH = 64
# Commas and opening brackets, of which a value brings one or two. Parsed, 10 MiB of tiny values
# would take half a gigabyte and stall every thread for seconds.
MAX_MARKS = 200_000

_NOT_STRUCTURE = bytes(set(range(256)) - set(b'"[]{},'))
_DEPTH_CHANGE = dict(zip(b"[{]}", (1, 1, -1, -1), strict=True))


def read_body(request: Request, *, max_bytes: int = MAX_BYTES, optional: bool = False) -> bytes:
    """Read a JSON body, without parsing it. An `optional` one may be empty, whatever its type."""
    media_type = request.environ.get("CONTENT_TYPE", "").partition(";")[0]
    is_json = media_type.strip().lower() == "application/json"
    if not is_json and not optional:
        raise _not_json()
    body = read_bytes(request, max_bytes)
    if body and not is_json:
        raise _not_json()
    return body


def read_bytes(request: Request, max_bytes: int) -> bytes:
    """Read a body of any content type."""
    declared = request.content_length or 0
    if declared > max_bytes:
        raise _too_large(max_bytes)
    # Werkzeug silently stops at this length, so a chunked body gets a byte to spare.
    request.max_content_length = declared or max_bytes + 1
    try:
        body = request.get_data()
        if len(body) < declared:  # some servers hand over what came, as if it were all
            raise ClientDisconnected
    except (ClientDisconnected, OSError):
        raise invalid("The body ended early. Send it again.") from None
    if len(body) > max_bytes:
        raise _too_large(max_bytes)
    return body


def parse_object(body: bytes, *, unique_keys: bool = False) -> dict[str, Any]:
    """Parse a JSON object. `unique_keys` refuses a repeated key."""
    body = body.removeprefix(codecs.BOM_UTF8)
    _check_structure(body)
    if unique_keys:
        value = _parse_with_stdlib(body, object_pairs_hook=_without_repeats)
    else:
        try:
            value = msgspec.json.decode(body)
        except (ValueError, msgspec.MsgspecError):
            # Browsers write half an emoji as a lone surrogate, which only this parser accepts.
            value = _parse_with_stdlib(body)
    if not isinstance(value, dict):
        raise invalid("The body must be a JSON object.")
    return value


def invalid(message: str) -> Refusal:
    return Refusal(400, "invalid_request", message)


def _too_large(max_bytes: int) -> Refusal:
    return Refusal(413, "too_large", f"The body may be {max_bytes // MIB} MiB at most.")


def _not_json() -> Refusal:
    return Refusal(415, "unsupported_media_type", "Send Content-Type: application/json.")


def _check_structure(body: bytes) -> None:
    """Refuse JSON that is too deep or has too many values, before a parser spends time on it."""
    if body.count(b"[") + body.count(b"{") <= MAX_DEPTH and body.count(b",") < MAX_MARKS // 2:
        return
    structure = _structure_of(body)
    brackets = structure.translate(None, b",")[: 2 * MAX_MARKS]
    if max(accumulate(map(_DEPTH_CHANGE.__getitem__, brackets)), default=0) > MAX_DEPTH:
        raise invalid(f"The JSON may be nested {MAX_DEPTH} deep at most.")
    if len(structure.translate(None, b"]}")) > MAX_MARKS:
        message = f"The JSON has too many values: over {MAX_MARKS:,} commas and opening brackets."
        raise Refusal(413, "too_large", message)


def _structure_of(body: bytes) -> bytes:
    """Return the brackets and commas that are outside strings."""
    unescaped = body.replace(b"\\\\", b"").replace(b'\\"', b"")  # each quote left bounds a string
    marks = unescaped.translate(None, _NOT_STRUCTURE).replace(b'""', b"")  # most strings vanish
    return b"".join(marks.split(b'"')[::2])  # the odd pieces are inside the others


def _parse_with_stdlib(body: bytes, **options: Any) -> Any:
    try:
        return json.loads(body.decode(), parse_constant=_refuse_constant, **options)
    except UnicodeDecodeError:
        raise invalid("The body must be UTF-8.") from None
    except json.JSONDecodeError as error:
        where = f"line {error.lineno}, column {error.colno}"
        raise invalid(f"The body is not valid JSON: {error.msg} ({where}).") from None
    except ValueError:
        raise invalid("The body has a number that is too long.") from None


def _refuse_constant(name: str) -> NoReturn:
    raise invalid(f"The body is not valid JSON: it has {name}.")


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    value = dict(pairs)
    if len(value) < len(pairs):
        raise invalid("The body repeats a key, which parsers read differently. Send each once.")
    return value
