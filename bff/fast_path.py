"""The standalone app as `bff serve` runs it, where no hook or extension can be waiting on Flask.

Our routes go the same way through `answer`, but without the contexts and URL matching that take
a quarter of a sign request's time.
"""

import re
from collections.abc import Iterable
from typing import IO
from wsgiref.types import StartResponse, WSGIApplication, WSGIEnvironment

from flask import Flask, Request
from werkzeug import Response
from werkzeug.utils import cached_property

from bff.body import MAX_BYTES
from bff.errors import Refusal
from bff.pipeline import Pipeline, Route, answer
from bff.server import Site
from bff.services import Services
from bff.settings import Values
from bff.standalone import create_app_from
from bff.upstream.pace import PACE

_SESSION_COOKIE = re.compile(r"\bsession\s*=")


def create_site(values: Values) -> Site:
    fast_path = _FastPath(create_app_from(values))
    fast_path.services.controls.follow()  # so that an idle worker knows the blocks before an outage
    return Site(
        fast_path.dispatch,
        fast_path.max_bytes,
        fast_path.refuse,
        fast_path.services.settings.body_timeout,
        fast_path.services.settings.keep_alive,
        PACE.set_busy,
    )


class _FastPath:
    def __init__(self, app: Flask) -> None:
        self.services: Services = app.extensions["bff"]
        self._app = app
        self._routes: dict[str, Route] = {
            path: route for route in app.extensions["bff.routes"] for path in route.paths
        }
        self._folders = [path for path in self._routes if path.endswith("/")]

    def dispatch(self, environ: WSGIEnvironment, start_response: StartResponse) -> Iterable[bytes]:
        path = environ["PATH_INFO"]
        route, subpath = self._find(path)
        if route is None or not path.isascii() or _may_have_session(environ):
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
        """The server's refusals get their route's shape, CORS headers, log line and count."""

        def app(environ: WSGIEnvironment, start_response: StartResponse) -> Iterable[bytes]:
            route, _ = self._find(environ["PATH_INFO"])
            request = Request(environ)
            if route:
                pipeline = Pipeline(self.services, request, route.name, route.refuse)
            else:
                pipeline = Pipeline(self.services, request, "unknown")
            try:
                response = pipeline.enter() or pipeline.error_reply(refusal)
            except Refusal as earlier:
                response = pipeline.error_reply(earlier)
            return pipeline.leave(response)(environ, start_response)

        return app

    def _find(self, path: str) -> tuple[Route | None, str]:
        if route := self._routes.get(path):
            return route, ""
        for folder in self._folders:
            if path.startswith(folder) or path == folder[:-1]:
                return self._routes[folder], path[len(folder) :]
        return None, ""


class _WholeRequest(Request):
    """Our server has read, measured and bounded the body, so no stream need guard it again."""

    @cached_property
    def stream(self) -> IO[bytes]:
        body: IO[bytes] = self.environ["wsgi.input"]
        return body

    @cached_property
    def content_length(self) -> int | None:
        return int(length) if (length := self.environ.get("CONTENT_LENGTH")) else None


def _is_plain(response: Response) -> bool:
    """Werkzeug would copy and check every header of such a reply, and change nothing."""
    body = response.response
    is_whole = type(body) is list and len(body) == 1 and type(body[0]) is bytes
    return is_whole and response.status_code == 200 and not response._on_close


def _may_have_session(environ: WSGIEnvironment) -> bool:
    return _SESSION_COOKIE.search(environ.get("HTTP_COOKIE", "")) is not None
