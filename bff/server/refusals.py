"""The refusals that the server makes before the app sees a request."""

import json
from http import HTTPStatus
from wsgiref.types import StartResponse, WSGIApplication, WSGIEnvironment

from bff.errors import Refusal
from bff.server.framing import Headers, Reply


def malformed(message: str) -> Refusal:
    return Refusal(400, "invalid_request", message)


def too_slow(part: str) -> Refusal:
    return Refusal(408, "request_timeout", f"The {part} took too long to arrive. Send it again.")


def too_large(max_bytes: int) -> Refusal:
    return Refusal(413, "too_large", f"The body may be {max_bytes / 2**20:g} MiB at most.")


def server_busy(cause: str | None = None) -> Refusal:
    message = "Too many requests are unfinished. Try again shortly."
    return Refusal(503, "busy", message, retry_after=2, cause=cause)


def refusal_app(refusal: Refusal) -> WSGIApplication:
    def app(environ: WSGIEnvironment, start_response: StartResponse) -> list[bytes]:
        status, headers, body = _parts_of(refusal)
        start_response(status, headers)
        return [body]

    return app


def closing_reply(refusal: Refusal) -> bytes:
    """A whole reply, for a connection that is about to close."""
    status, headers, body = _parts_of(refusal)
    return Reply(status, headers, keep_alive=False).frame(body)


def _parts_of(refusal: Refusal) -> tuple[str, Headers, bytes]:
    body = json.dumps({"code": refusal.code, "message": refusal.message}).encode()
    headers = [
        ("Content-Type", "application/json"),
        ("Content-Length", str(len(body))),
        ("Cache-Control", "no-store"),
        ("X-Content-Type-Options", "nosniff"),
    ]
    if refusal.retry_after is not None:
        headers.append(("Retry-After", str(refusal.retry_after)))
    return f"{refusal.status} {HTTPStatus(refusal.status).phrase}", headers, body
