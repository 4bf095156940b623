"""What the stand-ins for language models share: a canned writer, and a record of what is billed."""

import json
import re
import time
import uuid
from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple, TypeGuard

from bff.sandbox.standin import Reply, Request, StandIn, json_reply

DESCRIPTION = (
    "Flat shapes in a few warm colours, with plenty of room around them. It reads well from "
    "across a street, and would suit a heavy tee or a framed print."
)
WORD_SECONDS = 0.04  # a pace at which a person can see a reply arrive
IMAGE_TOKENS = 85
_INLINE_IMAGE = re.compile(rb'(?:;base64,|"data": ?")[A-Za-z0-9+/=]{64,}')
_SAMPLES = {"string": "sample", "integer": 1, "number": 1.5, "boolean": True, "array": []}


class Bill(NamedTuple):
    input_tokens: int
    output_tokens: int


class Model(StandIn):
    """Base class for a stand-in of a language model's API.

    A word is a token of output, and four bytes of the request are a token of input. An image in
    the request is `IMAGE_TOKENS`. A call is billed in full when it starts, even if no one stays
    for its stream.
    """

    def __init__(self, *, key: str) -> None:
        self.key = key
        self.write: Callable[[dict[str, Any]], str] = lambda request: DESCRIPTION
        self.pause_seconds: float = 0  # between a stream's events
        self.bills: list[Bill] = []

    def answer(self, request: Request) -> Reply:
        if request.headers.get("Authorization") != f"Bearer {self.key}":
            return error_reply(401, "authentication_error", "The API key is missing or unknown.")
        try:
            reply = self.serve(request)
        except (LookupError, TypeError, AttributeError):  # JSON of some other shape
            reply = None
        message = "The path is unknown, or a field is missing or malformed."
        return reply or error_reply(400, "invalid_request_error", message)

    @abstractmethod
    def serve(self, request: Request) -> Reply | None:
        """The reply, or None for a request that the API would refuse."""

    def compose(
        self,
        request: Request,
        limit: int | None,
        schema: object = None,
        count: int = 1,
        stored_bytes: int = 0,
    ) -> tuple[list[str], Bill]:
        """The answer's tokens: JSON if there is a schema to follow, and otherwise prose."""
        text = json.dumps(_sample(schema)) if schema else self.write(request.json)
        tokens = re.findall(r"\s*\S+", text)[:limit]
        text_bytes, images = _INLINE_IMAGE.subn(b"", request.body)
        input_tokens = (len(text_bytes) + stored_bytes) // 4 + images * IMAGE_TOKENS
        bill = Bill(input_tokens, len(tokens) * count)
        self.bills.append(bill)
        return tokens, bill

    def stream(self, events: Iterable[dict[str, Any] | str]) -> Reply:
        def paced() -> Iterator[bytes]:
            for event in events:
                name = f"event: {event['type']}\n" if _is_named(event) else ""
                data = event if isinstance(event, str) else json.dumps(event)
                yield f"{name}data: {data}\n\n".encode()
                time.sleep(self.pause_seconds)

        return Reply(200, paced(), {"Content-Type": "text/event-stream"})


def new_id(prefix: str) -> str:
    return f"{prefix}_{uuid.uuid4().hex}"


def chosen_tool(tools: list[dict[str, Any]], choice: object, *, has_result: bool) -> dict[str, Any]:
    """The first tool and, once that has given its result, none: or the last, if one is required."""
    if not tools or choice in ("none", {"type": "none"}):
        return {}
    if not has_result:
        return tools[0]
    return tools[-1] if choice in ("required", {"type": "any"}) else {}


def error_reply(status: int, kind: str, message: str) -> Reply:
    return json_reply(status, {"type": "error", "error": {"type": kind, "message": message}})


def _is_named(event: object) -> TypeGuard[dict[str, Any]]:
    return isinstance(event, dict) and "type" in event


def _sample(schema: Any) -> object:
    if "properties" in schema:
        return {name: _sample(inner) for name, inner in schema["properties"].items()}
    return schema["enum"][0] if "enum" in schema else _SAMPLES.get(str(schema.get("type")))
