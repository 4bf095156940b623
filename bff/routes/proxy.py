"""/api/proxy/<name>/...: one route for each paid API in the file that BFF_APIS names."""

from werkzeug import Response

from bff.body import MAX_PAID_BYTES
from bff.context import RequestContext
from bff.pipeline import Route
from bff.vendors.ai import ApisVendor
from bff.vendors.ai.provider import METHODS, Provider
from bff.vendors.ai.refusals import FOLDER


def routes(vendor: ApisVendor) -> list[Route]:
    return [_route(provider) for provider in vendor.providers]


def _route(provider: Provider) -> Route:
    def proxy(context: RequestContext) -> Response:
        context.may_carry_dummy_key = True
        return provider.serve(context)

    paths = [f"{FOLDER}{provider.name}/"]
    return Route(provider.policy.name, METHODS, paths, proxy, MAX_PAID_BYTES, provider.refuse)
