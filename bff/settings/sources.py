"""Collects raw settings. Flask's config overrides the environment, which overrides `.env`."""

import os
import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from bff.settings.files import env_lines, is_undecoded, read_text
from bff.settings.names import Catalog

Raw = str | tuple[str, ...]  # a list from Python keeps its items, commas and all

_PADDING = " \t\r\n\xa0\u200b\ufeff"  # what pasting and `echo` leave round a value


@dataclass(repr=False)
class Values:
    """The raw settings by name, and the problems found while collecting them.

    It keeps all that was read, so a worker that is handed it later sees the same settings.
    """

    catalog: Catalog
    by_name: dict[str, Raw] = field(default_factory=dict)
    problems: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    layers: list[dict[str, Raw]] = field(default_factory=list)  # settings or not; the last wins
    files: dict[str, str] = field(default_factory=dict)  # by path

    def adopt_secret(self, name: str) -> list[str]:
        """Load a secret from a setting that the operator named, and return any problems."""
        problems: list[str] = []
        if name not in self.by_name:
            for layer in map(dict, self.layers):
                _read_secret_files([name], layer, problems)
                if name in layer:
                    self.by_name[name] = layer[name]
        return problems


def from_mapping(catalog: Catalog, *mappings: Mapping[str, object]) -> Values:
    """Collect settings from the mappings alone. Later ones win, and empty means unset."""
    layers = list(map(_as_layer, mappings))
    names = {name for layer in layers for name in layer}
    values = Values(catalog.in_use_with(names), layers=layers)
    for layer in layers:
        found = {name: raw for name, raw in layer.items() if name in values.catalog}
        _read_secret_files(values.catalog.secrets, found, values.problems)
        values.by_name |= found
    given = {key.upper() for mapping in mappings for key in mapping if isinstance(key, str)}
    for name in sorted(given):
        if name not in catalog:
            _report_unknown(name, values)
    return values


def from_environment(
    catalog: Catalog, env_file: Path | None = None, config: Mapping[str, object] | None = None
) -> Values:
    """Collect settings from `config`, the environment, and `env_file` or else `./.env`."""
    from_file = Values(catalog.in_use_with(()))
    path = env_file or Path(".env")
    if env_file or path.is_file():  # a folder called .env is someone's virtual environment
        _read_env_file(path, from_file)
    values = from_mapping(catalog, from_file.by_name, os.environ, config or {})
    values.problems[:0] = from_file.problems
    values.warnings[:0] = from_file.warnings
    return values


def _as_layer(mapping: Mapping[str, object]) -> dict[str, Raw]:
    # A name in capitals wins over the same name in lower case.
    keys = sorted((key for key in mapping if isinstance(key, str)), key=str.isupper)
    layer = {}
    for key in keys:
        with suppress(Exception):  # a host's config may hold objects that cannot be printed
            if raw := _as_raw(mapping[key]):
                layer[key.upper()] = raw
    return layer


def _read_env_file(path: Path, values: Values) -> None:
    try:
        text = read_text(path)
    except ValueError as error:
        values.problems.append(f"{path} {error}.")
        return
    # A line may hold a secret, so messages give its number and never its text.
    for number, key, value in env_lines(text):
        where = f"{path}, line {number}"
        is_ours = key.upper() in values.catalog
        if not re.fullmatch(r"[\w.-]+", key) or (is_ours and value is None):
            values.problems.append(f"{where}, is not NAME=value. Check its quotes and its =.")
        elif is_ours and is_undecoded(value or ""):
            values.problems.append(f"{where}: the value is not UTF-8. Save the file as UTF-8.")
        elif value is not None:
            if is_ours and values.by_name.get(key) not in (None, "", value):
                values.warnings.append(f"{where}, sets {key} again; the last value is used.")
            values.by_name[key] = value


def _read_secret_files(names: Iterable[str], found: dict[str, Raw], problems: list[str]) -> None:
    for name in names:
        path = found.pop(f"{name}_FILE", None)
        if path is None:
            continue
        try:
            if name in found:
                raise ValueError(f"and {name} are both set: remove one")
            if not (secret := read_text(Path(str(path))).strip(_PADDING)):
                raise ValueError("is empty")
            found[name] = secret
        except ValueError as error:
            problems.append(f"{name}_FILE {error}.")


def _report_unknown(name: str, values: Values) -> None:
    if match := values.catalog.meant_instead_of(name, values.by_name):
        meant, is_slip = match
        report = values.problems if is_slip else values.warnings
        report.append(f"{name} is not a setting. Did you mean {meant}?")


def _as_raw(value: object) -> Raw:
    if isinstance(value, Mapping):
        return tuple(f"{name}={item}" for name, item in value.items())
    if isinstance(value, list | tuple | set | frozenset):
        return tuple(filter(None, map(_as_text, value)))
    return _as_text(value)


def _as_text(value: object) -> str:
    if isinstance(value, bytes):  # Flask's SECRET_KEY is often random bytes
        value = value.decode() if value.isascii() else value.hex()
    return "" if value is None else str(value).strip(_PADDING)
