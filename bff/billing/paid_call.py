"""The paid call: admit, price, limit, charge, call and settle."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Generic, TypeVar

from werkzeug import Response
from werkzeug.exceptions import MethodNotAllowed

from bff.billing.controls import Controls
from bff.billing.hold import Hold
from bff.billing.idempotency import Claim, IdempotencyStore
from bff.billing.ledger import Ledger
from bff.billing.usage import Usage
from bff.caller import Caller
from bff.context import RequestContext
from bff.errors import Refusal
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
    """What is the same for every call to one route."""

    name: str  # of its rate counters, and of its line in the ledger
    rates: Tiered[Rates] | None
    is_host_view: bool = (
        False  # a view of the host's, which alone knows what it sent and was billed
    )
    takes_keys: bool = True  # whether it honours Idempotency-Key
    delegates: bool = False  # its API makes paid calls of its own, with a BFF-Token


@dataclass(frozen=True)
class PricedCall(Generic[Answer]):
    credits: int  # the most that the call can cost
    call: Callable[[Hold], Answer]  # settles the hold, if it learns the real cost
    target: str = ""  # whatever tells two calls apart, besides their paths and bodies
    model: str | None = None  # for the call's record; a name from the shop's own list


@dataclass(frozen=True, kw_only=True)
class PaidCalls:
    gate: Gate
    idempotency: IdempotencyStore
    controls: Controls
    concurrency: ConcurrencyLimit
    delegating: ConcurrencyLimit  # half of `concurrency`, leaving room for the calls these make
    limiter: RateLimiter
    ledger: Ledger
    usage: Usage

    def run(
        self,
        context: RequestContext,
        policy: RoutePolicy,
        price: Callable[[RequestContext], PricedCall[Answer]],
    ) -> Answer | Response:
        """Every credit that is spent is spent here. Without the store, nothing gets through."""
        caller = self.admit(context)
        _refuse_if_unasked(context)
        quote = price(context)  # reads the body, so a slow upload holds nothing below

        with ExitStack() as running:
            claim = Claim()
            if policy.takes_keys:
                claim = running.enter_context(self.idempotency.claim(context, caller, quote.target))
            if claim.earlier_reply is not None:
                return claim.earlier_reply

            if quote.credits or not policy.is_host_view:
                self.controls.refuse_if_paused()
            if policy.delegates:
                running.enter_context(self.delegating)
            if not policy.is_host_view:
                running.enter_context(self.concurrency)
            if policy.rates:
                address = context.guest_address
                self.limiter.admit(policy.name, policy.rates, caller, address, shared_only=True)
            hold = claim.hold = self._charge(context, caller, policy, quote.credits)

            if policy.is_host_view:
                self.usage.count(caller.id, "protected")
                answer = quote.call(hold)
            else:
                answer = self._call_api(caller, quote, hold)

            if isinstance(answer, Response):
                claim.reply = answer
                if answer.is_streamed:
                    when_finished(answer, running.pop_all().close)
            return answer

    def admit(self, context: RequestContext) -> Caller:
        """A caller who may spend."""
        caller = self.gate.admit(context)
        if context.admitted_by == OpenGuests.label:
            raise login_required()
        return caller

    def hold_nothing(self, context: RequestContext, policy: RoutePolicy) -> Hold:
        """An empty hold, for a free view that then states a cost."""
        return self._charge(context, self.gate.admit(context), policy, 0)

    def _charge(
        self, context: RequestContext, caller: Caller, policy: RoutePolicy, credits: int
    ) -> Hold:
        lines = self.ledger.charge(caller, context.guest_address, credits, api=policy.name)
        return Hold(
            credits,
            lines,
            caller=caller,
            ledger=self.ledger,
            usage=self.usage,
            log_fields=context.log_fields,
        )

    def _call_api(self, caller: Caller, quote: PricedCall[Answer], hold: Hold) -> Answer:
        with watching_attempts() as attempts:
            try:
                answer = quote.call(hold)
            except BaseException as error:
                if not any(attempt.was_sent for attempt in attempts):
                    hold.cancel()
                elif isinstance(error, ApiFailure) and not error.may_be_billed:
                    hold.refund_within_allowance()
                if isinstance(error, Refusal):
                    error.stays_charged = not hold.is_refunded
                raise
        if isinstance(answer, Response) and answer.status_code >= 400:
            hold.refund_within_allowance()
        else:
            self.usage.count(caller.id, "generate")
        return answer


def _refuse_if_unasked(context: RequestContext) -> None:
    """Link checkers and prefetchers take a GET to be free."""
    method, environ = context.request.method, context.environ
    if method == "HEAD":
        raise MethodNotAllowed(["GET", "OPTIONS"], "This route costs credits, so HEAD is refused.")
    if method == "GET":
        purposes = " ".join(environ.get(name, "") for name in (*_PURPOSE_HEADERS, "HTTP_X_MOZ"))
        is_early = any(word in purposes.lower() for word in ("prefetch", "prerender", "preview"))
        if is_early or "HTTP_NEXT_ROUTER_PREFETCH" in environ:
            raise Refusal(403, "forbidden", "This route costs credits, so it is not prefetched.")
