"""Builds responses: JSON, refusals, and an API's relayed reply."""

import json
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import msgspec
from flask import Response
from werkzeug import Response as BaseResponse

from bff.errors import Refusal

REPLAYED = "Idempotent-Replayed"


def json_reply(value: object, status: int = 200) -> Response:
    try:
        body = msgspec.json.encode(value)
    except UnicodeEncodeError:  # half a surrogate pair, in text that a caller sent
        body = json.dumps(value).encode()
    return Response(body, status, content_type="application/json")


def refusal_reply(refusal: Refusal) -> Response:
    fields = {"code": refusal.code, "message": refusal.message, **refusal.data}
    response = json_reply(fields, refusal.status)
    if refusal.retry_after is not None:
        response.headers["Retry-After"] = str(refusal.retry_after)
    if refusal.is_replayed:
        response.headers[REPLAYED] = "true"
    if refusal.code == "invalid_token":
        response.headers["WWW-Authenticate"] = 'Bearer error="invalid_token"'
    return response


def not_configured(feature: str, settings: str) -> Refusal:
    return Refusal(404, "not_configured", f"{feature} is not set up. It needs {settings}.")


def passed_on(body: bytes | Iterable[bytes], status: int, headers: Mapping[str, str]) -> Response:
    """Relay an API's reply, sandboxed so that it cannot run as a page of the shop's origin."""
    sandboxed = {"Content-Security-Policy": "sandbox; default-src 'none'"}
    return Response(body, status, {"Content-Type": "application/json", **headers, **sandboxed})


def when_finished(response: BaseResponse, finish: Callable[[], None]) -> None:
    """Call `finish`, perhaps twice, once a streamed reply has ended or been abandoned."""
    body = response.response

    def close() -> None:
        try:
            if hasattr(body, "close"):
                body.close()
        finally:
            finish()

    def chunks() -> Iterator[Any]:
        try:
            yield from body
        finally:
            close()

    response.response = chunks()
    response.direct_passthrough = False  # or the server would be handed `chunks` alone
    response.call_on_close(close)  # a generator that never began runs no `finally`
