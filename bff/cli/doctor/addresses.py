"""Tests which address a running gateway takes for the visitor's, and whether it can be forged."""

from collections.abc import Iterator
from ipaddress import ip_address

from bff.cli.doctor.prober import Prober
from bff.context import CLIENT_ADDRESS_HEADER, parse_address
from bff.finding import Finding, failure, ok, warning
from bff.gate.doctor_probe import ProbeReport
from bff.settings.gate import GateSettings
from bff.url import is_loopback

FORGED = "198.51.100.77"  # reserved for documentation, so it is nobody's
MOST_PROXIES = 16
FIX_CHOSEN = (
    "Set BFF_TRUSTED_PROXIES to the number of proxies that add to X-Forwarded-For, and set "
    "BFF_CLIENT_ADDRESS_HEADER only to a header that your proxy overwrites. Behind Next.js or a "
    "CDN, set BFF_PROXY_SECRET and have the proxy overwrite BFF-Client-Address, as gatewayProxy() "
    "does. If visitors cannot reach this URL, try the public one."
)
FIX_SHARED = (
    "Set BFF_TRUSTED_PROXIES to the number of proxies that add to X-Forwarded-For, or set "
    "BFF_CLIENT_ADDRESS_HEADER. A Next.js rewrite adds no address: use gatewayProxy() with "
    "BFF_PROXY_SECRET, or put nginx in front."
)


def check_addresses(settings: GateSettings, prober: Prober, seen: ProbeReport) -> Iterator[Finding]:
    # With no guests, an address limits only the calls to BFF_SESSION_URL.
    report = warning if settings.guests == "closed" else failure
    if header := _believed_header(prober, seen):
        yield report(
            f"A visitor can choose its address, and so escape its limits, by sending {header}.",
            FIX_CHOSEN,
        )
    is_shared = _is_shared(seen, prober.probe_as_second_visitor(), prober.hostname)
    if is_shared:
        yield report(
            f"All guests share one address, the proxy's ({seen.address}), and so its limits.",
            FIX_SHARED,
        )
    elif is_shared is None:
        yield warning(
            f"The gateway sees this machine as {seen.address}, which is a private address.",
            f"If that address is a proxy's, all guests share it. {FIX_SHARED}",
        )
    elif not header:
        yield ok(f"The gateway sees this machine as {seen.address}, whatever it claims to be.")


def _believed_header(prober: Prober, seen: ProbeReport) -> str | None:
    """Find a header with which a visitor can forge its address.

    Each is tried alone, since a platform may refuse a request that carries its own header.
    """
    claims = {"X-Forwarded-For": ", ".join([FORGED] * MOST_PROXIES), "X-Real-IP": FORGED}
    claims[CLIENT_ADDRESS_HEADER] = FORGED
    if seen.address_header:
        claims.setdefault(seen.address_header, FORGED)
    # WSGI spells dashes and underscores alike, and not every server drops the second kind.
    claims |= {name.replace("-", "_"): value for name, value in claims.items()}
    for name, value in claims.items():
        if (fooled := prober.probe({name: value})) and fooled.address == FORGED:
            return name
    return None


def _is_shared(seen: ProbeReport, second: ProbeReport | None, hostname: str) -> bool | None:
    """Whether all visitors get the proxy's address, or None if that cannot be told.

    Two visitors settle it. With only one, the headers that reached the gateway are the evidence.
    """
    if seen.address is None:
        return True
    if second:
        return second.address == seen.address
    if seen.address_header == CLIENT_ADDRESS_HEADER:  # X-Forwarded-For may start at the proxy
        return False if ip_address(seen.address).is_global or is_loopback(hostname) else None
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
