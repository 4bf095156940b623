"""Paid APIs of any kind, listed in the file that BFF_APIS names and served at /api/proxy/<name>."""

import json
import re
import tomllib
from collections.abc import Iterator
from decimal import Decimal

from bff.finding import Finding
from bff.services import Services
from bff.settings import Reader, Setting, parsers
from bff.settings.gateway import Settings
from bff.vendors.ai.anthropic import Anthropic
from bff.vendors.ai.config import ProviderConfig
from bff.vendors.ai.doctor import check_table
from bff.vendors.ai.fal import Fal
from bff.vendors.ai.http import Http
from bff.vendors.ai.openai import OpenAi
from bff.vendors.ai.provider import Provider
from bff.vendors.ai.source import Source
from bff.vendors.base import Vendor

PROVIDERS: dict[str, type[Provider]] = {
    "openai": OpenAi,
    "anthropic": Anthropic,
    "fal": Fal,
    "http": Http,
}
TABLE_NAME = re.compile("[A-Za-z0-9_-]{1,64}")


class ApisVendor(Vendor):
    """Reads the file, and builds one `Provider` for each of its tables."""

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
            yield from check_table(api, self._settings)


def _tables(read: Reader) -> Iterator[ProviderConfig]:
    text = read.file("BFF_APIS")
    if text is None:
        return
    source = Source(text)
    try:
        document = tomllib.loads(text, parse_float=Decimal)
    except (ValueError, RecursionError) as error:
        read.problems.append(f"BFF_APIS is not valid TOML: {source.explain(error)}")
        return
    if not document:
        read.problems.append("BFF_APIS names a file with no table in it.")
    for name, entries in document.items():
        line = source.quote([name])
        if not TABLE_NAME.fullmatch(name):
            problem = "must have a name of letters, digits, dashes and underscores"
            read.problems.append(f"BFF_APIS: [{json.dumps(name)}] {problem} ({line}).")
        elif isinstance(entries, dict):
            yield ProviderConfig(name, entries, read, source)
        else:
            problem = "must be in a table, under a line like [chat]"
            read.problems.append(f"BFF_APIS: {name} {problem} ({line}).")
