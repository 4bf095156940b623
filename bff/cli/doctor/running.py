"""What only a running gateway can tell, asked through whatever stands in front of it."""

from collections.abc import Iterator

from bff.cli.doctor.addresses import Prober, check_addresses
from bff.cli.doctor.sign_route import check_sign_route
from bff.configuration import Configuration
from bff.finding import Finding, failure, warning
from bff.gate.doctor_probe import HEADER, PASS_SECONDS, Sighting
from bff.settings.gate import GateSettings
from bff.settings.parsers import secure_url
from bff.url import hostname_of


def check_gateway(configuration: Configuration, url: str) -> Iterator[Finding]:
    settings = configuration.settings.gate
    try:
        base = secure_url()(url).rstrip("/").removesuffix("/api/sign")
    except ValueError as error:
        yield failure(f"--gateway {error}.")
        return
    signing = check_sign_route(configuration, base)
    yield signing
    prober = Prober(settings, base)
    if seen := prober.look():
        yield from check_addresses(settings, prober, seen)
    elif signing.level != "FAIL":  # which has the same cause
        yield warning(
            "Addresses were not tried: GET /api/usage did not know the doctor.",
            f"The proxy must pass that route and {HEADER} on, and the gateway must have this "
            f"SECRET_KEY and a clock within {PASS_SECONDS} s of this one.",
        )
    if settings.guests == "challenge":
        yield from _check_hostname(settings, prober.hostname, seen)


def _check_hostname(settings: GateSettings, page: str, seen: Sighting | None) -> Iterator[Finding]:
    """Our request came with a cookie. A real guest has to earn one on an expected host."""
    listed = settings.turnstile and settings.turnstile.hostnames
    other_pages = set(map(hostname_of, settings.allowed_origins))
    if listed and not listed & {page, *other_pages}:
        yield warning(
            f"No guest on {page} can pass the challenge.", "Add it to TURNSTILE_HOSTNAMES."
        )
    elif not listed and seen and page not in {seen.hostname, *other_pages}:
        yield failure(
            f"No guest on {page} can pass the challenge: Host arrives as {seen.hostname}.",
            f"Set TURNSTILE_HOSTNAMES={page}.",
        )
