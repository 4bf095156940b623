"""/api/proxy/<name>/...: one route for each paid API in the file that BFF_APIS names."""

from bff.body import MAX_PAID_BYTES
from bff.pipeline import Route
from bff.vendors.ai import ApisVendor
from bff.vendors.ai.provider import METHODS, Provider
from bff.vendors.ai.refusals import FOLDER


def routes(vendor: ApisVendor) -> list[Route]:
    return [_route(provider) for provider in vendor.providers]


def _route(provider: Provider) -> Route:
    paths = [f"{FOLDER}{provider.name}/"]
    name = provider.policy.name
    return Route(name, METHODS, paths, provider.serve, MAX_PAID_BYTES, provider.refuse)
