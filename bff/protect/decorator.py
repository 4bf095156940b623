"""`gateway.protect`: puts one of the host's views behind the gate, the limits and the ledger."""

import re
from collections.abc import Callable
from functools import partial, wraps
from typing import Any

from flask import after_this_request, current_app, make_response, request
from werkzeug import Response
from werkzeug.exceptions import HTTPException

from bff.billing.hold import Hold
from bff.billing.idempotency import MAX_REPLY_BYTES
from bff.billing.paid_call import PricedCall, RoutePolicy
from bff.billing.prices import price_from_host
from bff.context import RequestContext
from bff.errors import SettingsError
from bff.pipeline import Pipeline
from bff.protect.charges import RequestCharges, charges_of_request
from bff.services import Services
from bff.settings.limits import Rates, Tiered, for_each_caller, parse_rates
from bff.settings.money import Money, parse_price

View = Callable[..., Any]
Price = int | str | Callable[[], int | str]

# Names that the gateway's own routes use for their counters and metrics. Newer routes have a "/" in
# theirs, which a host's name cannot have, so an upgrade never takes a name that a host is using.
TAKEN_NAMES = frozenset({
    "sign", "grant", "generate", "usage", "preview_token", "widget_token", "client", "openapi",
    "healthz", "readyz", "metrics", "challenge",
})  # fmt: skip


class Protection:
    """One use of the `protect` decorator."""

    def __init__(self, name: str, limit: str | None, credits: Price, *, once: bool) -> None:
        try:
            if not re.fullmatch(r"[\w.-]{1,64}", name, re.ASCII) or name in TAKEN_NAMES:
                raise ValueError("needs a name of its own, in letters, digits and dashes")
            rates = None if limit is None else _for_every_tier(limit)
            self._is_free = not callable(credits) and not parse_price(credits).number
        except ValueError as error:
            raise _bad_argument(name, error) from None
        self._credits = credits
        self._policy = RoutePolicy(name, rates, is_host_view=True, takes_keys=once)

    def check_price(self, money: Money) -> None:
        """Raise `SettingsError` if a fixed price is not written the way that this shop counts."""
        try:
            if not callable(self._credits):
                money.price_at_run_time(self._credits)
        except ValueError as error:
            raise _bad_argument(self._policy.name, error) from None

    def wrap(self, view: View) -> View:
        is_innermost = not hasattr(view, "bff_protected")

        @wraps(view)
        def protected(*args: Any, **kwargs: Any) -> Any:
            run = partial(current_app.ensure_sync(view), *args, **kwargs)
            return self._guard(run, is_innermost=is_innermost)

        # Flask reads the first two from a view. They send preflights to us, who answer with CORS.
        protected.__dict__.update(
            provide_automatic_options=False, required_methods={"OPTIONS"}, bff_protected=True
        )
        return protected

    def _guard(self, view: Callable[[], Any], *, is_innermost: bool) -> Any:
        services: Services = current_app.extensions["bff"]
        pipeline = Pipeline(services, request, self._policy.name)
        context, charges = pipeline.context, charges_of_request()
        if charges is None:
            charges = RequestCharges(context, services.settings.money)
            after_this_request(charges.follow)
        elif charges.context.caller:
            context.caller = charges.context.caller
            context.admitted_by = charges.context.admitted_by
        else:
            charges.context = context  # an earlier function's gate admitted no one
        # Flask runs this even when the view raises, so an earned cookie is never lost.
        after_this_request(pipeline.leave)
        view_has_started = False

        def call(hold: Hold | None) -> Any:
            nonlocal view_has_started
            view_has_started = True
            charges.has_begun |= is_innermost
            charges.enter(hold, partial(self._empty_hold, services, context))
            charges.depth += 1
            try:
                return _keepable(view) if self._policy.takes_keys else view()
            finally:
                charges.depth -= 1

        try:
            if preflight := pipeline.enter():
                return preflight
            if self._is_free and not self._policy.takes_keys:
                self._admit_free(services, context)
                return call(None)
            return services.paid_calls.run(
                context, self._policy, lambda _: PricedCall(self._price(services, context), call)
            )
        except Exception as error:
            if view_has_started:  # for the host's own error pages
                raise
            return pipeline.error_reply(error)
        finally:
            if not view_has_started and not charges.has_begun:
                for hold in charges.holds:  # an outer `protect` charged for a view that never ran
                    hold.cancel()

    def _price(self, services: Services, context: RequestContext) -> int:
        credits = self._credits
        price = credits if callable(credits) else lambda: credits
        return price_from_host(price, context, services.settings.money)

    def _empty_hold(self, services: Services, context: RequestContext) -> Hold:
        assert context.caller is not None
        free = PricedCall(0, lambda hold: None)
        return services.paid_calls.hold(context, context.caller, self._policy, free)

    def _admit_free(self, services: Services, context: RequestContext) -> None:
        caller = services.gate.admit(context)
        if rates := self._policy.rates:
            services.limiter.admit(self._policy.name, rates, caller, context.guest_address)
        services.usage.count(caller.id, "protected")


def _bad_argument(name: str, error: ValueError) -> SettingsError:
    return SettingsError([f"protect({name!r}): {str(error).rstrip('.')}."])


def _keepable(view: Callable[[], Any]) -> Response:
    """Run a view so that its reply can be stored: make any error page, and read a small file."""
    try:
        answer = view()
    except Exception as error:  # noqa: BLE001
        answer = current_app.handle_user_exception(error)  # raises if nothing handles it
    response = make_response(answer.get_response() if isinstance(answer, HTTPException) else answer)
    if response.direct_passthrough and 0 < (response.content_length or 0) <= MAX_REPLY_BYTES:
        response.direct_passthrough = False
        response.make_sequence()
    return response


def _for_every_tier(limit: str) -> Tiered[Rates]:
    try:
        rates = parse_rates(limit)
    except ValueError as error:
        raise ValueError(f"the limit {error}") from None
    return for_each_caller(rates)
