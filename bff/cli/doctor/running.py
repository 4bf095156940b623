"""The checks of `bff doctor --gateway`, which call a running gateway as a visitor would."""

from collections.abc import Iterator

from bff.cli.doctor import proxy
from bff.cli.doctor.addresses import check_addresses
from bff.cli.doctor.prober import Prober, lacked_proxy_secret, report_in
from bff.cli.doctor.sign_route import check_sign_route
from bff.configuration import Configuration
from bff.finding import Finding, failure, warning
from bff.gate.doctor_probe import HEADER, TOKEN_SECONDS, ProbeReport
from bff.settings.gate import GateSettings
from bff.settings.parsers import secure_url
from bff.upstream.http import CallError
from bff.url import hostname_of

FIX_TLS = "Check its certificate. For a private authority, set REQUESTS_CA_BUNDLE."


def check_gateway(configuration: Configuration, url: str) -> Iterator[Finding]:
    settings = configuration.settings.gate
    try:
        base = secure_url()(url).rstrip("/").removesuffix("/api/sign")
    except ValueError as error:
        yield failure(f"--gateway {error}.")
        return
    prober = Prober(settings, base)
    try:
        reply = prober.send()
    except CallError as error:
        fix = FIX_TLS if "SSL" in str(error) else "Start the gateway, or correct the URL."
        yield failure(f"The gateway at {base} cannot be reached: {error}.", fix)
        return
    if lacked_proxy_secret(reply):
        yield proxy.check_refused(settings, prober)
        return

    signing = check_sign_route(configuration, base) if configuration.signer else None
    if signing:
        yield signing
    if seen := report_in(reply):
        yield from proxy.check_admitted(settings, prober, seen)
        yield from check_addresses(settings, prober, seen)
    elif not (signing and signing.level == "FAIL"):  # which has the same cause
        yield warning(
            f"Addresses were not tried, because GET /api/usage answered {reply.status} and did "
            "not recognise the doctor.",
            f"The proxy must pass on that route and the {HEADER} header. The gateway must have "
            f"this SECRET_KEY, and a clock within {TOKEN_SECONDS} s of this machine's.",
        )
    if settings.guests == "challenge":
        yield from _check_hostname(settings, prober.hostname, seen)


def _check_hostname(
    settings: GateSettings, page: str, seen: ProbeReport | None
) -> Iterator[Finding]:
    """Check that a guest on `page` can pass the challenge, which the doctor itself skips."""
    listed = settings.turnstile and settings.turnstile.hostnames
    other_pages = set(map(hostname_of, settings.allowed_origins))
    if listed and not listed & {page, *other_pages}:
        yield warning(
            f"No guest on {page} can pass the challenge.", "Add it to TURNSTILE_HOSTNAMES."
        )
    elif not listed and seen and page not in {seen.hostname, *other_pages}:
        yield failure(
            f"No guest on {page} can pass the challenge, because the proxy changes the Host "
            f"header to {seen.hostname}.",
            f"Set TURNSTILE_HOSTNAMES={page}.",
        )
