"""POST /api/realtime-grant: gets a short-lived token for Snowcone's WebSocket."""

from werkzeug import Response

from bff.billing.paid_call import PricedCall, RoutePolicy
from bff.body import invalid, parse_object, read_body
from bff.context import RequestContext
from bff.errors import Refusal
from bff.pipeline import Route
from bff.ratelimit import ConcurrencyLimit
from bff.replies import json_reply, not_configured, passed_on
from bff.services import Services
from bff.vendors.snowcone.api import Grant, SnowconeApi
from bff.vendors.snowcone.settings import Shop

MAX_GRANTS_IN_FLIGHT = 128


def route(services: Services, shop: Shop) -> Route:
    api = SnowconeApi(shop, http=services.http)
    rates = services.settings.quota.rates["grant"]
    # A grant expires soon and is a credential, so it is never stored for a repeat.
    policy = RoutePolicy("grant", rates, takes_keys=False, counter="grant")
    concurrency = ConcurrencyLimit(MAX_GRANTS_IN_FLIGHT)

    def grant(context: RequestContext) -> Response:
        if not shop.can_grant:
            needs = "SNOWCONE_SHOP_ID, and SNOWCONE_API_KEY or SNOWCONE_SHOP_SECRET"
            raise not_configured("Realtime", needs)
        if shop.grant_price:
            return services.paid_calls.run(context, policy, price)
        caller = services.gate.admit(context)
        _require_our_shop(context, shop)
        with concurrency:
            services.limiter.admit("grant", rates, caller, context.guest_address)
            response = call(context)
        if response.status_code < 400:
            services.usage.count(caller.id, "grant")
        return response

    def price(context: RequestContext) -> PricedCall[Response]:
        _require_our_shop(context, shop)
        return PricedCall(shop.grant_price, lambda hold: call(context))

    def call(context: RequestContext) -> Response:
        result = api.grant(log_fields=context.log_fields)
        if not isinstance(result, Grant):
            return passed_on(result.body, result.status, result.headers)
        return json_reply(
            {"token": result.token, "expiresAt": result.expires_at, "url": result.url}
        )

    return Route("grant", ["POST"], ["/api/realtime-grant", "/api/realtime/grant"], grant)


def _require_our_shop(context: RequestContext, shop: Shop) -> None:
    body = read_body(context.request, optional=True)
    asked_for = parse_object(body or b"{}").get("shop", shop.id)
    if not isinstance(asked_for, str):
        raise invalid("The shop must be a string, or left out.")
    if asked_for != shop.id:
        raise Refusal(403, "wrong_shop", f"This gateway serves only the shop {shop.id}.")
