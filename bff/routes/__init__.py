"""The gateway's HTTP routes, one file each. `all_routes` lists them."""

from bff.configuration import Configuration
from bff.pipeline import Route
from bff.routes import (
    client,
    generate,
    health,
    proxy,
    realtime_grant,
    sign,
    tokens,
    upload_grant,
    usage,
)
from bff.services import Services
from bff.vendors.ai import ApisVendor
from bff.vendors.s3 import S3Vendor
from bff.vendors.snowcone import SnowconeVendor
from bff.vendors.tokens.droplinked import DroplinkedVendor
from bff.vendors.tokens.neuroon import NeuroonVendor


def all_routes(services: Services, configuration: Configuration, *, probes: bool) -> list[Route]:
    """The routes of one app. `probes` adds /healthz, /readyz and /metrics."""
    vendor = configuration.vendor
    shop = vendor(SnowconeVendor).shop
    uploads = vendor(S3Vendor).uploads
    return [
        sign.route(services),
        realtime_grant.route(services, shop),
        generate.route(services, shop),
        *proxy.routes(vendor(ApisVendor)),
        *upload_grant.routes(services, uploads),
        usage.route(services, has_uploads=bool(uploads)),
        tokens.preview_route(services, vendor(DroplinkedVendor)),
        tokens.widget_route(services, vendor(NeuroonVendor)),
        *client.routes(),
        *(health.routes(services, has_uploads=bool(uploads)) if probes else []),
    ]
