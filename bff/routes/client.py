"""GET /api/bff.js and /api/bff.openapi.json: the browser client, and the API's description."""

import gzip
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
    """Serves the minified client, compressed if the browser accepts gzip."""
    request = context.request
    is_compressed = request.accept_encodings["gzip"] > 0
    body, etag = _script(is_compressed)
    response = Response(body, content_type="text/javascript; charset=utf-8")
    if is_compressed:
        response.headers["Content-Encoding"] = "gzip"
    response.headers["Cache-Control"] = "public, max-age=300"
    response.vary.add("Accept-Encoding")
    response.set_etag(etag)
    if request.if_none_match.contains_weak(etag):
        response.status_code = 304
    return response


def openapi(context: RequestContext) -> Response:
    document = json.loads(_static_file("openapi.json"))
    document["servers"] = [{"url": ".."}]  # relative to this route, so right under any prefix
    return json_reply(document)


@cache
def _script(is_compressed: bool) -> tuple[bytes, str]:
    """The script's bytes and their ETag, which are the same on every worker."""
    script = _static_file("bff.js")
    body = gzip.compress(script, mtime=0) if is_compressed else script
    return body, hashlib.sha256(body).hexdigest()[:32]


@cache
def _static_file(name: str) -> bytes:
    return (STATIC_DIR / name).read_bytes()
