"""What the settings tell of who will be admitted."""

from collections.abc import Iterator

from bff.finding import Finding, ok, warning
from bff.gate.shop_session import ANSWER_SECONDS
from bff.settings.gate import GateSettings


def check_gate(gate: GateSettings) -> Iterator[Finding]:
    yield _check_guests(gate)
    if jwt := gate.jwt:
        audience = f", whose {jwt.audience_claim} is in JWT_AUDIENCE," if jwt.audience else ""
        yield ok(f"A JWT{audience} signs a user in, with the tier in {jwt.tier_claim}.")
    if shop := gate.shop_session:
        yield ok(
            f"The shop is asked about {', '.join(shop.cookies)}, and its {shop.id_path} "
            f"signs a user in. A sign-out counts within {ANSWER_SECONDS} s."
        )
    if gate.address_header:
        yield ok(f"Addresses are read from {gate.address_header}. --gateway tries to forge it.")


def _check_guests(gate: GateSettings) -> Finding:
    if gate.guests == "closed":
        return warning(
            "Guests are closed: until they sign in, images in a grid or after a scroll break.",
            "Set TURNSTILE_SITE_KEY and TURNSTILE_SECRET_KEY, unless the shop is for members only.",
        )
    if gate.guests == "open":
        return warning(
            "BFF_GUESTS is open: any script can get signatures, up to its address's limit.",
            "Set the Turnstile keys and remove BFF_GUESTS.",
        )
    if gate.turnstile and gate.turnstile.hostnames is None:
        return warning(
            "Turnstile's hostname is checked against the Host header, which a client chooses.",
            "Set TURNSTILE_HOSTNAMES to the shop's host names.",
        )
    return ok("Guests are challenged, on the listed hostnames only.")
