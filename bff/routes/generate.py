"""POST /api/generate: calls Snowcone's image generation, and charges the caller for it."""

from functools import partial

from werkzeug import Response

from bff.billing.hold import Hold
from bff.billing.paid_call import PricedCall, RoutePolicy
from bff.billing.prices import price_from_host
from bff.body import MAX_PAID_BYTES, parse_object, read_body
from bff.context import RequestContext
from bff.pipeline import Route
from bff.replies import not_configured, passed_on
from bff.services import Services
from bff.vendors.snowcone.api import SnowconeApi
from bff.vendors.snowcone.settings import Shop


def route(services: Services, shop: Shop) -> Route:
    api = SnowconeApi(shop, http=services.http)
    policy = RoutePolicy("generate", services.settings.quota.rates["generate"])

    def generate(context: RequestContext) -> Response:
        if not shop.generate_key:
            raise not_configured("Generation", "SNOWCONE_SHOP_KEY or SNOWCONE_API_KEY")
        return services.paid_calls.run(context, policy, price)

    def price(context: RequestContext) -> PricedCall[Response]:
        body = read_body(context.request, max_bytes=MAX_PAID_BYTES)
        fields = parse_object(body, unique_keys=True)
        credits = shop.prices.price_of(fields)  # also refuses what is not listed
        if price_function := services.hooks.price:
            credits = price_from_host(
                partial(price_function, fields), context, services.settings.money
            )
        return PricedCall(credits, partial(call, context, body), model=shop.prices.model_of(fields))

    def call(context: RequestContext, body: bytes, hold: Hold) -> Response:
        log_fields = context.log_fields | {"credits": hold.credits}
        timeout = services.settings.generate_timeout
        reply = api.generate(body, timeout=timeout, log_fields=log_fields)
        return passed_on(reply.body, reply.status, reply.headers)

    return Route("generate", ["POST"], ["/api/generate"], generate, MAX_PAID_BYTES)
