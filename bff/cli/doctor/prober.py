"""Asks a running gateway how a request looked when it arrived."""

import os
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import requests
from requests.adapters import HTTPAdapter

from bff.context import PROXY_SECRET_HEADER
from bff.gate.doctor_probe import HEADER, ProbeReport, probe_token
from bff.settings.gate import GateSettings
from bff.upstream.http import CallError, HttpClient
from bff.upstream.reply import Reply
from bff.url import hostname_of, is_loopback

SECONDS = 15
SECOND_VISITOR = "127.0.0.2"
PATH = "/api/usage"


class Prober:
    """Sends the doctor's signed requests to the gateway at `base`."""

    def __init__(self, settings: GateSettings, base: str) -> None:
        self.base = base
        self.hostname = hostname_of(base)
        self._url = base + PATH
        self._token = {HEADER: probe_token(settings.secret_keys)}
        self._http = HttpClient()

    def send(self, headers: Mapping[str, str] | None = None) -> Reply:
        """Send one request. Raises `CallError`."""
        sent = {**self._token, **(headers or {})}
        return self._http.send("GET", self._url, headers=sent, timeout=SECONDS)

    def probe(self, headers: Mapping[str, str] | None = None) -> ProbeReport | None:
        """Return the gateway's report on a request with these headers, if it gives one."""
        with suppress(CallError):
            return report_in(self.send(headers))
        return None

    def probe_as_second_visitor(self) -> ProbeReport | None:
        """Probe from another address. That needs loopback, with all of 127.0.0.0/8 local."""
        if not is_loopback(self.hostname):
            return None
        with suppress(OSError, ValueError, TypeError), requests.Session() as session:
            session.trust_env = False
            session.verify = os.environ.get("REQUESTS_CA_BUNDLE") or True
            session.mount(self._url, _FromSecondAddress())
            reply = session.get(
                self._url, headers=self._token, timeout=SECONDS, allow_redirects=False
            )
            return ProbeReport(**reply.json())
        return None


def report_in(reply: Reply) -> ProbeReport | None:
    with suppress(TypeError):
        return ProbeReport(**reply.json())
    return None


def lacked_proxy_secret(reply: Reply) -> bool:
    """Whether the gateway refused the request for want of BFF_PROXY_SECRET."""
    return reply.status == 403 and PROXY_SECRET_HEADER in str(reply.json().get("message"))


class _FromSecondAddress(HTTPAdapter):
    def init_poolmanager(self, *args: Any, **kwargs: Any) -> None:
        super().init_poolmanager(*args, source_address=(SECOND_VISITOR, 0), **kwargs)
