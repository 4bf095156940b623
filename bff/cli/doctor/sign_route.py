"""Calls a running gateway's sign route as a page would."""

import json
import time

import jwt

from bff.caller import GUEST, Caller
from bff.cli.doctor.offline import GRID
from bff.configuration import Configuration
from bff.finding import Finding, failure, ok, warning
from bff.gate.render_session import COOKIE, RenderSessionCheck
from bff.settings.gate import GateSettings
from bff.upstream.http import CallError, HttpClient
from bff.url import parse_url

SECONDS = 15
BREAKS = "Images in a grid will be broken."
FIX_PROXY = "Check that the proxy sends /api/sign to the gateway, under any prefix."
FIXES = {
    "cross_origin": "Have the proxy pass the Host header on, or set BFF_ALLOWED_ORIGINS.",
    "rate_limited": "Raise BFF_LIMIT_SIGN_GUEST and BFF_LIMIT_SIGN_ADDRESS: they count URLs.",
    "challenge_required": "The gateway has another SECRET_KEY, or the proxy drops cookies.",
    "invalid_token": "The gateway has other JWT settings than these.",
    "login_required": "The running gateway admits no guests. Check BFF_GUESTS.",
    "forbidden": "One of your own checks in the gate refuses the request.",
    "not_configured": "The gateway has no shop. Give it these settings and restart it.",
}


def check_sign_route(configuration: Configuration, base: str) -> Finding:
    settings = configuration.settings.gate
    credentials = _credentials(settings)
    urls = next(filter(None, (vendor.sample_urls(GRID) for vendor in configuration.vendors)), None)
    if credentials is None or urls is None:
        return warning(
            "POST /api/sign was not tried. The doctor can try it only for a Snowcone shop that "
            "admits guests or has JWT_SECRET."
        )

    try:
        reply = HttpClient().send(
            "POST",
            f"{base}/api/sign",
            body=json.dumps({"urls": urls}).encode(),
            headers={"Origin": parse_url(base).origin, **credentials},
            timeout=SECONDS,
        )
    except CallError as error:
        return failure(f"{BREAKS} POST /api/sign got no answer: {error}.", FIX_PROXY)
    answer = reply.json()
    if reply.status != 200 or "urls" not in answer:
        code = str(answer.get("code", "without the gateway's JSON"))[:64]
        return failure(
            f"{BREAKS} POST /api/sign answers {reply.status} {code}.",
            FIXES.get(code, FIX_PROXY),
        )
    if answer["urls"] != configuration.signer.sign_batch(urls)[0]:
        return failure(
            "The running gateway signs differently from these settings.",
            "Give it the same shop, secret and recipe, and restart it.",
        )
    return ok(f"POST /api/sign answers 200 to a batch of {GRID} URLs.")


def _credentials(settings: GateSettings) -> dict[str, str] | None:
    """Make the headers of a visitor whom these settings admit, if the doctor can."""
    now = int(time.time())
    if settings.guests == "open":
        return {}
    if settings.guests == "challenge":
        sessions = RenderSessionCheck(settings.secret_keys, dev=settings.dev)
        return {"Cookie": f"{COOKIE}={sessions.cookie_for(Caller('guest:doctor', GUEST), now)}"}
    if settings.jwt and settings.jwt.secret:
        issuer = next(iter(settings.jwt.issuers), None)
        claims = {
            settings.jwt.audience_claim: settings.jwt.audience,
            "iss": issuer,
            "exp": now + 60,
        }
        present = {name: value for name, value in claims.items() if value}
        token = jwt.encode({"sub": "bff-doctor", **present}, settings.jwt.secret)
        return {"Authorization": f"Bearer {token}"}
    return None
