"""Typed access to raw values, collecting problems rather than stopping at the first."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

from bff.settings.files import is_undecoded, read_text
from bff.settings.money import Amount, Money, parse_amount
from bff.settings.parsers import (
    text,
    token,
)
from bff.settings.sources import Raw, Values
from bff.settings.strength import is_guessable, is_placeholder

Parsed = TypeVar("Parsed")

_UNEXPANDED = "is a placeholder that nothing has filled in. The gateway expands no variables"
_COMMA = re.compile("[,\r\n]")
# An address or a path may hold a space or a semicolon, but not after a slash or before a scheme.
_SEPARATOR = re.compile(r"[,\r\n]|(?<=/)[\s;|]+|;$|[\s;|]+(?=[A-Za-z][A-Za-z0-9]*://)")


class Reader:
    """Reads settings through parsers, and collects every problem.

    A parser says what is wrong by a `ValueError`, whose text follows the setting's name.

    Messages never quote a value: a lost line break can put a secret in any of them.
    """

    def __init__(self, values: Values) -> None:
        self._values = values
        self._raw = values.by_name
        self.problems = list(values.problems)
        self.warnings = list(values.warnings)
        self.dangers: list[str] = []
        self.money = Money(self.optional("BFF_CREDIT_VALUE", _credit_value))

    def has(self, *names: str) -> bool:
        """Whether any of `names` is set."""
        return any(name in self._raw for name in names)

    def optional(self, name: str, parse: Callable[[str], Parsed]) -> Parsed | None:
        return self._parse(name, lambda raw: parse(raw if isinstance(raw, str) else ",".join(raw)))

    def defaulted(self, name: str, parse: Callable[[str], Parsed]) -> Parsed:
        """The value, or the default if it is unset or (with a problem noted) bad."""
        value = self.optional(name, parse)
        return parse(self._values.catalog.settings[name].default or "") if value is None else value

    def listed(self, name: str, parse: Callable[[Sequence[str]], Parsed]) -> Parsed | None:
        separator = _COMMA if self._is_secret(name) else _SEPARATOR

        def parse_items(raw: Raw) -> Parsed:
            items = _items_of(raw, separator)
            if self._is_secret(name) and any(map(is_placeholder, items)):
                raise ValueError(_UNEXPANDED)
            return parse(items)

        return self._parse(name, parse_items)

    def secret(self, name: str) -> str | None:
        value = self.optional(name, text)
        if value and value[0] in "\"'" and value[-1] == value[0]:
            self.warnings.append(f"{name} starts and ends with a quote, which is taken as its own.")
        return value

    def secret_called(self, name: str) -> str | None:
        """Read an API key from a setting that the operator named. It may come from NAME_FILE."""
        self.problems += self._values.adopt_secret(name)
        return self.optional(name, token)

    def file(self, name: str) -> str | None:
        """The text of the file that a setting names, as it was when first read."""
        return self.optional(name, lambda path: self.text_at(text(path)))

    def text_at(self, path: str) -> str:
        """The text of a file, as it was when first read. Raises `ValueError`."""
        if path not in self._values.files:
            self._values.files[path] = read_text(Path(path))
        return self._values.files[path]

    def other_tiers(
        self, family: str, parser_for: Callable[[str], Callable[[str], Parsed]]
    ) -> dict[str, Parsed]:
        """The values for the operator's own tiers. A name with TIER_ yields to one without."""
        tiers: dict[str, Parsed] = {}
        for name in self._raw:
            named = self._values.catalog.tier_named_by(name)
            if not named or named[0] != family:
                continue
            if (value := self.optional(name, parser_for(name))) is not None:
                bare = named[1].removeprefix("TIER_")
                if bare in ("USER", "GUEST"):
                    _note(self.warnings, f"{name} has no effect. Write {family}_{bare}.")
                tiers[named[1]] = value  # a tier may itself be called "tier-2"
                tiers.setdefault(bare, value)
        return tiers

    def named_tiers(self) -> frozenset[str]:
        """The operator's own tiers, as the settings' names spell them."""
        named = filter(None, map(self._values.catalog.tier_named_by, self._raw))
        return frozenset(name for _, tier in named for name in (tier, tier.removeprefix("TIER_")))

    def require(self, *needed: str, when: Sequence[str] = ()) -> None:
        """Note a problem unless all of `needed` are set, once any of them or of `when` is."""
        present = [name for name in (*needed, *when) if self.has(name)]
        missing = [name for name in needed if not self.has(name)]
        if present and missing:
            self.problems.append(f"{' and '.join(missing)} must be set, since {present[0]} is.")

    def _parse(self, name: str, parse: Callable[[Raw], Parsed]) -> Parsed | None:
        if name not in self._raw:
            return None
        try:
            self._screen(name, "".join(self._raw[name]))
            return parse(self._raw[name])
        except ValueError as error:
            _note(self.problems, f"{name} {str(error).rstrip('.')}.")
            return None

    def _screen(self, name: str, value: str) -> None:
        """Make the checks that apply to every value, whatever its type."""
        setting = self._values.catalog.settings.get(name)
        if is_undecoded(value):
            raise ValueError("is not UTF-8")
        if is_placeholder(value):
            if self._is_secret(name):
                raise ValueError(_UNEXPANDED)
            _note(self.warnings, f"{name} {_UNEXPANDED}.")
        elif setting and setting.chosen and is_guessable(value):
            _note(self.dangers, could_be_guessed(name))

    def _is_secret(self, name: str) -> bool:
        # A name from outside the catalog is one that `secret_called` took in.
        return name in self._values.catalog.secrets or name not in self._values.catalog


def could_be_guessed(name: str) -> str:
    return f"{name} could be guessed: it is short, repetitive or a placeholder."


def _credit_value(text: str) -> Amount:
    with suppress(ValueError):
        if (amount := parse_amount(text)).number:
            return amount
    raise ValueError("must be what one credit is worth, such as 0.01 USD")


def _note(notes: list[str], note: str) -> None:
    if note not in notes:  # two features may read one setting
        notes.append(note)


def _items_of(raw: Raw, separator: re.Pattern[str]) -> Sequence[str]:
    items = separator.split(raw) if isinstance(raw, str) else raw
    if not (kept := [item.strip() for item in items if item.strip()]):
        raise ValueError("lists nothing")
    return kept
