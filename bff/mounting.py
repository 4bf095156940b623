"""Registers the gateway's routes on a Flask app, without disturbing the app's own."""

from collections.abc import Callable, Collection, Iterable, Sequence

from flask import Blueprint, Flask, request, request_started
from werkzeug import Response as BaseResponse
from werkzeug.routing import Rule, RuleFactory

from bff.errors import SettingsError
from bff.pipeline import Route, answer
from bff.services import Services

# Every route takes every method, so that a wrong one gets our JSON and not the host's error page.
ALL_METHODS = ("GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS", "TRACE", "QUERY")


def mount(app: Flask, services: Services, routes: Sequence[Route], prefix: str) -> None:
    """Add `routes` under `prefix`. Raises `SettingsError` if the app has one of their paths."""
    paths = {prefix + path.rstrip("/") for route in routes for path in route.paths}
    _refuse_clashes(app.url_map.iter_rules(), paths)
    blueprint = Blueprint("bff", __name__)
    for route in routes:
        view = _view_of(route, services)
        for path in route.paths:
            for rule in (path[:-1], path, f"{path}<path:subpath>") if path[-1] == "/" else [path]:
                blueprint.add_url_rule(prefix + rule, route.name, view, methods=ALL_METHODS)
    app.register_blueprint(blueprint)
    _refuse_later_clashes(app, paths)
    before_first_request(app, lambda: _exempt_from_host_guards(app, blueprint))


def _view_of(route: Route, services: Services) -> Callable[..., BaseResponse]:
    def view(subpath: str = "") -> BaseResponse:
        # The object behind Flask's proxy, which would be looked up again on every use.
        current = request._get_current_object()  # type: ignore[attr-defined]
        return answer(services, current, route, subpath)

    return view


def _refuse_clashes(rules: Iterable[Rule], paths: Collection[str]) -> None:
    clashes = [
        f"The gateway's route {rule.rule} clashes with the app's `{rule.endpoint}`. "
        'Move the gateway, as in Gateway(app, prefix="/gateway").'
        for rule in rules
        if rule.rule.rstrip("/") in paths and not rule.subdomain
    ]
    if clashes:
        raise SettingsError(clashes)


def _refuse_later_clashes(app: Flask, paths: Collection[str]) -> None:
    """Refuse a later rule for one of our paths, which Flask would accept and never call."""
    add = app.url_map.add

    def add_unless_clashing(rulefactory: RuleFactory) -> None:
        _refuse_clashes([rulefactory] if isinstance(rulefactory, Rule) else [], paths)
        add(rulefactory)

    app.url_map.add = add_unless_clashing  # type: ignore[method-assign]


def _exempt_from_host_guards(app: Flask, blueprint: Blueprint) -> None:
    """Exempt our routes from CSRFProtect and Flask-Limiter. They have their own such checks."""
    for guard in (app.extensions.get("csrf"), *app.extensions.get("limiter", ())):
        if exempt := getattr(guard, "exempt", None):
            exempt(blueprint)


def before_first_request(app: Flask, prepare: Callable[[], None]) -> None:
    """Run `prepare` once the host is fully set up. Racing requests may each run it."""

    def receiver(sender: Flask) -> None:
        prepare()
        request_started.disconnect(receiver)

    # Signals hold their receivers weakly, so the app holds this one for as long as it lives.
    app.extensions.setdefault("bff.receivers", []).append(receiver)
    request_started.connect(receiver, app)
