"""Refusals in the shape that the vendors' SDKs show, which tell them when not to try again."""

import json

from werkzeug import Response

from bff.errors import Refusal
from bff.replies import refusal_reply

FOLDER = "/api/proxy/"
QUICK_SECONDS = 10  # an SDK sleeps for all of a Retry-After, even until midnight
_PASSING = ("rate_limited", "busy", "in_progress")
_TYPES = {
    401: "authentication_error",
    403: "permission_error",
    404: "not_found_error",
    429: "rate_limit_error",
}


class ChargedFailure(Refusal):
    """A failure that stays charged, to be sent with a status that its client does not retry."""

    stays_charged = True

    def __init__(self, failure: Refusal, reply_status: int) -> None:
        super().__init__(
            failure.status,
            failure.code,
            failure.message,
            data=failure.data,
            retry_after=failure.retry_after,
            cause=failure.cause,
        )
        self.is_replayed = failure.is_replayed
        self.reply_status = reply_status


def sdk_refusal(refusal: Refusal) -> Response:
    """The gateway's usual refusal, with the fields that OpenAI's and Anthropic's errors have."""
    refusal.data = refusal.data | {"type": "error", "error": _error_of(refusal)}
    response = refusal_reply(refusal)
    if isinstance(refusal, ChargedFailure):
        response.status_code = refusal.reply_status
    if not may_pass_soon(refusal):
        forbid_retry(response)
    return response


def may_pass_soon(refusal: Refusal) -> bool:
    may_pass = refusal.code in _PASSING or refusal.code.endswith("_unavailable")
    return may_pass and not refusal.stays_charged and (refusal.retry_after or 0) <= QUICK_SECONDS


def invites_retry(response: Response) -> bool:
    """Whether an SDK tries again after this 4xx of the API's."""
    return response.status_code in (408, 409, 429) and "X-Should-Retry" not in response.headers


def forbid_retry(response: Response) -> None:
    response.headers["X-Should-Retry"] = "false"


def asks_for_long_wait(response: Response) -> bool:
    wait = response.headers.get("Retry-After", "0")
    return not (wait.isdecimal() and int(wait) <= QUICK_SECONDS)  # it may also be a date


def error_event(refusal: Refusal, **more: object) -> bytes:
    """The event that ends a broken stream, so that no SDK takes half an answer for the whole."""
    fields = {"code": refusal.code, "message": refusal.message, "error": _error_of(refusal), **more}
    return f"event: error\ndata: {json.dumps({'type': 'error', **fields})}\n\n".encode()


def no_such_api() -> Refusal:
    return Refusal(404, "not_found", "No table in BFF_APIS has that name.")


def no_such_path(served: str) -> Refusal:
    return Refusal(404, "not_found", f"This API serves only {served}.")


def _error_of(refusal: Refusal) -> dict[str, str]:
    usual = "api_error" if refusal.status >= 500 else "invalid_request_error"
    kind = _TYPES.get(refusal.status, usual)
    return {"message": refusal.message, "type": kind, "code": refusal.code}
