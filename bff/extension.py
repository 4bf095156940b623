"""`Gateway`, the Flask extension."""

import logging
import sys
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from weakref import WeakSet

from flask import Flask

from bff.billing.prices import PriceFunction
from bff.caller import Caller
from bff.configuration import CATALOG, configure
from bff.gate.gate import Check, StandardCheck, standard_checks
from bff.lifecycle import Lifecycle
from bff.log import ensure_logging, log_event
from bff.mounting import before_first_request, mount
from bff.protect.bare_views import ProtectedView, guard_bare_views
from bff.protect.charges import current_charges, end_calls
from bff.protect.decorator import Price, Protection, View
from bff.routes import all_routes
from bff.sentry import hide_local_variables
from bff.services import Hooks, Services, SlugFunction
from bff.settings import Values, from_environment, from_mapping
from bff.settings.money import Money
from bff.signing.signer import Scheme
from bff.templates import add_template_helpers


class Gateway:
    """Adds the gateway's routes and template helpers to a Flask app.

    :param gate: The checks that decide who is asking, in order.
    :param prefix: Goes before every route, as in "/gateway".
    :param probes: Also serve /healthz, /readyz and /metrics.
    :param settings: The only source of settings, in place of `app.config`, the environment
        and `.env`.
    :param schemes: More image servers to sign for.
    :param price: Gives a generate call's price from its parsed body.
    :param preview_slug: Gives the slug in a merchant's preview URL.
    """

    def __init__(
        self,
        app: Flask | None = None,
        *,
        gate: Sequence[Check | StandardCheck] = standard_checks,
        prefix: str = "",
        probes: bool = False,
        settings: Mapping[str, object] | None = None,
        schemes: Sequence[Scheme] = (),
        price: PriceFunction | None = None,
        preview_slug: SlugFunction | None = None,
    ) -> None:
        self._hooks = Hooks(tuple(gate), price, preview_slug)
        self._prefix = f"/{prefix.strip('/')}".rstrip("/")
        self._has_probes = probes
        self._settings = settings
        self._schemes = tuple(schemes)
        self._protected: list[ProtectedView] = []
        self._money: Money | None = None  # of the latest app
        self._awaiting_an_app: list[Protection] = []  # their prices are checked in `init_app`
        self._lifecycles: WeakSet[Lifecycle] = WeakSet()
        if app is not None:
            self.init_app(app)

    def init_app(self, app: Flask) -> None:
        """Check the settings and mount the routes. Raises `SettingsError`."""
        hide_local_variables()
        if self._settings is None:
            self._init_with(app, from_environment(CATALOG, config=app.config))
        else:
            self._init_with(app, from_mapping(CATALOG, self._settings))

    def protect(
        self,
        name: str,
        *,
        limit: str | None = None,
        credits: Price = 0,
        once: bool = False,
    ) -> Callable[[View], View]:
        """Put a view behind the gate. Write it below `@app.route`.

        `limit` is for each caller. `credits` is a whole number, money such as "$0.02", or a
        function that gives either. It is charged before the view runs, and stays charged unless
        the view calls `settle` or `refund`. With `once`, a request that repeats its
        Idempotency-Key gets the first one's reply.
        """
        protection = Protection(name, limit, credits, once=once)
        if self._money:
            protection.check_price(self._money)
        else:
            self._awaiting_an_app.append(protection)

        def decorate(view: View) -> View:
            applied_in = sys._getframe(1).f_code
            protected = ProtectedView(
                view, protection.wrap(view), protection.wrap, name, applied_in
            )
            self._protected.append(protected)
            return protected.wrapped

        return decorate

    @property
    def caller(self) -> Caller:
        """Who is asking, inside a protected view."""
        return current_charges().caller

    def settle(self, credits: int | str) -> None:
        """Inside a protected view: charge these credits, or this money, in place of the hold."""
        current_charges().settle(credits)

    def refund(self) -> None:
        """Give back this request's credits, inside a protected view. Only one call counts."""
        current_charges().refund()

    def close(self) -> None:
        """Write pending counts, stop the threads and close the connections, for every app.

        It is for tests that make many apps. A process that exits does the same by itself.
        """
        for lifecycle in list(self._lifecycles):
            lifecycle.close()

    def _init_with(self, app: Flask, values: Values) -> None:
        if "bff" in app.extensions:
            raise RuntimeError("This app already has a Gateway.")
        ensure_logging()
        configuration = configure(
            values,
            instance_path=Path(app.instance_path),
            more_schemes=self._schemes,
            has_own_checks=any(not isinstance(c, StandardCheck) for c in self._hooks.checks),
            has_price_function=self._hooks.price is not None,
        )
        for protection in self._awaiting_an_app:
            protection.check_price(configuration.settings.money)
        self._money = configuration.settings.money
        services = Services(app, configuration.settings, configuration.signer, self._hooks)
        self._lifecycles.add(services.lifecycle)
        for vendor in configuration.vendors:
            vendor.attach(services)
        routes = all_routes(services, configuration, probes=self._has_probes)
        mount(app, services, routes, self._prefix)
        add_template_helpers(app, services, configuration.vendors)
        app.teardown_request(end_calls)
        before_first_request(app, lambda: guard_bare_views(app, self._protected))
        app.extensions |= {"bff": services, "bff.routes": routes, "bff.gateway": self}
        for warning in configuration.warnings:
            log_event(logging.WARNING, "settings", message=warning)
        for danger in configuration.dangers:
            log_event(logging.ERROR, "settings", message=danger)
        services.connect(configuration.identity)
