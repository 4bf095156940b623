"""One table of the file that BFF_APIS names."""

import json
import re
from collections.abc import Callable, Mapping
from difflib import get_close_matches
from typing import Any, TypeVar

from bff.billing.model_prices import Price, parse_price
from bff.settings import Reader, parsers
from bff.settings.gateway import SETTINGS
from bff.settings.limits import Rates, parse_rates

Parsed = TypeVar("Parsed")

# The vendors' names for our keys, where the nearest spelling is another key.
_MEANT = {"max_tokens": "max_output_tokens", "max_completion_tokens": "max_output_tokens"}


class ProviderConfig:
    """Notes each mistake by table and key, and goes on. As with settings, no value is quoted."""

    def __init__(self, name: str, entries: Mapping[str, Any], read: Reader) -> None:
        self.name = name
        self._entries = entries
        self._read = read
        self._known: list[str] = []

    def has(self, key: str) -> bool:
        return key in self._entries

    def get(self, key: str, parse: Callable[[Any], Parsed], *, needed: str = "") -> Parsed | None:
        """`needed` is an example of the value, for a key that may not be left out."""
        self._known.append(key)
        if key in self._entries:
            return self._parsed(key, parse, self._entries[key])
        if needed:
            self.complain(key, f"is missing. Add it, as in {key} = {needed}")
        return None

    def text(self, key: str, parse: Callable[[str], Parsed], *, needed: str = "") -> Parsed | None:
        return self.get(key, lambda value: parse(_text(value)), needed=needed)

    def names(self, key: str) -> frozenset[str] | None:
        return self.get(key, _names)

    def flag(self, key: str, *, default: bool = False) -> bool:
        value = self.get(key, _flag)
        return default if value is None else value

    def rates(self, key: str) -> Rates | None:
        return self.text(key, parse_rates)

    def address(self, key: str, default: str = "") -> str:
        """With no slash at its end. One that is sent a key must use TLS, or be on loopback."""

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
        self, key: str, parse_name: Callable[[str], str], *, example: str, by_tokens: bool = False
    ) -> dict[str, Price]:
        def parse(entry: tuple[str, object]) -> tuple[str, Price]:
            return parse_name(entry[0]), parse_price(entry[1], by_tokens=by_tokens)

        entries = self.get(key, _filled_table, needed=f'{{ "{example}" = {{ each = 2 }} }}') or {}
        parsed = [self._parsed(f"{key}.{json.dumps(e[0])}", parse, e) for e in entries.items()]
        return dict(filter(None, parsed))

    def refuse_other_keys(self) -> None:
        for key in self._entries:
            if key not in self._known:
                close = get_close_matches(_MEANT.get(key, key), self._known, n=1)
                advice = f"Did you mean {close[0]}?" if close else f"Use {', '.join(self._known)}"
                self.complain(key, f"is not a key of this kind. {advice}")

    def complain(self, key: str, problem: str) -> None:
        ending = "" if problem.endswith("?") else "."
        self._read.problems.append(f"BFF_APIS: [{self.name}] {key} {problem}{ending}")

    def _parsed(self, key: str, parse: Callable[[Any], Parsed], value: object) -> Parsed | None:
        try:
            return parse(value)
        except ValueError as error:
            self.complain(key, str(error))
            return None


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
