"""A protected request's holds, which `gateway.settle` and `gateway.refund` act on."""

import logging
from collections.abc import Callable, Generator, Iterable, Iterator
from contextvars import ContextVar
from typing import Any

from flask import has_request_context, request
from werkzeug import Response

from bff.billing.hold import Hold
from bff.caller import Caller
from bff.context import RequestContext
from bff.log import log_event
from bff.settings.money import Money, parse_price

_KEY = "bff.charges"
_streaming: ContextVar["RequestCharges | None"] = ContextVar("streaming_charges", default=None)


class RequestCharges:
    """The credits held for one request, shared by nested `protect` decorators."""

    def __init__(self, context: RequestContext, money: Money) -> None:
        self.context = context
        self.holds: list[Hold] = []  # of the latest function and any around it, outermost first
        self.has_begun = False  # whether the innermost view has been called
        self.depth = 0  # how many protected functions are running
        self.is_streaming = False  # if so, the holds end with the reply and not the request
        self._money = money
        self._all_holds: list[Hold] = []
        self._make_empty_hold: Callable[[], Hold] | None = None
        self._response: Response | None = None
        context.environ[_KEY] = self

    @property
    def caller(self) -> Caller:
        if self.context.caller is None:
            raise RuntimeError("The gate has not admitted anyone yet.")
        return self.context.caller

    def enter(self, hold: Hold | None, make_empty_hold: Callable[[], Hold]) -> None:
        """Note that a protected function starts. A free one gets a hold only if it settles."""
        if not self.depth:
            self.holds = []  # an earlier function has returned, and its charge stands
        self._make_empty_hold = make_empty_hold
        if hold:
            self._add(hold)

    def _add(self, hold: Hold) -> None:
        self.holds.append(hold)
        self._all_holds.append(hold)

    def settle(self, amount: int | str) -> None:
        parse_price(amount)  # raises `ValueError` for what is no amount at all
        holds = self._holds_in_reach()
        try:
            credits = self._money.price_at_run_time(amount)
        except ValueError as error:
            message = f"settle({amount!r}) is ignored, and the hold stands. {error}"
            log_event(logging.ERROR, "bad_price", **self.context.log_fields, message=message)
            for hold in holds:
                hold.is_estimate = True
            return
        if credits and not holds and self._make_empty_hold:
            self._add(self._make_empty_hold())
            holds = self.holds
        for hold in holds:
            share = credits if hold is holds[-1] else min(credits, hold.credits)
            hold.settle(share)
            credits -= share

    def refund(self) -> None:
        for hold in self._holds_in_reach():
            hold.refund()

    def _holds_in_reach(self) -> list[Hold]:
        """A protected function or its stream corrects its own charge. Other code corrects all."""
        return self.holds if self.depth or _streaming.get() is self else self._all_holds

    def follow(self, response: Response) -> Response:
        """Note the reply. A streamed one's generator runs after the request, and may settle."""
        self._response = response
        if response.is_streamed and not response.direct_passthrough:
            # Werkzeug's error pages also count as streamed. They have a length, and no generator.
            is_generator = isinstance(response.response, Generator)
            self.is_streaming = is_generator or response.content_length is None
            response.response = _StreamWithCharges(self, response.response)
        return response

    def end(self, *, has_failed: bool = False) -> None:
        for hold in self._all_holds:
            hold.status = self._response.status_code if self._response else 500
            hold.is_estimate |= has_failed
            hold.end()


def end_calls(error: BaseException | None) -> None:
    """End the request's holds, after the host's error handlers and hooks have had their turn."""
    charges = charges_of_request()
    # Flask also tears down each copy of the request that a running view has given to a thread.
    if charges and not charges.depth and (error or not charges.is_streaming):
        charges.end(has_failed=error is not None)


def charges_of_request() -> RequestCharges | None:
    return request.environ.get(_KEY) if has_request_context() else None


def current_charges() -> RequestCharges:
    charges = charges_of_request() or _streaming.get()
    if charges is None:
        raise RuntimeError("This works only inside a view that has @gateway.protect(...).")
    return charges


class _StreamWithCharges:
    """A reply's body that can reach its request's charges, and ends them when it ends.

    It sets them for each step alone, since a server may run the steps on any thread.
    """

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
        except BaseException as error:
            self._charges.end(has_failed=not isinstance(error, StopIteration))
            raise
        finally:
            _streaming.reset(token)

    def close(self) -> None:
        token = _streaming.set(self._charges)
        try:
            if hasattr(self._body, "close"):
                self._body.close()
        finally:
            self._charges.end()
            _streaming.reset(token)
