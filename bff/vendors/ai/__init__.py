"""Paid APIs of any kind, listed in the file that BFF_APIS names and served at /api/proxy/<name>."""

import json
import re
import tomllib
from collections.abc import Iterator
from decimal import Decimal
from typing import Any

from bff.finding import Finding
from bff.services import Services
from bff.settings import Reader, Setting, parsers
from bff.settings.gateway import Settings
from bff.vendors.ai.anthropic import Anthropic
from bff.vendors.ai.config import ProviderConfig
from bff.vendors.ai.doctor import check_prices
from bff.vendors.ai.fal import Fal
from bff.vendors.ai.http import Http
from bff.vendors.ai.openai import OpenAi
from bff.vendors.ai.provider import Provider
from bff.vendors.base import Vendor

PROVIDERS: dict[str, type[Provider]] = {
    "openai": OpenAi,
    "anthropic": Anthropic,
    "fal": Fal,
    "http": Http,
}


class ApisVendor(Vendor):
    SETTINGS = (Setting("BFF_APIS"),)

    def __init__(self, read: Reader, settings: Settings) -> None:
        self._settings = settings
        self.providers: list[Provider] = []
        for config in _tables(read):
            if kind := config.text("kind", parsers.one_of(*PROVIDERS), needed='"openai"'):
                self.providers.append(PROVIDERS[kind](config, settings))
                config.refuse_other_keys()
        self.spends = bool(self.providers)
        self.features = [f"/api/proxy/{api.name}" for api in self.providers]

    def attach(self, services: Services) -> None:
        for provider in self.providers:
            provider.attach(services)

    def check(self) -> Iterator[Finding]:
        for api in self.providers:
            yield from check_prices(api, self._settings)
            yield from api.check()


def _tables(read: Reader) -> Iterator[ProviderConfig]:
    for name, entries in _document(read).items():
        if not re.fullmatch("[A-Za-z0-9_-]{1,64}", name):
            problem = "must have a name of letters, digits, dashes and underscores"
            read.problems.append(f"BFF_APIS: [{json.dumps(name)}] {problem}.")
        elif isinstance(entries, dict):
            yield ProviderConfig(name, entries, read)
        else:
            read.problems.append(f"BFF_APIS: {name} must be in a table, under a line like [chat].")


def _document(read: Reader) -> dict[str, Any]:
    text = read.file("BFF_APIS")
    if text is None:
        return {}
    try:
        document = tomllib.loads(text, parse_float=Decimal)
    except (ValueError, RecursionError) as error:
        read.problems.append(f"BFF_APIS is not valid TOML: {error}.")
        return {}
    if not document:
        read.problems.append("BFF_APIS names a file with no table in it.")
    return document
