"""Finds out by trying what a running gateway takes for a visitor's address."""

import os
from collections.abc import Iterator, Mapping
from contextlib import suppress
from ipaddress import ip_address
from typing import Any

import requests
from requests.adapters import HTTPAdapter

from bff.context import parse_address
from bff.finding import Finding, failure, ok, warning
from bff.gate.doctor_probe import HEADER, Sighting, doctors_pass
from bff.settings.gate import GateSettings
from bff.upstream.http import CallError, HttpClient
from bff.url import hostname_of, is_loopback

SECONDS = 15
CLAIMED = "198.51.100.77"  # kept for documentation, so it is nobody's
SECOND_VISITOR = "127.0.0.2"
MOST_PROXIES = 16
FIX_CHOSEN = (
    "Set BFF_TRUSTED_PROXIES to the number of proxies that add to X-Forwarded-For, and "
    "BFF_CLIENT_ADDRESS_HEADER only to a header that yours overwrites. A Next.js rewrite does "
    "neither: put nginx in front of it. If visitors cannot reach this URL, try the public one."
)
FIX_SHARED = (
    "Set BFF_TRUSTED_PROXIES to the number of proxies that add to X-Forwarded-For, or set "
    "BFF_CLIENT_ADDRESS_HEADER. A Next.js rewrite adds nothing: put nginx in front of it."
)


class Prober:
    def __init__(self, settings: GateSettings, base: str) -> None:
        self.hostname = hostname_of(base)
        self._url = f"{base}/api/usage"
        self._pass = {HEADER: doctors_pass(settings.secret_keys)}
        self._http = HttpClient()

    def look(self, headers: Mapping[str, str] | None = None) -> Sighting | None:
        """How the gateway sees a request with these headers, if it says."""
        with suppress(CallError, TypeError):
            sent = {**self._pass, **(headers or {})}
            return Sighting(
                **self._http.send("GET", self._url, headers=sent, timeout=SECONDS).json()
            )
        return None

    def look_as_second_visitor(self) -> Sighting | None:
        """Possible only on loopback, and where all of 127.0.0.0/8 is this machine's."""
        if not is_loopback(self.hostname):
            return None
        with suppress(OSError, ValueError, TypeError), requests.Session() as session:
            session.trust_env = False
            session.verify = os.environ.get("REQUESTS_CA_BUNDLE") or True
            session.mount(self._url, _FromSecondAddress())
            reply = session.get(
                self._url, headers=self._pass, timeout=SECONDS, allow_redirects=False
            )
            return Sighting(**reply.json())
        return None


class _FromSecondAddress(HTTPAdapter):
    def init_poolmanager(self, *args: Any, **kwargs: Any) -> None:
        super().init_poolmanager(*args, source_address=(SECOND_VISITOR, 0), **kwargs)


def check_addresses(settings: GateSettings, prober: Prober, seen: Sighting) -> Iterator[Finding]:
    # With no guests, an address bounds only the calls to the shop's session.
    report = warning if settings.guests == "closed" else failure
    if header := _believed_header(prober, seen):
        yield report(
            f"A visitor can choose its address, and so escape its limits, by sending {header}.",
            FIX_CHOSEN,
        )
    is_shared = _is_shared(seen, prober.look_as_second_visitor(), prober.hostname)
    if is_shared:
        yield report(
            f"All guests share one address, the proxy's ({seen.address}), and so its limits.",
            FIX_SHARED,
        )
    elif is_shared is None:
        yield warning(
            f"The gateway takes this machine for {seen.address}, a private address.",
            f"If that is a proxy's, all guests share it. {FIX_SHARED}",
        )
    elif not header:
        yield ok(f"The gateway takes this machine for {seen.address}, whatever it claims to be.")


def _believed_header(prober: Prober, seen: Sighting) -> str | None:
    """Each is tried alone, since a platform may refuse a request that carries its own header."""
    claims = {"X-Forwarded-For": ", ".join([CLAIMED] * MOST_PROXIES), "X-Real-IP": CLAIMED}
    if seen.address_header:
        claims.setdefault(seen.address_header, CLAIMED)
    # WSGI spells dashes and underscores alike, and not every server drops the second kind.
    claims |= {name.replace("-", "_"): value for name, value in claims.items()}
    for name, value in claims.items():
        if (fooled := prober.look({name: value})) and fooled.address == CLAIMED:
            return name
    return None


def _is_shared(seen: Sighting, second: Sighting | None, hostname: str) -> bool | None:
    """Two visitors settle it. With only one, the headers that reached the gateway must."""
    if seen.address is None:
        return True
    if second:
        return second.address == seen.address
    # We sent no X-Forwarded-For, so its first entry is what the outermost proxy saw.
    if outermost := parse_address(seen.forwarded_for.partition(",")[0]):
        if outermost.ip == seen.address:
            return False
        if seen.is_peer or not seen.address_header:
            return True
    elif seen.is_peer and (seen.is_proxied or seen.hostname != hostname):
        return True
    address = ip_address(seen.address)
    if address.is_loopback:
        return not is_loopback(hostname)
    return False if address.is_global else None
