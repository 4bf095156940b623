"""`RequestContext`: one request's id, client address and caller."""

import hmac
import ipaddress
import random
import re
from collections.abc import Mapping
from functools import cached_property, lru_cache
from typing import NamedTuple

from flask import Request

from bff.caller import Caller
from bff.errors import Refusal
from bff.settings.gate import GateSettings
from bff.url import hostname_of

PROXY_SECRET_HEADER = "BFF-Proxy-Secret"
CLIENT_ADDRESS_HEADER = "BFF-Client-Address"
IPV6_PREFIX = 56  # what one household or customer is commonly given
_NAT64 = ipaddress.ip_network("64:ff9b::/96")
_WITH_PORT = re.compile(r"\[(.*)\](?::[0-9]+)?|([^:]*):[0-9]+")


class Address(NamedTuple):
    """A client's IP address."""

    ip: str | None
    group: str  # the key for limits and budgets: an IPv4 address, or an IPv6 /56


UNKNOWN = Address(None, "unknown")


def parse_address(text: str) -> Address | None:
    """Parse an IP address in any usual spelling, with or without a port."""
    return _parse(text.strip()) if len(text) <= 100 else None


@lru_cache(maxsize=4096)
def _parse(text: str) -> Address | None:
    if match := _WITH_PORT.fullmatch(text):
        text = match[1] or match[2] or ""
    if re.fullmatch("[0-9a-fA-FxX.]+", text):
        text = hostname_of(f"http://{text}")  # reads IPv4 in hex, octal or as one number
    try:
        ip = ipaddress.ip_address(text.partition("%")[0])
    except ValueError:
        return None
    if isinstance(ip, ipaddress.IPv6Address):
        translated = ipaddress.IPv4Address(ip.packed[-4:]) if ip in _NAT64 else None
        ipv4 = ip.ipv4_mapped or ip.sixtofour or translated
        if ipv4 is None:
            return Address(str(ip), str(ipaddress.ip_network((ip, IPV6_PREFIX), strict=False)))
        ip = ipv4
    return Address(str(ip), str(ip))


REQUEST_ID = re.compile(r"[\w.-]{8,64}", re.ASCII)

# A request's id is no secret, and asking the kernel for each would release the GIL.
_ids = random.Random()


def reseed_request_ids() -> None:
    """Give a forked process request ids of its own."""
    _ids.seed()


def environ_key(header: str) -> str:
    """Return the key under which WSGI keeps a request header."""
    return f"HTTP_{header.upper().replace('-', '_')}"


def _is_secret(environ: Mapping[str, str], secret: str) -> bool:
    offered = environ.get(environ_key(PROXY_SECRET_HEADER), "").strip()
    return offered.isascii() and hmac.compare_digest(offered, secret)


class RequestContext:
    """The state of one request, which the gate, the route and the pipeline share."""

    caller: Caller | None = None
    admitted_by = "none"  # the label of the check that admitted the caller
    cookie: str | None = None  # a Set-Cookie header for the reply
    deferred_refusal: Refusal | None = None  # raised if no later check admits the caller
    ignored_sign_in: str | None = None  # why a sign-in that was sent did not count, for the log
    subpath = ""  # the rest of the path, on a route whose path ends in "/"

    def __init__(self, request: Request, route: str, settings: GateSettings) -> None:
        trusted_proxies = settings.trusted_proxies
        self.request = request
        self.environ = request.environ
        self.route = route
        # SDKs call these routes, so a bearer token may be a dummy key or a BFF-Token.
        self.is_proxied_api = route.startswith("proxy/")
        secret = settings.proxy_secret
        self.has_proxy_secret = secret is not None and _is_secret(self.environ, secret)
        self._trusted_proxies = trusted_proxies
        self._address_header = settings.address_header
        given = self.environ.get("HTTP_X_REQUEST_ID", "") if trusted_proxies else ""
        is_usable = given and REQUEST_ID.fullmatch(given)
        self.id: str = given if is_usable else _ids.randbytes(12).hex()

    @cached_property
    def address(self) -> Address:
        """The client's address. Entries that a client could have written are never read."""
        if address := self.stated_address:
            return address
        if self._address_header and (address := self._address_in(self._address_header)):
            return address
        entries = self._forwarded("HTTP_X_FORWARDED_FOR")
        has_passed_all = entries and len(entries) == self._trusted_proxies
        forwarded = parse_address(entries[0]) if has_passed_all else None
        return forwarded or self.peer

    @property
    def stated_address(self) -> Address | None:
        """The address in BFF-Client-Address, which counts only beside the proxy's secret."""
        return self._address_in(CLIENT_ADDRESS_HEADER) if self.has_proxy_secret else None

    @property
    def peer(self) -> Address:
        """The other end of the connection."""
        return parse_address(self.environ.get("REMOTE_ADDR") or "") or UNKNOWN

    @property
    def guest_address(self) -> str | None:
        """The address that limits and budgets also apply to. Only guests have one."""
        return self.address.group if self.caller and self.caller.is_guest else None

    @cached_property
    def host(self) -> str:
        """The host and port that the browser asked for."""
        # Proxies often replace this header rather than add to it, so there may be fewer entries.
        entries = self._forwarded("HTTP_X_FORWARDED_HOST")
        host: str = entries[0] if entries else self.environ.get("HTTP_HOST", "")
        return host.strip().lower()

    @property
    def hostname(self) -> str:
        return hostname_of(f"http://{self.host}")

    @property
    def origin(self) -> str | None:
        return self.environ.get("HTTP_ORIGIN")

    @property
    def log_fields(self) -> dict[str, object]:
        caller = self.caller.id if self.caller else None
        fields: dict[str, object] = {"request_id": self.id, "route": self.route, "caller": caller}
        return fields | {"address": address} if (address := self.guest_address) else fields

    def cookies(self, name: str) -> list[str]:
        """The values sent under `name`. A stale or planted one may come before the good one."""
        header: str = self.environ.get("HTTP_COOKIE", "")
        if name not in header:
            return []
        pairs = (pair.strip().partition("=") for pair in header.split(";"))
        return [value.strip('"') for key, _, value in pairs if key == name][:4]

    def _address_in(self, header: str) -> Address | None:
        # The last entry, in case a proxy adds to the client's header and does not replace it.
        return parse_address(self.environ.get(environ_key(header), "").rpartition(",")[2])

    def _forwarded(self, key: str) -> list[str]:
        """The entries that our own proxies added, outermost first."""
        header: str = self.environ.get(key, "") if self._trusted_proxies else ""
        return header.rsplit(",", self._trusted_proxies)[-self._trusted_proxies :] if header else []
