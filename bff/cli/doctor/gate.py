"""Reports who the gate will admit, from the settings alone."""

from collections.abc import Iterator
from urllib.parse import urlsplit

from bff.configuration import Configuration
from bff.finding import Finding, ok, warning
from bff.gate.shop_session import ANSWER_SECONDS
from bff.settings.gate import GateSettings, ShopSessionSettings
from bff.vendors.ai import ApisVendor

ADMIT_GUESTS = "To admit guests, set TURNSTILE_SITE_KEY and TURNSTILE_SECRET_KEY."


def check_gate(configuration: Configuration) -> Iterator[Finding]:
    gate = configuration.settings.gate
    yield _check_guests(gate, signs_images=bool(configuration.signer))
    if jwt := gate.jwt:
        audience = f" whose {jwt.audience_claim} claim is in JWT_AUDIENCE" if jwt.audience else ""
        yield ok(f"A JWT{audience} signs a user in. Its {jwt.tier_claim} claim gives the tier.")
    if gate.shop_session:
        yield from _check_shop_session(gate.shop_session)
    if gate.proxy_secret:
        yield ok("Only requests that carry BFF_PROXY_SECRET are served, apart from the probes.")
    if gate.address_header:
        yield ok(
            f"Visitors' addresses are read from {gate.address_header}. "
            "Add --gateway to check that a visitor cannot forge it."
        )
    yield from _check_server_only(configuration.vendor(ApisVendor))


def _check_guests(gate: GateSettings, *, signs_images: bool) -> Finding:
    if gate.guests == "closed":
        if signs_images:
            return warning(
                "Guests are refused, so images in a grid stay broken until a visitor signs in.",
                f"{ADMIT_GUESTS} A shop for members only needs no change.",
            )
        if gate.jwt or gate.shop_session:
            return ok(f"Only signed-in users are admitted. {ADMIT_GUESTS}")
        return warning(
            "Only users who are signed in to a Flask app are admitted.",
            f"{ADMIT_GUESTS} For the users of another kind of app, set BFF_SESSION_URL or "
            "JWT_SECRET.",
        )
    if gate.guests == "open":
        effect = (
            "any script can get signatures, up to the limit for its address"
            if signs_images
            else "guests are not challenged, and cannot make paid calls"
        )
        return warning(
            f"BFF_GUESTS is open, so {effect}.",
            "Set TURNSTILE_SITE_KEY and TURNSTILE_SECRET_KEY, and remove BFF_GUESTS.",
        )
    if gate.turnstile and gate.turnstile.hostnames is None:
        return warning(
            "A challenge that was solved on another site can pass, because its host name is "
            "compared with the Host header, which the client chooses.",
            "Set TURNSTILE_HOSTNAMES to the shop's host names.",
        )
    return ok("Guests must pass a Turnstile challenge on one of TURNSTILE_HOSTNAMES.")


def _check_shop_session(shop: ShopSessionSettings) -> Iterator[Finding]:
    yield ok(
        f"The cookie {' or '.join(shop.cookies)} signs a user in, if BFF_SESSION_URL answers it "
        f"with {shop.id_path}. A sign-out takes effect within {ANSWER_SECONDS} s."
    )
    url = urlsplit(shop.url)
    if url.path.endswith("/get-session") and "disableRefresh=true" not in url.query:
        yield warning(
            "Better Auth renews a session when the gateway asks about it. The browser never gets "
            "the new cookie, so users are signed out early.",
            "Add ?disableRefresh=true to BFF_SESSION_URL.",
        )


def _check_server_only(apis: ApisVendor) -> Iterator[Finding]:
    if not any(api.policy.delegates for api in apis.providers):
        for api in apis.providers:
            if api.server_only:
                yield warning(
                    f"No one can call [{api.name}]. It is server_only, so it needs a BFF-Token, "
                    "and no table hands one out.",
                    "Add delegate = true to the http table of the shop's own route.",
                )
