"""The gateway's HTTP client: pooled, with no cookies, no redirects and no resending."""

import logging
import os
import re
import string
from collections.abc import Mapping
from http.cookiejar import DefaultCookiePolicy
from typing import Any
from urllib.parse import quote, urlsplit

import requests
from requests.adapters import HTTPAdapter
from requests.structures import CaseInsensitiveDict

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

_CONTROL = re.compile(r"[\x00-\x08\x0a-\x1f\x7f]")
_SAFE_IN_TARGET = "".join(set(string.punctuation) - set('"#<>[\\]^`{|}'))


def _is_not_about_our_call(record: logging.LogRecord) -> bool:
    return current_attempt.get(None) is None


# urllib3 logs headers that it cannot parse, which may echo a key. The host's calls still log.
for _name in ("urllib3.connectionpool", "urllib3.connection"):
    logging.getLogger(_name).addFilter(_is_not_about_our_call)


class HttpClient:
    """Sends each request at most once, through `requests`, within one deadline for the call."""

    def __init__(self) -> None:
        self._trust: bool | str = os.environ.get("REQUESTS_CA_BUNDLE") or True
        self._sessions: dict[str, _Session] = {}  # by origin, of which the settings name only a few

    def send(
        self,
        method: str,
        url: str,
        *,
        timeout: float,
        body: bytes | None = None,
        headers: Mapping[str, str] | None = None,
        max_bytes: int = SMALL_REPLY_BYTES,
        secret_path: bool = False,
    ) -> Reply:
        """Send a request as `open` does, and read its whole reply. Raises `CallError`."""
        return self.open(
            method, url, timeout=timeout, body=body, headers=headers, secret_path=secret_path
        ).read(max_bytes)

    def open(
        self,
        method: str,
        url: str,
        *,
        timeout: float,
        body: bytes | None = None,
        headers: Mapping[str, str] | None = None,
        secret_path: bool = False,
    ) -> StreamingResponse:
        """Send a request, and return once the reply's headers have come. Raises `CallError`.

        `body` is JSON, unless `headers` give another `Content-Type`.

        Tracers record the URL that `requests`, urllib3 and `http.client` are given, and a query
        may hold a signature. So the libraries get the URL without it, and the connection adds it
        as it writes. `secret_path` hides the path too, for a URL such as a webhook's.
        """
        attempt = begin_attempt(timeout)

        def start() -> Any:
            scheme, authority, path, query, _ = urlsplit(url)
            origin = f"{scheme}://{authority.rpartition('@')[2]}"
            path, hidden = ("/", path[1:]) if secret_path else (path or "/", "")
            if hidden := f"{hidden}?{query}" if query else hidden:
                attempt.hidden_target = quote(hidden, _SAFE_IN_TARGET).encode()
            session = self._session_for(origin)
            return session.send(
                _prepared(method, origin + path, body, headers or {}),
                timeout=(min(CONNECT_SECONDS, timeout), timeout),
                proxies=session.proxies,
                verify=self._trust,
                allow_redirects=False,
                stream=True,
            ).raw

        return StreamingResponse(as_part_of(attempt, start), attempt)

    def close(self) -> None:
        """Close the idle connections. The next call opens new ones."""
        sessions, self._sessions = self._sessions, {}
        for session in sessions.values():
            session.close()

    def _session_for(self, origin: str) -> "_Session":
        return self._sessions.get(origin) or self._sessions.setdefault(origin, _Session(origin))


def _prepared(
    method: str, url: str, body: bytes | None, headers: Mapping[str, str]
) -> requests.PreparedRequest:
    """A request with nothing added: `Session.prepare_request` would read `.netrc` and cookies."""
    if _CONTROL.search("".join([*headers, *headers.values()])):
        # The library's own error would quote the value.
        raise CallError("a header has a control character", was_sent=False)
    fields = dict(HEADERS)
    if body is not None:
        fields |= {"Content-Type": "application/json", "Content-Length": str(len(body))}
    request = requests.PreparedRequest()
    request.method, request.url, request.body = method, url, body
    request.headers = CaseInsensitiveDict({**fields, **headers})
    return request


class _Session(requests.Session):
    """The connections to one origin. It keeps no cookie and sees no redirect."""

    def __init__(self, origin: str) -> None:
        super().__init__()
        self.cookies.set_policy(DefaultCookiePolicy(allowed_domains=()))
        # Plain HTTP is on the operator's own network, and must not leave it by a proxy.
        if origin.startswith("https://"):
            proxy = requests.utils.select_proxy(origin, requests.utils.get_environ_proxies(origin))
            if proxy and proxy.lower().startswith("socks"):
                raise CallError(SOCKS_ADVICE, was_sent=False)
            self.proxies = {"https": proxy} if proxy else {}
        self.mount(origin, _Adapter(pool_maxsize=IDLE_CONNECTIONS))

    def get_redirect_target(self, resp: requests.Response) -> None:
        """Even with redirects off, `requests` would read a redirect's body, however large."""


class _Adapter(HTTPAdapter):
    """An adapter for one origin, whose pool makes our connections."""

    _pool: Any = None

    def get_connection_with_tls_context(self, *args: Any, **kwargs: Any) -> Any:
        if self._pool is None:
            pool: Any = super().get_connection_with_tls_context(*args, **kwargs)
            is_tls = pool.scheme == "https"
            pool.ConnectionCls = DeadlineTlsConnection if is_tls else DeadlineConnection
            self._pool = pool
        return self._pool

    def build_response(self, req: requests.PreparedRequest, resp: Any) -> requests.Response:
        """Leave out the cookies, the charset and the copy of the headers, which nothing reads."""
        response = requests.Response()
        response.request, response.url, response.raw = req, req.url or "", resp
        response.status_code, response.reason = resp.status, resp.reason
        response.headers = resp.headers
        return response

    def close(self) -> None:
        super().close()
        if self._pool:
            self._pool.close()  # the pool manager leaves that to the garbage collector
