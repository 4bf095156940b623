"""The gateway as an app of its own."""

import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import NoReturn
from wsgiref.types import StartResponse, WSGIApplication, WSGIEnvironment

from flask import Flask, Request, request
from flask.sessions import SecureCookieSessionInterface
from werkzeug import Response
from werkzeug.exceptions import HTTPException

from bff.web.extension import Gateway
from bff.web.pipeline import answer
from bff.web.routes import ROUTES
from bff.web.services import Services

_SESSION_COOKIE = re.compile(r"\bsession\s*=")


def create_app(settings: Mapping[str, object] | None = None) -> Flask:
    """A WSGI app, set up by `settings` or else by the environment and `./.env`."""
    app = Flask("bff", static_folder=None, instance_path=str(Path.cwd() / "instance"))
    app.url_map.merge_slashes = False  # it would answer with a redirect
    Gateway(app, probes=True, settings=settings)

    services: Services = app.extensions["bff"]
    *app.config["SECRET_KEY_FALLBACKS"], app.secret_key = services.settings.secret_keys
    app.session_interface = _ReadOnlySessions()

    @app.errorhandler(HTTPException)
    def refuse_in_json(error: HTTPException) -> Response:
        def refuse(*_: object) -> NoReturn:
            raise error

        return answer(services, request, "unknown", refuse)

    return app


def create_lean_app(settings: Mapping[str, object]) -> WSGIApplication:
    """`create_app` for `bff serve`, where no hook or extension can be waiting on Flask.

    Our routes go the same way through `answer`, but without the contexts and URL matching that
    take a quarter of a sign request's time.
    """
    app = create_app(settings)
    services: Services = app.extensions["bff"]
    routes = {path: route for route in ROUTES for path in route.paths}

    def dispatch(environ: WSGIEnvironment, start_response: StartResponse) -> Iterable[bytes]:
        route = routes.get(environ["PATH_INFO"])
        if route is None or _may_have_session(environ):
            return app(environ, start_response)
        response = answer(services, Request(environ), route.name, route.handle)
        return response(environ, start_response)

    return dispatch


def _may_have_session(environ: WSGIEnvironment) -> bool:
    return _SESSION_COOKIE.search(environ.get("HTTP_COOKIE", "")) is not None


class _ReadOnlySessions(SecureCookieSessionInterface):
    """Reads the session of a Flask app that shares our host and SECRET_KEY. It is not ours."""

    def save_session(self, *_: object) -> None:
        pass
