"""`bff add`: writes a table for a paid API, and the settings that switch it on."""

import json
import os
import re
import secrets
import tomllib
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path

import click

from bff.cli.common import checked, printable, warn
from bff.configuration import CATALOG
from bff.errors import SettingsError
from bff.settings import Reader, Values, from_environment, from_mapping
from bff.settings.files import read_text
from bff.settings.limits import read_quota
from bff.settings.money import parse_amount
from bff.vendors.ai import PROVIDERS, TABLE_NAME
from bff.vendors.ai.fixed import PLACEHOLDER
from bff.vendors.ai.language import DEFAULT_OUTPUT_TOKENS
from bff.vendors.ai.list_prices import has_list_prices, in_dollars, list_price

DAILY_CAP = 5
SYSTEM = (
    "You are the assistant of an online shop. Help visitors with its products and their orders, "
    "briefly, and politely decline anything else."
)

Prices = Mapping[str, str]  # each key of a model's entry, with its value as TOML


@click.command()
@click.argument("kind", type=click.Choice(list(PROVIDERS)), metavar="KIND")
@click.argument("models", nargs=-1, required=True, metavar="MODEL...")
@click.option("--name", help="The table's name, which is served at /api/proxy/NAME.")
@click.option("--input", metavar="PRICE", help="The price of a million tokens of input.")
@click.option("--output", metavar="PRICE", help="The price of a million tokens of output.")
@click.option("--each", metavar="PRICE", help="The price of one image, or a fee for each request.")
@click.option("--system", metavar="TEXT", help="The system prompt, in place of a general one.")
@click.option("--base-url", metavar="URL", help="The API's address, if it is not the vendor's.")
@click.option("--key", metavar="SETTING", help="The name of the setting that will hold the key.")
@click.option(
    "--env-file",
    default=".env",
    type=click.Path(path_type=Path, dir_okay=False),
    help="Add the settings to this file, not ./.env.",
)
def add(
    kind: str,
    models: Sequence[str],
    name: str | None,
    system: str | None,
    base_url: str | None,
    key: str | None,
    env_file: Path,
    **amounts: str | None,
) -> None:
    """Put a paid API behind the gateway, as in `bff add openai gpt-4o-mini`.

    KIND is openai, anthropic, fal or http. For http, each MODEL is a route, such as "POST /cut".
    This adds a table to the file of APIs, and its settings to .env. You then fill in the key.

    Language models get their list prices if sign-gateway[prices] is installed. For any other
    model, give a PRICE, such as 0.15 or "0.15 EUR". A bare number is money, unless your shop
    counts only in credits.
    """
    shop = _Shop(env_file)
    provider = PROVIDERS[kind]
    if kind == "http" and not base_url:
        raise click.UsageError("The http kind needs --base-url.")
    given = {
        option: shop.price(option, amount)
        for option in ("input", "output", "each")
        if (amount := amounts[option]) is not None
    }
    prices = {model: given or _listed(kind, model, base_url) for model in models}
    is_language = kind == "anthropic" or (kind == "openai" and given.keys() != {"each"})
    if given and given.keys() != {"each"} and not (is_language and {"input", "output"} <= {*given}):
        raise click.UsageError("Give --each or, for a language model, both --input and --output.")
    if system and not is_language:
        raise click.UsageError("--system is for language models, with --input and --output.")

    name = name or ("chat" if is_language else "api" if kind == "http" else "images")
    if not TABLE_NAME.fullmatch(name):
        raise click.UsageError("--name may have only letters, digits, dashes and underscores.")
    if key and not re.fullmatch("[A-Z][A-Z0-9_]{0,63}", key):
        raise click.UsageError("--key takes the name of a setting, in capitals, and not the key.")
    # Another server is never sent the key of the kind's own vendor.
    own_key = f"{re.sub('^[^A-Z]+', '', name.upper().replace('-', '_'))}_API_KEY".lstrip("_")
    key = key or (own_key if base_url else provider.KEY_NAME)
    table = _table(name, kind, key, base_url, (system or SYSTEM) if is_language else None, prices)
    settings = shop.add(name, table, key)

    click.echo(printable(f"Added this to {shop.apis_file}:"))
    click.echo(f"\n{table}")
    if settings:
        click.echo(printable(f"Added {', '.join(settings)} to {env_file}."))
    if not given:
        click.echo("The prices are from the genai-prices package. Check them with the vendor.")
    if not shop.has_secret(key):
        click.echo(printable(f"Put the API's key in {env_file}, as {key}."))
    click.echo(f"Then run `bff doctor`. The API is served at /api/proxy/{name}.")


def _listed(kind: str, model: str, base_url: str | None) -> Prices:
    if kind in ("fal", "http") or re.search("image|dall-e", model):
        raise click.ClickException(printable(f"Give the price of one call to {model} with --each."))
    if price := list_price(kind, model, base_url or PROVIDERS[kind].BASE_URL):
        return {key: json.dumps(in_dollars(dollars)) for key, dollars in price.items()}
    advice = "Give --input and --output, for a million tokens, or --each."
    if has_list_prices():
        raise click.ClickException(printable(f"genai-prices has no price for {model}. {advice}"))
    raise click.ClickException(f"{advice} Or get list prices: pip install 'sign-gateway[prices]'")


def _table(
    name: str,
    kind: str,
    key: str,
    base_url: str | None,
    system: str | None,
    prices: Mapping[str, Prices],
) -> str:
    lines = [f"[{name}]", f'kind = "{kind}"', f'key = "{key}"  # the setting that holds it']
    if base_url:
        lines.append(f"base_url = {_quoted(base_url)}")
    if system:
        lines += [
            "# What this chat is for. Visitors cannot replace it.",
            f"system = {_quoted(system)}",
            f"max_output_tokens = {DEFAULT_OUTPUT_TOKENS}",
            "clamp_output = true  # lower a larger limit to that, since frameworks ask for more",
        ]
    elif kind != "http":
        lines.append(f'prompt = "{PLACEHOLDER}"  # put your own words around the visitor\'s')
    lines += ["", f"[{name}.{'routes' if kind == 'http' else 'models'}]"]
    for model, price in prices.items():
        written = ", ".join(f"{key} = {value}" for key, value in price.items())
        lines.append(f"{_quoted(model)} = {{ {written} }}")
    return "\n".join([*lines, ""])


def _quoted(text: str) -> str:
    return json.dumps(text, ensure_ascii=False).replace("\x7f", "\\u007f")


class _Shop:
    """The settings and the file of APIs as they stand, and the adding of a table to them."""

    def __init__(self, env_file: Path) -> None:
        self.env_file = env_file
        self._read = Reader(self._values())
        read_quota(self._read)
        self.apis_file = Path(self._read.optional("BFF_APIS", str) or "apis.toml")
        self._currency = self._read.money.currency
        has_amounts = self._read.has("BFF_SPEND_CAP", "BFF_APIS", "BFF_GENERATE_PRICES")
        self._counts_in_credits = has_amounts and self._currency is None

    def has_secret(self, name: str) -> bool:
        return self._read.secret_called(name) is not None

    def price(self, option: str, text: str) -> str:
        """An option's amount, as TOML."""
        try:
            number, currency = parse_amount(text)
        except ValueError:
            advice = 'A shell replaces $0.15, so write 0.15 or "0.15 USD".'
            raise click.UsageError(f"--{option} must be an amount. {advice}") from None
        if currency is None and self._counts_in_credits:
            return f"{number:f}"
        self._currency = self._currency or currency
        currency = currency or self._currency or "USD"
        return json.dumps(in_dollars(number) if currency == "USD" else f"{number:f} {currency}")

    def add(self, name: str, table: str, key: str) -> dict[str, str]:
        """Write the table and the settings that it needs, which it gives, unless they clash."""
        tables = _text_of(self.apis_file)
        with suppress(ValueError):
            if name in tomllib.loads(tables):
                raise click.ClickException(
                    f"{self.apis_file} has a table [{name}] already. Choose another with --name."
                )
        needed = {"SECRET_KEY": secrets.token_urlsafe(32), "BFF_APIS": str(self.apis_file)}
        if not (self._counts_in_credits or self._read.money.has_credit_value):
            needed["BFF_SPEND_CAP"] = f"{DAILY_CAP} {self._currency or 'USD'}/day"
        settings = {name: value for name, value in needed.items() if not self._read.has(name)}
        self._check(f"{tables}\n{table}", settings, key)

        lines = [f"{name}={value}\n" for name, value in settings.items()]
        env_text = _text_of(self.env_file)  # raises before either file is written
        if not self.has_secret(key) and f"# {key}=" not in env_text:
            lines.append(f"# The key for [{name}]. Fill it in, and remove the #.\n# {key}=\n")
        _append(self.apis_file, table, mode=0o644)
        if lines:
            _append(self.env_file, "".join(lines), mode=0o600)
        return settings

    def _check(self, tables: str, settings: Mapping[str, str], key: str) -> None:
        """Refuse a change that would stop the gateway for a reason that it does not have now."""
        known: Sequence[str] = ()
        try:
            checked(self._values(), has_own_checks=True)
        except SettingsError as error:
            known = [problem for problem in error.problems if "not valid TOML" not in problem]
        values = self._values({**settings, **({} if self.has_secret(key) else {key: "not-yet"})})
        values.files[self._read.optional("BFF_APIS", str) or str(self.apis_file)] = tables
        try:
            for warning in checked(values, has_own_checks=True).warnings:
                warn(printable(warning))
        except SettingsError as error:
            if new := [problem for problem in error.problems if problem not in known]:
                heading = "Nothing was written, because the gateway would then not start:"
                raise click.ClickException("\n  - ".join([heading, *new])) from None

    def _values(self, more: Mapping[str, str] | None = None) -> Values:
        if self.env_file.exists():
            return from_environment(CATALOG, self.env_file, more)
        return from_mapping(CATALOG, os.environ, more or {})


def _text_of(path: Path) -> str:
    """The text of a file that is to be added to, which is empty if there is none yet."""
    try:
        text = read_text(path) if path.exists() else ""
        if text and b"\0" in path.read_bytes():
            raise ValueError("is not in UTF-8. Save it as that")
    except ValueError as error:
        raise click.ClickException(f"{path} {error}.") from None
    return text


def _append(path: Path, text: str, *, mode: int) -> None:
    before = _text_of(path)
    gap = "" if not before else "\n" if before.endswith("\n") else "\n\n"
    try:
        descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_APPEND, mode)
        newline = "\r\n" if "\r\n" in before else "\n"
        with open(descriptor, "w", encoding="utf-8", errors="replace", newline=newline) as file:
            file.write(gap + text)
    except OSError as error:
        raise click.ClickException(f"Cannot write {path}: {error.strerror}.") from None
