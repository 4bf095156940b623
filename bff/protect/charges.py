"""What `gateway.caller`, `settle` and `refund` act on, in a view and in its streamed reply."""

from collections.abc import Callable, Iterable, Iterator
from contextvars import ContextVar
from typing import Any

from flask import has_request_context, request
from werkzeug import Response

from bff.billing.hold import Hold
from bff.caller import Caller
from bff.context import RequestContext

_KEY = "bff.account"
_streaming: ContextVar["RequestCharges | None"] = ContextVar("streaming_account", default=None)


class RequestCharges:
    """The credits held for one request, shared by nested `protect` decorators."""

    def __init__(self, context: RequestContext) -> None:
        self.context = context
        self.holds: list[Hold] = []
        self.has_begun = False  # whether the innermost view has been called
        self.depth = 0  # how many protected functions are running
        self.hold_nothing: Callable[[], Hold] | None = None  # for a free view that settles
        context.environ[_KEY] = self

    @property
    def caller(self) -> Caller:
        if self.context.caller is None:
            raise RuntimeError("The gate has not admitted anyone yet.")
        return self.context.caller

    def settle(self, credits: int) -> None:
        if credits and not self.holds and self.hold_nothing:
            self.holds.append(self.hold_nothing())
        for hold in self.holds:
            share = credits if hold is self.holds[-1] else min(credits, hold.credits)
            hold.settle(share)
            credits -= share

    def refund(self) -> None:
        for hold in self.holds:
            hold.refund()

    def follow(self, response: Response) -> Response:
        """Stay within reach of a generator that runs after the request's context has gone."""
        if response.is_streamed and not response.direct_passthrough:
            response.response = _StreamWithCharges(self, response.response)
        return response


def charges_of_request() -> RequestCharges | None:
    return request.environ.get(_KEY) if has_request_context() else None


def current_charges() -> RequestCharges:
    charges = charges_of_request() or _streaming.get()
    if charges is None:
        raise RuntimeError("This works only inside a view that has @gateway.protect(...).")
    return charges


class _StreamWithCharges:
    """Sets the account for each step alone, since a server may run the steps on any thread."""

    def __init__(self, charges: RequestCharges, body: Iterable[Any]) -> None:
        self._charges = charges
        self._body = body
        self._chunks = iter(body)

    def __iter__(self) -> Iterator[Any]:
        return self

    def __next__(self) -> Any:
        token = _streaming.set(self._charges)
        try:
            return next(self._chunks)
        finally:
            _streaming.reset(token)

    def close(self) -> None:
        token = _streaming.set(self._charges)
        try:
            if hasattr(self._body, "close"):
                self._body.close()
        finally:
            _streaming.reset(token)
