"""Serves the standalone app's routes without Flask, for as long as nothing is listening to Flask.

They take the same way through `answer`, but skip the contexts and URL matching that are a quarter
of a sign request's time. Once the app has a hook, a signal receiver or a middleware, as tracers
add, every request goes through Flask.
"""

import re
import time
from collections.abc import Iterable
from functools import partial
from types import FunctionType
from typing import IO
from wsgiref.types import StartResponse, WSGIApplication, WSGIEnvironment

import flask
from flask import Flask, Request
from werkzeug import Response
from werkzeug.utils import cached_property

from bff.body import MAX_BYTES
from bff.errors import Refusal
from bff.pipeline import SERVER_REFUSAL, Route, answer
from bff.server import Site
from bff.services import Services
from bff.settings import Values
from bff.standalone import create_app_from
from bff.upstream.pace import PACE
from bff.vendors.ai.refusals import FOLDER as PROXY_FOLDER

_SESSION_COOKIE = re.compile(r"\bsession\s*=")
_SIGNALS = (
    flask.appcontext_popped,
    flask.appcontext_pushed,
    flask.appcontext_tearing_down,
    flask.got_request_exception,
    flask.request_finished,
    flask.request_started,
    flask.request_tearing_down,
)
# The methods that a request passes through, which tracers wrap.
_METHODS = (
    "__call__",
    "wsgi_app",
    "full_dispatch_request",
    "preprocess_request",
    "dispatch_request",
    "finalize_request",
    "process_response",
)


def create_site(values: Values) -> Site:
    """Build what a worker of `bff serve` serves."""
    fast_path = FastPath(create_app_from(values))
    services = fast_path.services
    services.controls.follow()  # so that an idle worker knows the blocks before an outage
    return Site(
        fast_path.dispatch,
        fast_path.max_bytes,
        fast_path.refuse,
        body_timeout=services.settings.body_timeout,
        keep_alive=services.settings.keep_alive,
    )


class FastPath:
    """Chooses, for each request, between Flask and calling the route directly."""

    def __init__(self, app: Flask) -> None:
        self.services: Services = app.extensions["bff"]
        self._app = app
        self._routes: dict[str, Route] = {
            path: route for route in app.extensions["bff.routes"] for path in route.paths
        }
        self._folders = [path for path in self._routes if path.endswith("/")]
        self._unhooked: tuple[object, object] | None = None  # the entry points, when last checked

    def dispatch(self, environ: WSGIEnvironment, start_response: StartResponse) -> Iterable[bytes]:
        path = environ["PATH_INFO"]
        # Streams slow down for other requests, but not for more of their own kind.
        if (arrived := environ.get("bff.arrived")) and not path.startswith(PROXY_FOLDER):
            PACE.note_request(arrived, time.monotonic())
        route, subpath = self._find(path)
        if route is None or not path.isascii() or _may_have_session(environ) or self._is_watched():
            return self._app(environ, start_response)
        response = answer(self.services, _WholeRequest(environ), route, subpath)
        if _is_plain(response) and environ["REQUEST_METHOD"] != "HEAD":
            start_response(response.status, response.headers.to_wsgi_list())
            return response.response  # type: ignore[return-value]
        return response(environ, start_response)

    def max_bytes(self, path: str) -> int:
        route, _ = self._find(path)
        return route.max_bytes if route else MAX_BYTES

    def refuse(self, refusal: Refusal) -> WSGIApplication:
        """Give the server's refusal its route's shape, CORS headers, log line and count."""
        return partial(self._dispatch_refused, refusal)

    def _dispatch_refused(
        self, refusal: Refusal, environ: WSGIEnvironment, start_response: StartResponse
    ) -> Iterable[bytes]:
        return self.dispatch(environ | {SERVER_REFUSAL: refusal}, start_response)

    def _is_watched(self) -> bool:
        """Whether anything would notice that a request skipped Flask.

        The gateway's own receivers of `request_started` send the first request through Flask,
        which accepts no more hooks after that. So only signals and wrappers can come later.
        """
        for signal in _SIGNALS:
            if signal.receivers:
                return True
        app = self._app
        entry_points = (type(app).__call__, app.wsgi_app)
        if entry_points != self._unhooked:
            if _has_hooks(app) or not all(_is_flasks_own(app, name) for name in _METHODS):
                return True
            self._unhooked = entry_points
        return False

    def _find(self, path: str) -> tuple[Route | None, str]:
        if route := self._routes.get(path):
            return route, ""
        for folder in self._folders:
            if path.startswith(folder) or path == folder[:-1]:
                return self._routes[folder], path[len(folder) :]
        return None, ""


def _has_hooks(app: Flask) -> bool:
    """Whether the app has a request hook, besides the gateway's own for `protect` routes."""
    lists: list[Iterable[object]] = [
        *app.url_value_preprocessors.values(),
        *app.before_request_funcs.values(),
        *app.after_request_funcs.values(),
        *app.teardown_request_funcs.values(),
        app.teardown_appcontext_funcs,
    ]
    modules = (getattr(hook, "__module__", None) or "" for hooks in lists for hook in hooks)
    return any(not module.startswith("bff.protect.") for module in modules)


def _is_flasks_own(app: Flask, name: str) -> bool:
    # Told by its globals, since a wrapper copies the name and module of what it wraps.
    method = getattr(type(app), name)
    return (
        name not in vars(app)
        and type(method) is FunctionType
        and method.__globals__ is vars(flask.app)
    )


class _WholeRequest(Request):
    """A request whose body our server has already read and bounded, so Werkzeug need not."""

    @cached_property
    def stream(self) -> IO[bytes]:
        body: IO[bytes] = self.environ["wsgi.input"]
        return body

    @cached_property
    def content_length(self) -> int | None:
        return int(length) if (length := self.environ.get("CONTENT_LENGTH")) else None


def _is_plain(response: Response) -> bool:
    """Whether the reply can skip Werkzeug, which would check each header and change nothing."""
    body = response.response
    is_whole = type(body) is list and len(body) == 1 and type(body[0]) is bytes
    return is_whole and response.status_code == 200 and not response._on_close


def _may_have_session(environ: WSGIEnvironment) -> bool:
    return _SESSION_COOKIE.search(environ.get("HTTP_COOKIE", "")) is not None
