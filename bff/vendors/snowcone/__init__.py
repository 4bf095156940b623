"""Snowcone: signed mockup URLs, realtime grants and generation."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from bff.errors import SettingsError
from bff.finding import Finding
from bff.services import Services
from bff.settings import Reader
from bff.settings.gateway import Settings
from bff.upstream.http import HttpClient
from bff.vendors.base import Vendor
from bff.vendors.snowcone import doctor
from bff.vendors.snowcone.mockup import get_mockup_url
from bff.vendors.snowcone.settings import SETTINGS, read_shop


class SnowconeVendor(Vendor):
    """Reads the SNOWCONE_* settings, and adds `mockup_url` to templates."""

    SETTINGS = SETTINGS
    SIGNS_WITH = "SNOWCONE_SHOP_ID and SNOWCONE_SHOP_SECRET"

    def __init__(self, read: Reader, settings: Settings) -> None:
        shop = self.shop = replace(read_shop(read), max_side=settings.max_image_side)
        self.scheme = shop.scheme
        self.shop_id = shop.id
        self.spends = bool(shop.generate_key)
        if self.spends and not read.has("BFF_GENERATE_PRICES") and not settings.has_price_function:
            read.money.price(1, "generate's default price of 1 (BFF_GENERATE_PRICES)")
        switches = {"realtime grants": shop.can_grant, "generation": self.spends}
        self.spends |= bool(shop.can_grant and shop.grant_price)
        self.features = [name for name, is_on in switches.items() if is_on]

    def template_globals(self, services: Services) -> Mapping[str, Callable[..., str]]:
        shop = self.shop

        def mockup_url(asset: str | None, product: str, **parameters: Any) -> str:
            if not shop.id:
                raise SettingsError(["`mockup_url` needs SNOWCONE_SHOP_ID."])
            base = shop.image_origins[0]
            url = get_mockup_url(asset, product, shop=shop.id, base=base, **parameters)
            return services.signer.sign(url) if shop.secret else url

        return {"mockup_url": mockup_url}

    def check(self) -> Iterable[Finding]:
        return doctor.check(self.shop)

    def check_live(self, http: HttpClient, url: str | None) -> Iterable[Finding]:
        return doctor.check_live(self.shop, http, url)

    def explain_unsigned(self, url: str) -> Finding | None:
        is_unsigned = url.startswith(self.shop.image_origins) and "signature=" not in url
        return doctor.UNSIGNED if is_unsigned else None

    def sample_urls(self, count: int) -> Sequence[str]:
        widths = range(400, 400 + count) if self.scheme else ()
        return [doctor.sample_url(self.shop, width) for width in widths]
