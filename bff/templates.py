"""Jinja helpers that sign URLs. The server itself calls them, so no gate or limit applies."""

from collections.abc import Iterable

from flask import Flask
from jinja2 import pass_context

from bff.configuration import SIGNING_SETTINGS
from bff.errors import SettingsError
from bff.services import Services
from bff.vendors.base import Vendor


def add_template_helpers(app: Flask, services: Services, vendors: Iterable[Vendor]) -> None:
    """Add the `signed` filter, and each vendor's functions, to the app's Jinja environment."""

    def signed(url: object) -> str:
        if not services.signer:
            raise SettingsError([f"The `signed` filter needs {SIGNING_SETTINGS}."])
        return services.signer.sign(str(url))

    # Jinja runs a filter on a literal only once, at compile time, unless it takes the context.
    @pass_context
    def signed_on_each_render(context: object, url: object) -> str:
        return signed(url)

    # Names that the host already uses stay the host's.
    expires = services.signer.current_expiry() is not None
    app.jinja_env.filters.setdefault("signed", signed_on_each_render if expires else signed)
    for vendor in vendors:
        for name, helper in vendor.template_globals(services).items():
            app.jinja_env.globals.setdefault(name, helper)
