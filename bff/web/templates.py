"""Signing while a page is rendered. It is the server's own doing, so no gate or limit applies."""

from typing import Any

from flask import Flask

from bff.errors import SettingsError
from bff.signing.mockup import get_mockup_url
from bff.web.routes.sign import SIGNING_SETTINGS
from bff.web.routes.tokens import WIDGET_SETTINGS
from bff.web.services import Services


def add_template_helpers(app: Flask, services: Services) -> None:
    shop = services.settings.snowcone

    def signed(url: object) -> str:
        if not services.signer:
            raise SettingsError([f"The `signed` filter needs {SIGNING_SETTINGS}."])
        return services.signer.sign(str(url))

    def mockup_url(asset: str | None, product: str, **parameters: Any) -> str:
        if not shop.shop_id:
            raise SettingsError(["`mockup_url` needs SNOWCONE_SHOP_ID."])
        base = shop.image_origins[0]
        url = get_mockup_url(asset, product, shop=shop.shop_id, base=base, **parameters)
        return signed(url) if shop.shop_secret else url

    def neuroon_token() -> str:
        if services.widget_tokens is None:
            raise SettingsError([f"`neuroon_token` needs {WIDGET_SETTINGS}."])
        return services.widget_tokens.current().token

    # Names that the host already uses stay the host's.
    app.jinja_env.filters.setdefault("signed", signed)
    app.jinja_env.globals.setdefault("mockup_url", mockup_url)
    app.jinja_env.globals.setdefault("neuroon_token", neuroon_token)
