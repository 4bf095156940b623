"""The steps of a paid call: gate, price, rate limit, hold, call and settle."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from werkzeug import Response
from werkzeug.exceptions import MethodNotAllowed

from bff.billing.controls import Controls
from bff.billing.hold import Hold
from bff.billing.idempotency import Claim, IdempotencyStore
from bff.billing.ledger import Ledger
from bff.billing.usage import Usage
from bff.billing.writer import LedgerWriter
from bff.caller import Caller
from bff.context import RequestContext
from bff.errors import Refusal, StoreError
from bff.gate.gate import Gate
from bff.gate.open_guests import OpenGuests
from bff.gate.refusals import login_required
from bff.ratelimit import ConcurrencyLimit, RateLimiter
from bff.replies import when_finished
from bff.settings.limits import Rates, Tiered
from bff.upstream.api import ApiFailure
from bff.upstream.deadline import watching_attempts

Answer = TypeVar("Answer")

# How browsers, Turbo and Next.js say that no one has asked for the page yet.
_PURPOSE_HEADERS = ("HTTP_SEC_PURPOSE", "HTTP_PURPOSE", "HTTP_X_SEC_PURPOSE", "HTTP_X_PURPOSE")


@dataclass(frozen=True)
class RoutePolicy:
    """The options that apply to every call of one paid route."""

    name: str  # of its rate counters, and of its account in the ledger
    rates: Tiered[Rates] | None
    is_host_view: bool = False  # the host's view knows what was billed, and ends its own holds
    takes_keys: bool = True  # whether it honours Idempotency-Key
    delegates: bool = False  # its API makes paid calls of its own, with a BFF-Token
    counter: str = "generate"  # what usage counts a successful call as


@dataclass(frozen=True)
class PricedCall(Generic[Answer]):
    """A request that has been checked and priced, and the function that makes its call."""

    credits: int  # the most that the call can cost
    call: Callable[[Hold], Answer]  # settles the hold, if it learns the real cost
    target: str = ""  # whatever tells two calls apart, besides their paths and bodies
    model: str | None = None  # for the call's record; a name from the shop's own list
    is_estimate: bool = False  # `credits` is only an upper bound, until the hold is settled


@dataclass(frozen=True, kw_only=True)
class PaidCalls:
    """Runs every call that costs credits."""

    gate: Gate
    idempotency: IdempotencyStore
    controls: Controls
    concurrency: ConcurrencyLimit
    delegating: ConcurrencyLimit  # half of `concurrency`, leaving room for the calls these make
    limiter: RateLimiter
    ledger: Ledger
    writer: LedgerWriter
    usage: Usage

    def run(
        self,
        context: RequestContext,
        policy: RoutePolicy,
        price: Callable[[RequestContext], PricedCall[Answer]],
    ) -> Answer | Response:
        """Take one request through the steps. Without the store, nothing is spent."""
        caller = self.admit(context)
        _refuse_if_unasked(context)
        priced = price(context)  # reads the body, so a slow upload holds nothing below

        with ExitStack() as running:
            claim = Claim()
            if policy.takes_keys:
                claim = running.enter_context(
                    self.idempotency.claim(context, caller, priced.target)
                )
            if claim.earlier_reply is not None:
                return claim.earlier_reply

            if priced.credits or not policy.is_host_view:
                self.controls.refuse_if_paused()
            if policy.delegates:
                running.enter_context(self.delegating)
            if not policy.is_host_view:
                running.enter_context(self.concurrency)
            if policy.rates:
                address = context.guest_address
                self.limiter.admit(policy.name, policy.rates, caller, address, shared_only=True)
            hold = claim.hold = self.hold(context, caller, policy, priced)

            if policy.is_host_view:
                self.usage.count(caller.id, "protected")
                answer = priced.call(hold)
            else:
                running.callback(hold.end)
                answer = self._call_api(caller, policy, priced, hold)

            if isinstance(answer, Response):
                claim.reply = answer
                if answer.is_streamed:
                    when_finished(answer, running.pop_all().close)
            return answer

    def admit(self, context: RequestContext) -> Caller:
        """Pass the gate, and refuse a caller who may not spend."""
        caller = self.gate.admit(context)
        if context.admitted_by == OpenGuests.label:
            raise login_required()
        return caller

    def hold(
        self, context: RequestContext, caller: Caller, policy: RoutePolicy, priced: PricedCall[Any]
    ) -> Hold:
        """Charge every budget that covers the caller, or raise a 429 and charge none."""
        lines = self.ledger.lines(
            caller, context.guest_address, api=policy.name, model=priced.model
        )
        hold = Hold(
            priced.credits,
            lines,
            caller=caller,
            api=policy.name,
            model=priced.model,
            is_estimate=priced.is_estimate,
            ledger=self.ledger,
            writer=self.writer,
            usage=self.usage,
            log_fields=context.log_fields,
        )
        if priced.credits:  # a free call fits any budget, even one that is overspent
            may_cost_less = priced.is_estimate or policy.is_host_view
            charge = hold.place()
            self.ledger.check_charge(lines, priced.credits, charge, may_cost_less=may_cost_less)
        return hold

    def _call_api(
        self, caller: Caller, policy: RoutePolicy, priced: PricedCall[Answer], hold: Hold
    ) -> Answer:
        with watching_attempts() as attempts:
            try:
                answer = priced.call(hold)
            except BaseException as error:
                hold.status = _status_of(error)
                if not any(attempt.was_sent for attempt in attempts):
                    hold.cancel()
                elif isinstance(error, ApiFailure) and not error.may_be_billed:
                    hold.refund_within_allowance()
                if isinstance(error, Refusal):
                    error.stays_charged = not hold.is_refunded
                raise
        hold.status = answer.status_code if isinstance(answer, Response) else 200
        if hold.status >= 400:
            hold.refund_within_allowance()
        else:
            self.usage.count(caller.id, policy.counter)
        return answer


def _status_of(error: BaseException) -> int:
    """The status that the caller will be sent."""
    if isinstance(error, Refusal):
        return error.status
    return 503 if isinstance(error, StoreError) else 500


def _refuse_if_unasked(context: RequestContext) -> None:
    """Refuse HEAD and prefetches, since link checkers and browsers take a GET to be free."""
    method, environ = context.request.method, context.environ
    if method == "HEAD":
        raise MethodNotAllowed(["GET", "OPTIONS"], "This route costs credits, so HEAD is refused.")
    if method == "GET":
        purposes = " ".join(environ.get(name, "") for name in (*_PURPOSE_HEADERS, "HTTP_X_MOZ"))
        is_early = any(word in purposes.lower() for word in ("prefetch", "prerender", "preview"))
        if is_early or "HTTP_NEXT_ROUTER_PREFETCH" in environ:
            raise Refusal(403, "forbidden", "This route costs credits, so it is not prefetched.")
