"""GET /healthz, /readyz and /metrics: the probes, and the metrics for Prometheus."""

import hmac
from functools import partial

from flask import Response

from bff.context import RequestContext
from bff.errors import Refusal, StoreError
from bff.metrics import CONTENT_TYPE
from bff.pipeline import Route
from bff.replies import json_reply, not_configured
from bff.services import Services


def routes(services: Services, *, has_uploads: bool) -> list[Route]:
    return [
        Route("healthz", ["GET"], ["/healthz"], healthz),
        Route("readyz", ["GET"], ["/readyz"], partial(readyz, services)),
        Route("metrics", ["GET"], ["/metrics"], partial(metrics, services, has_uploads)),
    ]


def healthz(context: RequestContext) -> Response:
    return json_reply({"status": "ok"})


def readyz(services: Services, context: RequestContext) -> Response:
    services.store.breaker.check()
    return json_reply({"status": "ok"})


def metrics(services: Services, has_uploads: bool, context: RequestContext) -> Response:
    token = services.settings.metrics_token
    if services.metrics is None or token is None:
        raise not_configured("Metrics", "BFF_METRICS_TOKEN")
    scheme, _, offered = context.environ.get("HTTP_AUTHORIZATION", "").partition(" ")
    is_right = offered.isascii() and hmac.compare_digest(offered.strip(), token)
    if scheme.lower() != "bearer" or not is_right:
        raise Refusal(401, "invalid_token", "Send Authorization: Bearer <BFF_METRICS_TOKEN>.")
    try:
        services.store.breaker.check()
        headroom = services.ledger.headroom()
        upload_room = services.upload_limits.megabytes_left_in_cap() if has_uploads else None
    except StoreError:
        headroom, upload_room = None, None
    return Response(services.metrics.exposition(headroom, upload_room), content_type=CONTENT_TYPE)
