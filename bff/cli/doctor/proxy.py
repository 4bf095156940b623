"""Checks that a running gateway can be reached through its proxy, and in no other way."""

from collections.abc import Iterator
from urllib.parse import urlsplit

from bff.cli.doctor.prober import PATH, Prober
from bff.context import PROXY_SECRET_HEADER
from bff.finding import Finding, failure, ok, warning
from bff.gate.doctor_probe import ProbeReport
from bff.settings.gate import GateSettings
from bff.url import hostname_of, is_loopback

SEND_THE_SECRET = (
    f"Have the proxy send the same secret in {PROXY_SECRET_HEADER}. In Next.js, gatewayProxy() "
    "does that."
)


def check_admitted(settings: GateSettings, prober: Prober, seen: ProbeReport) -> Iterator[Finding]:
    """Judge a gateway that answered a request to which the doctor added no secret."""
    if seen.has_proxy_secret:
        yield ok("The proxy sends BFF_PROXY_SECRET, and the gateway refuses requests without it.")
    elif settings.proxy_secret:
        yield failure(
            "The running gateway does not ask for BFF_PROXY_SECRET, so it can be reached without "
            "passing its proxy.",
            f"Give the gateway that setting and restart it. {SEND_THE_SECRET}",
        )
    elif direct := _direct_address(settings, prober, seen):
        yield warning(
            f"The gateway also answers at {direct}, without passing its proxy. A visitor who can "
            "reach that address avoids the proxy's checks, and may choose its own IP address.",
            f"Set BFF_PROXY_SECRET, unless only the proxy can reach it. {SEND_THE_SECRET}",
        )


def check_refused(settings: GateSettings, prober: Prober) -> Finding:
    """Judge a refusal for want of the secret. It is right at the gateway's own address only."""
    secret = settings.proxy_secret
    seen = prober.probe({PROXY_SECRET_HEADER: secret}) if secret else None
    if seen is None:
        return failure(
            f"The gateway refuses requests to {prober.base}, because their {PROXY_SECRET_HEADER} "
            "is missing or wrong.",
            "Give the gateway, its proxy and these settings the same BFF_PROXY_SECRET and "
            "SECRET_KEY, and give --gateway the shop's URL."
            if secret
            else "Set BFF_PROXY_SECRET here as it is on the gateway and its proxy, and give "
            "--gateway the shop's URL.",
        )
    if _was_forwarded(prober, seen) or _is_shops_site(settings, prober.hostname):
        return failure(
            f"The gateway refuses every visitor of {prober.base}, because the proxy does not send "
            "BFF_PROXY_SECRET.",
            SEND_THE_SECRET,
        )
    return ok(
        f"The gateway refuses direct requests to {prober.base}, as BFF_PROXY_SECRET asks. "
        "To check the way that visitors take, give --gateway the shop's URL."
    )


def _direct_address(settings: GateSettings, prober: Prober, seen: ProbeReport) -> str | None:
    """Try the address by which the proxy called the gateway, and return it if that answers."""
    if not _was_forwarded(prober, seen):
        return None
    place = seen.called_as.removesuffix(PATH)
    is_local = is_loopback(hostname_of(f"http://{place}"))
    if is_local and not is_loopback(prober.hostname):
        return None  # that is the server's loopback, which no visitor can reach
    for base in (f"https://{place}", f"http://{place}")[is_local:]:
        if hostname_of(base) and Prober(settings, base).probe():
            return base
    return None


def _was_forwarded(prober: Prober, seen: ProbeReport) -> bool:
    """Whether a proxy called the gateway by another host or port than the doctor used."""
    asked, called = urlsplit(prober.base), seen.called_as.partition("/")[0].lower()
    return called not in ("", asked.netloc, asked.netloc.rpartition(":")[0])


def _is_shops_site(settings: GateSettings, hostname: str) -> bool:
    listed = (settings.turnstile and settings.turnstile.hostnames) or ()
    return hostname in listed and not is_loopback(hostname)
