"""The one HTTP client: pooled, with no cookie jar, no redirects and no resending."""

import logging
import os
from collections.abc import Mapping
from typing import Any
from urllib.parse import urlsplit

import requests
from requests.adapters import HTTPAdapter
from urllib3 import Timeout

from bff.upstream.connection import DeadlineConnection, DeadlineTlsConnection
from bff.upstream.deadline import begin_attempt, current_attempt
from bff.upstream.reply import CallError, Reply, StreamingResponse, as_part_of

__all__ = ["SMALL_REPLY_BYTES", "CallError", "HttpClient", "Reply"]

CONNECT_SECONDS = 5
SMALL_REPLY_BYTES = 1024 * 1024
IDLE_CONNECTIONS = 64  # kept for each host; more are opened as they are needed
HEADERS = {"Accept": "application/json", "Accept-Encoding": "gzip", "User-Agent": "sign-gateway"}
SOCKS_ADVICE = (
    "ALL_PROXY or HTTPS_PROXY names a SOCKS proxy: use an HTTP one, or list this host in NO_PROXY"
)


def _is_not_about_our_call(record: logging.LogRecord) -> bool:
    return current_attempt.get(None) is None


# urllib3 logs whole URLs, and a signed grant's is as good as a key. The host's calls still log.
for _name in ("urllib3.connectionpool", "urllib3.connection"):
    logging.getLogger(_name).addFilter(_is_not_about_our_call)


class HttpClient:
    """Has `requests` set up each pool, with its rules for proxies and trust, but no `Session`.

    The session is what keeps cookies, reads `.netrc`, and takes our key along on a redirect.
    """

    def __init__(self) -> None:
        self._trust: bool | str = os.environ.get("REQUESTS_CA_BUNDLE") or True
        # By origin, of which the settings name only a few.
        self._pools: dict[str, Any] = {}

    def send(
        self,
        method: str,
        url: str,
        *,
        timeout: float,
        body: bytes | None = None,
        headers: Mapping[str, str] | None = None,
        max_bytes: int = SMALL_REPLY_BYTES,
    ) -> Reply:
        """One request, sent at most once, and its whole reply. Raises `CallError`."""
        return self.open(method, url, timeout=timeout, body=body, headers=headers).read(max_bytes)

    def open(
        self,
        method: str,
        url: str,
        *,
        timeout: float,
        body: bytes | None = None,
        headers: Mapping[str, str] | None = None,
    ) -> StreamingResponse:
        """As `send`, but returns at the reply's head. `body` is JSON, unless `headers` differ."""
        fields = dict(HEADERS)
        if body is not None:
            fields |= {"Content-Type": "application/json", "Content-Length": str(len(body))}
        fields.update(headers or ())

        def start() -> Any:
            scheme, authority, path, query, _ = urlsplit(url)
            host = authority.rpartition("@")[2]
            return self._pool_for(f"{scheme}://{host}").urlopen(
                method,
                f"{path or '/'}?{query}" if query else path or "/",
                body=body,
                headers={"Host": host, **fields},
                timeout=Timeout(connect=min(CONNECT_SECONDS, timeout), read=timeout),
                retries=False,
                redirect=False,
                assert_same_host=False,
                preload_content=False,
            )

        attempt = begin_attempt(timeout)
        return StreamingResponse(as_part_of(attempt, start), attempt)

    def close(self) -> None:
        """Close the idle connections. The next call opens new ones."""
        pools, self._pools = self._pools, {}
        for pool in pools.values():
            pool.close()

    def _pool_for(self, origin: str) -> Any:
        if origin not in self._pools:
            # Plain HTTP is on the operator's own network, and must not leave it by a proxy.
            is_tls = origin.startswith("https://")
            proxies = requests.utils.get_environ_proxies(origin) if is_tls else {}
            if (requests.utils.select_proxy(origin, proxies) or "").lower().startswith("socks"):
                raise CallError(SOCKS_ADVICE, was_sent=False)
            adapter, request = (
                HTTPAdapter(pool_maxsize=IDLE_CONNECTIONS),
                requests.PreparedRequest(),
            )
            request.url = origin
            pool: Any = adapter.get_connection_with_tls_context(request, self._trust, proxies)
            adapter.cert_verify(pool, origin, self._trust, None)  # type: ignore[no-untyped-call]
            pool.ConnectionCls = DeadlineTlsConnection if is_tls else DeadlineConnection
            self._pools[origin] = pool
        return self._pools[origin]
