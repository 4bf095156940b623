"""The origin check and CORS, which stop other sites from using a visitor's cookies."""

import re
from collections.abc import Set

from bff.context import RequestContext
from bff.errors import Refusal
from bff.url import hostname_of

_EXPOSED = (
    "BFF-Charged, BFF-Held, Date, Idempotent-Replayed, Retry-After, X-Fal-Request-Id, "
    "X-Request-Id, X-Should-Retry"
)
_HEADER_LIST = re.compile(r"[\w, -]{1,1024}", re.ASCII)


class OriginPolicy:
    """Admits pages from the gateway's own origin and from BFF_ALLOWED_ORIGINS."""

    def __init__(self, allowed: Set[str]) -> None:
        self._allowed = allowed

    def check(self, context: RequestContext) -> None:
        """Refuse a browser request from an unlisted origin. Other clients send neither header."""
        fetch_site = context.environ.get("HTTP_SEC_FETCH_SITE")
        if fetch_site in ("same-origin", "none"):
            return
        origin = context.origin
        if origin in self._allowed:
            return
        if fetch_site is None and (origin is None or _is_on_host(origin, context.host)):
            return
        raise Refusal(
            403,
            "cross_origin",
            "This page's origin may not call the gateway. Add it to BFF_ALLOWED_ORIGINS.",
            cause=f"origin {str(origin)[:200]}, host {context.host[:200]}",
        )

    def cors_headers(self, context: RequestContext) -> list[tuple[str, str]]:
        """Return the headers that let a listed origin read the reply."""
        if not self._allowed:
            return []
        origin, headers = context.origin, [("Vary", "Origin")]
        if origin is None or origin not in self._allowed:
            return headers
        headers += [
            ("Access-Control-Allow-Origin", origin),
            ("Access-Control-Allow-Credentials", "true"),
            ("Access-Control-Expose-Headers", _EXPOSED),
        ]
        if context.request.method == "OPTIONS":
            # A listed origin is trusted with cookies, so it may send what it likes.
            headers.append(("Access-Control-Max-Age", "7200"))
            for asked, granted in (("METHOD", "Methods"), ("HEADERS", "Headers")):
                value = context.environ.get(f"HTTP_ACCESS_CONTROL_REQUEST_{asked}", "")
                if _HEADER_LIST.fullmatch(value):
                    headers.append((f"Access-Control-Allow-{granted}", value))
        return headers


def is_cross_site(context: RequestContext) -> bool:
    """Whether a `SameSite=Lax` cookie would be dropped on this request."""
    if fetch_site := context.environ.get("HTTP_SEC_FETCH_SITE"):
        return bool(fetch_site == "cross-site")
    return context.origin is not None and hostname_of(context.origin) != context.hostname


def _is_on_host(origin: str, host: str) -> bool:
    scheme, _, authority = origin.lower().partition("://")
    default_port = ":443" if scheme == "https" else ":80"
    return bool(authority) and authority == host.removesuffix(default_port)
