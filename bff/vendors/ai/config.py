"""One table of the file that BFF_APIS names."""

import json
import re
from collections.abc import Callable, Mapping, Sequence
from difflib import get_close_matches
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from bff.billing.model_prices import Price, as_dollars, parse_price
from bff.settings import Reader, parsers
from bff.settings.files import is_undecoded
from bff.settings.gateway import SETTINGS
from bff.settings.limits import Rates, parse_rates
from bff.vendors.ai.source import Source

Parsed = TypeVar("Parsed")

# The vendors' names for our keys, where the nearest spelling is another key.
_MEANT = {"max_tokens": "max_output_tokens", "max_completion_tokens": "max_output_tokens"}
_OUR_HEADERS = re.compile(
    "host|connection|accept.*|content-.*|transfer-encoding|bff-(caller|tier|token)"
)


class ProviderConfig:
    """Reads one table's keys. Each mistake is noted with its line, and reading goes on."""

    def __init__(self, name: str, entries: Mapping[str, Any], read: Reader, source: Source) -> None:
        self.name = name
        self._entries = entries
        self._read = read
        self._source = source
        self._known: list[str] = []

    def has(self, key: str) -> bool:
        return key in self._entries

    def get(self, key: str, parse: Callable[[Any], Parsed], *, needed: str = "") -> Parsed | None:
        """`needed` is an example of the value, for a key that may not be left out."""
        self._known.append(key)
        if key in self._entries:
            return self._parsed((key,), parse, self._entries[key])
        if needed:
            miscased = [name for name in self._entries if name.lower() == key]
            advice = "Write its name in lower case" if miscased else "Add it"
            problem = f"is missing. {advice}, as in {key} = {needed}"
            self._note(key, problem, miscased[:1])
        return None

    def text(self, key: str, parse: Callable[[str], Parsed], *, needed: str = "") -> Parsed | None:
        return self.get(key, lambda value: parse(_text(value)), needed=needed)

    def names(self, key: str) -> frozenset[str] | None:
        return self.get(key, _names)

    def flag(self, key: str, *, default: bool = False) -> bool:
        value = self.get(key, _flag)
        return default if value is None else value

    def file(self, key: str) -> str | None:
        """The text of the file that `key` names, relative to the file of tables."""

        def text_of(name: str) -> str:
            folder = Path(self._read.optional("BFF_APIS", str) or "").parent
            text = self._read.text_at(str(folder / name)).strip()
            if not text or is_undecoded(text):
                raise ValueError("must name a file of text in UTF-8, which is not empty")
            return text

        return self.text(key, text_of)

    def headers(self, key: str) -> dict[str, str]:
        """Headers for every call, with their names in lower case."""
        return self.get(key, _headers) or {}

    def rates(self, key: str) -> Rates | None:
        return self.text(key, parse_rates)

    def address(self, key: str, default: str = "") -> str:
        """A URL with no slash at its end. One that is sent a secret needs TLS, or loopback."""
        is_sent_secret = self.has("key") or self._entries.get("delegate") is True

        def parse(value: str) -> str:
            url = parsers.web_url(value)
            if "?" in url:
                raise ValueError("must have no query")
            return (parsers.secure_url()(url) if is_sent_secret else url).rstrip("/")

        return self.text(key, parse, needed="" if default else '"http://127.0.0.1:9000"') or default

    def secret(self, key: str, *, needed: str) -> str | None:
        """The value of the setting that `key` names."""
        name = self.text(key, _setting_name, needed=needed)
        if name is None:
            return None
        problems = len(self._read.problems)
        secret = self._read.secret_called(name)
        if secret is None and len(self._read.problems) == problems:
            self.complain(key, f"names {name}, which is not set. Set it, or {name}_FILE")
        return secret

    def prices(
        self,
        key: str,
        parse_name: Callable[[str], str],
        *,
        example: str,
        keys: tuple[str, ...] = ("each",),
    ) -> dict[str, Price]:
        """The prices of the models or routes under `key`. Each may have these `keys`."""

        def parse(name: str, entry: Any) -> Price:
            place = f"[{self.name}] {key}.{json.dumps(parse_name(name))}"
            price = parse_price(entry, keys, self._read.money, place)
            if in_money := as_dollars(entry):
                self.warn(
                    f"{place} is priced in credits for a million tokens, so nearly every call "
                    f"costs 1 credit. If you meant dollars, write {in_money}, and give the cap "
                    "in money too, as in BFF_SPEND_CAP=5 USD/day."
                )
            return price

        needed = f'{{ "{example}" = {{ each = "$0.04" }} }}'
        entries = self.get(key, _filled_table, needed=needed) or {}
        prices = {n: self._parsed((key, n), partial(parse, n), e) for n, e in entries.items()}
        return {name: price for name, price in prices.items() if price}

    def refuse_other_keys(self) -> None:
        for key in self._entries:
            if key not in self._known:
                close = get_close_matches(_MEANT.get(key, key.lower()), self._known, n=1)
                advice = f"Did you mean {close[0]}?" if close else f"Use {', '.join(self._known)}"
                self.complain(key, f"is not a key of this kind. {advice}")

    def complain(self, key: str, problem: str) -> None:
        """Note a mistake that stops the start."""
        self._note(key, problem, [key])

    def warn(self, message: str) -> None:
        """Note a likely mistake, for the log at the start and for the doctor."""
        self._read.warnings.append(f"BFF_APIS: {message}")

    def _note(self, what: str, problem: str, path: Sequence[str]) -> None:
        fault, stop, advice = problem.partition(". ")
        line = self._source.quote([self.name, *path])
        text = f"{fault} ({line}){stop}{advice}" if line else problem
        ending = "" if text.endswith("?") else "."
        self._read.problems.append(f"BFF_APIS: [{self.name}] {what} {text}{ending}")

    def _parsed(
        self, path: Sequence[str], parse: Callable[[Any], Parsed], value: object
    ) -> Parsed | None:
        try:
            return parse(value)
        except ValueError as error:
            self._note(".".join([path[0], *map(json.dumps, path[1:])]), str(error), path)
            return None


def is_free_header(name: str) -> bool:
    """Whether this is a header's name, and not one that the gateway sets."""
    is_name = re.fullmatch("[A-Za-z][A-Za-z0-9_-]*", name)
    return bool(is_name) and not _OUR_HEADERS.fullmatch(name.lower())


def _headers(value: object) -> dict[str, str]:
    if not isinstance(value, dict):
        raise ValueError('must be a table, such as { "anthropic-beta" = "some-feature" }')
    for name, text in value.items():
        if not is_free_header(name):
            raise ValueError("must have only names of headers that the gateway does not set")
        if not isinstance(text, str) or not re.fullmatch("[!-~]([ -~]*[!-~])?", text):
            raise ValueError("must give each header one line of ASCII text, in quotes")
    return {name.lower(): text for name, text in value.items()}


def _text(value: object) -> str:
    if not isinstance(value, str) or not value:
        raise ValueError("must be text, in quotes")
    return value


def _flag(value: object) -> bool:
    if not isinstance(value, bool):
        raise ValueError("must be true or false, without quotes")
    return value


def _names(value: object) -> frozenset[str]:
    if not isinstance(value, list) or not all(isinstance(name, str) and name for name in value):
        raise ValueError('must be a list of names, such as ["one", "another"]')
    return frozenset(value)


def _setting_name(value: str) -> str:
    if not re.fullmatch("[A-Z][A-Z0-9_]{0,63}", value):
        raise ValueError("must be the name of a setting, in capitals, and not the key itself")
    if any(own.secret and own.name == value for own in SETTINGS):
        raise ValueError("names one of the gateway's own secrets, which no API may be sent")
    return value


def _filled_table(value: object) -> dict[str, object]:
    if not isinstance(value, dict) or not value:
        raise ValueError("must be a table that gives at least one price")
    return value
