"""The steps that run around every route: the origin check, refusals, headers, logs and metrics."""

import logging
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from flask import Request, has_request_context
from werkzeug import Response
from werkzeug.exceptions import HTTPException, MethodNotAllowed

from bff.body import MAX_BYTES
from bff.context import RequestContext
from bff.errors import Refusal, StoreError
from bff.log import log_event, log_fault
from bff.replies import refusal_reply
from bff.sentry import hide_request
from bff.services import Services

SERVER_REFUSAL = "bff.refusal"  # in the environ of a request whose body `bff serve` refused


@dataclass(frozen=True)
class Route:
    """One of the gateway's own routes. `refuse` gives its refusals the shape that it needs."""

    name: str  # in logs and metrics
    methods: Sequence[str]
    paths: Sequence[str]  # one that ends in "/" also takes all below it, as `context.subpath`
    handler: Callable[[RequestContext], Response]
    max_bytes: int = MAX_BYTES  # the largest body that the handler reads
    refuse: Callable[[Refusal], Response] = refusal_reply

    def handle(self, context: RequestContext) -> Response:
        methods = (*self.methods, "HEAD") if "GET" in self.methods else self.methods
        if context.request.method not in methods:
            advice = f"Use {' or '.join(self.methods)} on this route."
            raise MethodNotAllowed([*methods, "OPTIONS"], advice)
        return self.handler(context)


_CODES = {400: "invalid_request", 401: "login_required", 413: "too_large", 429: "rate_limited"}
_ALWAYS_OURS = ("x-request-id", "x-content-type-options")


class Pipeline:
    """Wraps one request: `enter` runs before its handler, and `leave` runs on its response."""

    def __init__(
        self,
        services: Services,
        request: Request,
        route: str,
        refuse: Callable[[Refusal], Response] = refusal_reply,
    ) -> None:
        services.lifecycle.check_for_fork()
        if has_request_context():
            hide_request(is_ours=request.blueprint == "bff" or request.url_rule is None)
        self._started = time.perf_counter()
        self._services = services
        self._reply_for = refuse
        self._refusal_code: str | None = None
        self.context = RequestContext(request, route, services.settings.gate)

    def enter(self) -> Response | None:
        """Check the proxy's secret and the origin, and answer a preflight."""
        self._services.gate.check_proxy_secret(self.context)
        self._services.origins.check(self.context)
        if self.context.request.method == "OPTIONS":
            return Response(status=204)
        if refusal := self.context.environ.get(SERVER_REFUSAL):
            raise refusal
        return None

    def error_reply(self, error: Exception) -> Response:
        """Turn an exception into a response, and log it."""
        if isinstance(error, Refusal):
            return self._refuse(error)
        if isinstance(error, StoreError):
            message = "The gateway cannot reach its store right now. Try again shortly."
            return self._refuse(
                Refusal(503, "store_unavailable", message, retry_after=5, cause=str(error))
            )
        if isinstance(error, HTTPException):
            return self._answer_http_error(error)
        log_fault(error, **self.context.log_fields)
        self._refusal_code = "internal_error"
        message = f"The gateway failed. Its log has the details, under request {self.context.id}."
        return self._reply_for(Refusal(500, "internal_error", message))

    def leave(self, response: Response) -> Response:
        """Add the common headers and the cookie, and count the request."""
        services, context, headers = self._services, self.context, response.headers
        present = {name.lower() for name, _ in headers}  # one pass; each `set` would make its own
        if "cache-control" not in present:
            headers.add("Cache-Control", "no-store")
        put = headers.add if present.isdisjoint(_ALWAYS_OURS) else headers.set
        put("X-Request-Id", context.id)
        put("X-Content-Type-Options", "nosniff")
        if context.cookie:
            # Whatever the status, since the token that earned it is spent.
            headers.add("Set-Cookie", context.cookie)
            headers["Cache-Control"] = "no-store"
        for name, value in services.origins.cors_headers(context):
            if name == "Vary":
                response.vary.add(value)
            else:
                headers[name] = value

        status, seconds = response.status_code, time.perf_counter() - self._started
        if services.metrics:
            services.metrics.count_request(
                context.route, context.admitted_by, status, self._refusal_code, seconds
            )
        if services.settings.access_log:
            milliseconds = round(seconds * 1000, 1)
            log_event(logging.INFO, "request", **context.log_fields, status=status, ms=milliseconds)
        return response

    def _answer_http_error(self, error: HTTPException) -> Response:
        if isinstance(error.response, Response):  # a check's own reply, sent as it is
            self._record(Refusal(error.response.status_code, "custom", "a check answered"))
            return error.response
        status = error.code or 400
        code = _CODES.get(status) or error.name.lower().replace(" ", "_")
        response = self._refuse(Refusal(status, code, str(error.description or error.name)))
        response.headers.extend(h for h in error.get_headers() if h[0] != "Content-Type")
        return response

    def _refuse(self, refusal: Refusal) -> Response:
        self._record(refusal)
        return self._reply_for(refusal)

    def _record(self, refusal: Refusal) -> None:
        self._refusal_code = refusal.code
        if caller := self.context.caller:
            self._services.usage.count_refusal(caller.id, refusal.code)
        log_event(
            logging.WARNING if refusal.status >= 500 else logging.INFO,
            "refusal",
            **self.context.log_fields,
            status=refusal.status,
            code=refusal.code,
            reason=refusal.cause or refusal.message,
        )


def answer(services: Services, request: Request, route: Route, subpath: str = "") -> Response:
    """Run one of the gateway's routes through the pipeline. It never raises."""
    pipeline = Pipeline(services, request, route.name, route.refuse)
    pipeline.context.subpath = subpath
    try:
        response = pipeline.enter() or route.handle(pipeline.context)
    except Exception as error:  # noqa: BLE001
        response = pipeline.error_reply(error)
    return pipeline.leave(response)
