"""The gate, limits, ledger and usage, for a route of the host's."""

import re
from collections.abc import Callable, Iterator, Mapping
from functools import wraps
from typing import Any

from flask import Flask, after_this_request, current_app, request

from bff.errors import SettingsError
from bff.gate.visit import Visit
from bff.quota.pricing import checked_credits
from bff.quota.rates import Rates, parse_rates
from bff.quota.tiers import Tiered
from bff.web.pipeline import Passage
from bff.web.routes import PROBES, ROUTES
from bff.web.services import Services, hosts_price

View = Callable[..., Any]

VISIT_KEY = "bff.visit"
GUESTS_AN_ADDRESS = 5  # an address may do this many times what one guest may


class Protection:
    def __init__(self, name: str, limit: str | None, credits: int | Callable[[], int]) -> None:
        taken = {route.name for route in (*ROUTES, *PROBES)} | {"challenge"}
        try:
            if not re.fullmatch(r"[\w.-]{1,64}", name, re.ASCII) or name in taken:
                raise ValueError("needs a name of its own, in letters, digits and dashes")
            self._rates = None if limit is None else _for_every_tier(limit)
            self._credits = credits if callable(credits) else checked_credits(credits)
        except ValueError as error:
            raise SettingsError([f"protect({name!r}): {str(error).rstrip('.')}."]) from None
        self._name = name

    def wrap(self, view: View) -> View:
        @wraps(view)
        def protected(*args: Any, **kwargs: Any) -> Any:
            passage = Passage(current_app.extensions["bff"], request, self._name)
            request.environ[VISIT_KEY] = passage.visit
            # Flask runs this even when the view raises, so an earned cookie is never lost.
            after_this_request(passage.leave)
            refusal = passage.enter(self._admit)
            if refusal is not None:
                return refusal
            return current_app.ensure_sync(view)(*args, **kwargs)

        # Flask reads these from a view. They send preflights to us, who answer with CORS.
        protected.__dict__.update(provide_automatic_options=False, required_methods={"OPTIONS"})
        return protected

    def _admit(self, services: Services, visit: Visit) -> None:
        if self._credits:
            caller = services.admit_spender(visit)
            credits = (
                hosts_price(self._credits, visit) if callable(self._credits) else self._credits
            )
            services.charge(visit, caller, self._name, self._rates, credits)
        else:
            caller = services.gate.admit(visit)
            if self._rates:
                services.limiter.admit(self._name, self._rates, caller, visit.guest_address)
        services.usage.count(caller.id, "protected")


def guard_bare_views(app: Flask, protected: Mapping[View, View]) -> None:
    """`@protect` written above `@app.route` registers the bare view, which would be open to all."""
    in_use = [layer for view in app.view_functions.values() for layer in _layers_of(view)]
    for bare, wrapped in protected.items():
        if wrapped not in in_use:
            inside = list(_layers_of(bare))
            app.view_functions.update(
                {
                    endpoint: wrapped
                    for endpoint, view in app.view_functions.items()
                    if view in inside
                }
            )


def _layers_of(view: View | None) -> Iterator[View]:
    """A view, and all that its decorators say they wrap."""
    while view is not None:
        yield view
        view = getattr(view, "__wrapped__", None)


def _for_every_tier(limit: str) -> Tiered[Rates]:
    try:
        rates = parse_rates(limit)
    except ValueError as error:
        raise ValueError(f"the limit {error}") from None
    by_address = [type(rate)(rate.amount * GUESTS_AN_ADDRESS, rate.multiples) for rate in rates]
    return Tiered(user=rates, guest=rates, address=by_address)
