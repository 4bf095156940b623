"""What a paid API's answer, or its silence, means for the caller and for the bill."""

import logging
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass

from bff.errors import Refusal
from bff.log import log_event
from bff.upstream.http import CallError

_FAILURES = {
    "upstream_auth": (502, "The API refused this gateway's credentials."),
    "upstream_unavailable": (502, "The API cannot be reached. Try again shortly."),
    "upstream_error": (502, "The API failed to answer properly. Try again later."),
    "upstream_timeout": (504, "The API took too long to answer. Try again later."),
}


class ApiFailure(Refusal):
    """The refusal for a call that an API did not answer properly."""

    def __init__(self, code: str, *, may_be_billed: bool, cause: str, advice: str = "") -> None:
        status, message = _FAILURES[code]
        super().__init__(status, code, f"{message} {advice}".strip(), cause=cause)
        self.may_be_billed = may_be_billed


@dataclass
class LoggedCall:
    """The outcome that `logged_call` will log."""

    reason: str = "fault"

    def answered(self, status: int) -> None:
        self.reason = f"answered {status}"


@contextmanager
def logged_call(api: str, log_fields: Mapping[str, object]) -> Iterator[LoggedCall]:
    """Log how the block's call went, and turn a `CallError` into an `ApiFailure`."""
    call, started = LoggedCall(), time.monotonic()
    try:
        yield call
    except CallError as error:
        call.reason = str(error)
        raise failure_of(error) from None
    finally:
        milliseconds = round((time.monotonic() - started) * 1000)
        log_event(
            logging.INFO, "api_call", **log_fields, api=api, reason=call.reason, ms=milliseconds
        )


def check_status(status: int, advice: str) -> None:
    """Raise `ApiFailure` unless the reply is fit to pass on: a 2xx, or the caller's own 4xx."""
    cause = f"the API answered {status}"
    if status in (401, 403):
        raise ApiFailure(
            "upstream_auth", may_be_billed=False, cause=f"{cause}. {advice}", advice=advice
        )
    if status == 503:
        raise ApiFailure("upstream_unavailable", may_be_billed=False, cause=cause)
    if status // 100 not in (2, 4):
        raise ApiFailure("upstream_error", may_be_billed=True, cause=cause)


def failure_of(error: CallError) -> ApiFailure:
    if not error.was_sent:
        return ApiFailure("upstream_unavailable", may_be_billed=False, cause=str(error))
    code = "upstream_timeout" if error.timed_out else "upstream_error"
    return ApiFailure(code, may_be_billed=True, cause=str(error))
