"""The table of routes."""

from collections.abc import Callable
from typing import NamedTuple

from flask import Response
from werkzeug.exceptions import MethodNotAllowed

from bff.gate.visit import Visit
from bff.web.routes import api, service, sign, tokens
from bff.web.services import Services


class Route(NamedTuple):
    name: str
    method: str
    paths: tuple[str, ...]
    handler: Callable[[Services, Visit], Response]

    def handle(self, services: Services, visit: Visit) -> Response:
        methods = ("GET", "HEAD") if self.method == "GET" else (self.method,)
        if visit.request.method not in methods:
            raise MethodNotAllowed([*methods, "OPTIONS"], f"Use {self.method} on this route.")
        return self.handler(services, visit)


ROUTES = (
    Route("sign", "POST", ("/api/sign",), sign.sign),
    Route("grant", "POST", ("/api/realtime-grant", "/api/realtime/grant"), api.grant),
    Route("generate", "POST", ("/api/generate",), api.generate),
    Route("usage", "GET", ("/api/usage",), api.usage),
    Route("preview_token", "POST", ("/v2/storefront/preview-token",), tokens.preview_token),
    Route("widget_token", "GET", ("/internal/neuroon-token",), tokens.widget_token),
    Route("client", "GET", ("/api/bff.js",), service.client_script),
    Route("openapi", "GET", ("/api/bff.openapi.json",), service.openapi),
)
PROBES = (
    Route("healthz", "GET", ("/healthz",), service.healthz),
    Route("readyz", "GET", ("/readyz",), service.readyz),
    Route("metrics", "GET", ("/metrics",), service.metrics),
)
