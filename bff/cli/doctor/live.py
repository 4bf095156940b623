"""The checks of `bff doctor --live`, which call outside services. No call is billed."""

import logging
from collections.abc import Iterator

from bff.admin.reports.text import counted
from bff.configuration import Configuration
from bff.finding import Finding, failure, ok
from bff.gate.jwks import KeySet, KeysUnavailableError
from bff.gate.shop_session import ShopError, caller_from_session, fetch_session
from bff.gate.turnstile import TurnstileVerifier, VerifierError
from bff.lifecycle import Lifecycle
from bff.log import logger
from bff.settings.gate import ShopSessionSettings, TurnstileSettings
from bff.upstream.http import HttpClient

DUMMY_TOKEN = "XXXX.DUMMY.TOKEN.XXXX"


def check_vendors(configuration: Configuration, url: str | None) -> Iterator[Finding]:
    logger.setLevel(logging.CRITICAL)  # the findings say what the log would
    http, gate = HttpClient(), configuration.settings.gate
    for vendor in configuration.vendors:
        yield from vendor.check_live(http, url)
    if gate.turnstile:
        yield _check_turnstile(gate.turnstile, http)
    if gate.shop_session:
        yield _check_shop_session(gate.shop_session, http)
    if gate.jwt and gate.jwt.jwks_url:
        try:
            count = len(KeySet(gate.jwt.jwks_url, http=http, lifecycle=Lifecycle()).fetch())
            yield ok(f"JWT_JWKS_URL publishes {counted(count, 'signing key')}.")
        except KeysUnavailableError as error:
            yield failure(f"{error}.", "Copy the address from your identity provider's settings.")


def _check_shop_session(shop: ShopSessionSettings, http: HttpClient) -> Finding:
    try:
        document = fetch_session(shop, f"{shop.cookies[0]}=made-up-by-bff-doctor", http=http)
        caller = caller_from_session(document, shop)
    except ShopError as error:
        return failure(
            f"No user can sign in: {error}.",
            "It must answer a signed-out visitor with 200 and JSON, or with 401. Check its path, "
            "any slash at its end, and that the shop accepts that host name.",
        )
    if caller:
        return failure(
            "BFF_SESSION_URL gives an id for a made-up cookie, so anyone can spend as a user.",
            "BFF_SESSION_ID must name something that only a signed-in user has.",
        )
    return ok("BFF_SESSION_URL answers, and signs no one in for a made-up cookie.")


def _check_turnstile(turnstile: TurnstileSettings, http: HttpClient) -> Finding:
    try:
        TurnstileVerifier(turnstile, http=http).verify(DUMMY_TOKEN)
    except VerifierError as error:
        return failure(
            f"No guest can pass the challenge: {error}.",
            "Copy the widget's secret key from Cloudflare, and check TURNSTILE_VERIFY_URL.",
        )
    return ok("Cloudflare accepts TURNSTILE_SECRET_KEY.")
