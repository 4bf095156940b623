"""The routes that call the vendor's API, and the caller's account of them."""

from functools import partial
from typing import Any

from flask import Response

from bff.errors import Refusal
from bff.gate.gate import OpenGuests
from bff.gate.visit import Visit
from bff.quota.periods import current_periods
from bff.upstream.http import Reply
from bff.upstream.snowcone import ApiFailure, Grant
from bff.web.body import MIB, invalid, parse_object, read_body
from bff.web.replies import json_reply, not_configured
from bff.web.services import Services, hosts_price

MAX_GENERATE_BYTES = 10 * MIB


def grant(services: Services, visit: Visit) -> Response:
    shop = services.settings.snowcone
    if not (shop.grant_key or shop.shop_secret):
        needs = "SNOWCONE_SHOP_ID, and SNOWCONE_API_KEY or SNOWCONE_SHOP_SECRET"
        raise not_configured("Realtime", needs)
    caller = services.gate.admit(visit)
    body = read_body(visit.request, optional=True)
    asked_for = parse_object(body or b"{}").get("shop", shop.shop_id)
    if not isinstance(asked_for, str):
        raise invalid("The shop must be a string, or left out.")
    if asked_for != shop.shop_id:
        raise Refusal(403, "wrong_shop", f"This gateway serves only the shop {shop.shop_id}.")

    with services.grant_slots:
        services.limiter.admit(
            "grant", services.settings.rates["grant"], caller, visit.guest_address
        )
        result = services.api.grant(context=visit.for_log)
    if not isinstance(result, Grant):
        return _passed_on(result)
    services.usage.count(caller.id, "grant")
    return json_reply({"token": result.token, "expiresAt": result.expires_at, "url": result.url})


def generate(services: Services, visit: Visit) -> Response:
    settings = services.settings
    if not settings.snowcone.generate_key:
        raise not_configured("Generation", "SNOWCONE_SHOP_KEY or SNOWCONE_API_KEY")
    caller = services.admit_spender(visit)
    body = read_body(visit.request, max_bytes=MAX_GENERATE_BYTES)
    credits = _price_of(parse_object(body, unique_keys=True), services, visit)

    # The slot comes after the body, so that a slow upload holds none.
    with services.generate_slots:
        receipt = services.charge(visit, caller, "generate", settings.rates["generate"], credits)
        try:
            reply = services.api.generate(
                body,
                timeout=settings.generate_timeout,
                context=visit.for_log | {"credits": credits},
            )
        except ApiFailure as failure:
            if not failure.may_be_billed:
                receipt.refund()
            raise
    if reply.status >= 400:
        receipt.refund()
    else:
        services.usage.count(caller.id, "generate")
    return _passed_on(reply)


def usage(services: Services, visit: Visit) -> Response:
    caller = services.gate.admit(visit)
    services.usage.flush()
    today = services.usage.of_caller(current_periods()[0].name, caller.id)
    may_spend = visit.admitted_by != OpenGuests.label
    left = services.ledger.credits_left(caller, visit.guest_address) if may_spend else 0
    return json_reply(
        {
            "caller": caller.id,
            "tier": caller.tier,
            "today": {name: today[name] for name in ("sign", "grant", "generate", "credits")},
            "creditsLeft": left,
        }
    )


def _price_of(fields: dict[str, Any], services: Services, visit: Visit) -> int:
    listed_price = services.settings.prices.price_of(fields)  # also refuses what is not listed
    return hosts_price(partial(services.price, fields), visit) if services.price else listed_price


def _passed_on(reply: Reply) -> Response:
    headers = {
        "Content-Type": "application/json",
        **reply.headers,
        # Whatever the API sent, it must not run as a page of the shop's origin.
        "Content-Security-Policy": "sandbox; default-src 'none'",
    }
    return Response(reply.body, reply.status, headers)
