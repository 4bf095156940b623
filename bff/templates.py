"""Signing while a page is rendered. It is the server's own doing, so no gate or limit applies."""

from collections.abc import Iterable

from flask import Flask

from bff.configuration import SIGNING_SETTINGS
from bff.errors import SettingsError
from bff.services import Services
from bff.vendors.base import Vendor


def add_template_helpers(app: Flask, services: Services, vendors: Iterable[Vendor]) -> None:
    def signed(url: object) -> str:
        if not services.signer:
            raise SettingsError([f"The `signed` filter needs {SIGNING_SETTINGS}."])
        return services.signer.sign(str(url))

    # Names that the host already uses stay the host's.
    app.jinja_env.filters.setdefault("signed", signed)
    for vendor in vendors:
        for name, helper in vendor.template_globals(services).items():
            app.jinja_env.globals.setdefault(name, helper)
