"""GET /api/bff.js and /api/bff.openapi.json: the browser client, and the API's description."""

import hashlib
import json
from functools import cache

from flask import Response

from bff.assets import STATIC_DIR
from bff.context import RequestContext
from bff.pipeline import Route
from bff.replies import json_reply


def routes() -> list[Route]:
    return [
        Route("client", ["GET"], ["/api/bff.js"], client_script),
        Route("openapi", ["GET"], ["/api/bff.openapi.json"], openapi),
    ]


def client_script(context: RequestContext) -> Response:
    script = _static_file("bff.js")
    response = Response(script, content_type="text/javascript; charset=utf-8")
    response.headers["Cache-Control"] = "public, max-age=300"
    response.set_etag(etag := hashlib.sha256(script).hexdigest()[:32])
    if context.request.if_none_match.contains_weak(etag):
        response.status_code = 304
    return response


def openapi(context: RequestContext) -> Response:
    document = json.loads(_static_file("openapi.json"))
    document["servers"] = [{"url": ".."}]  # relative to this route, so right under any prefix
    return json_reply(document)


@cache
def _static_file(name: str) -> bytes:
    return (STATIC_DIR / name).read_bytes()
