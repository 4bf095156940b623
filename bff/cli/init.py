import os
import re
import secrets
from importlib.resources import files
from pathlib import Path
from typing import Any

import click

from bff.cli.common import printable
from bff.errors import SettingsError
from bff.settings import from_mapping
from bff.settings.reader import Reader, secure_url
from bff.upstream.http import CallError, HttpClient

SANDBOX_SECONDS = 20


@click.command()
@click.option(
    "--env-file", default=".env", type=click.Path(path_type=Path), help="Where to write it."
)
@click.option("--sandbox-shop", is_flag=True, help="Ask Snowcone for a free shop, and fill it in.")
def init(env_file: Path, sandbox_shop: bool) -> None:
    """Write a commented .env with a fresh SECRET_KEY."""
    # The file is claimed first, so that a shop is never made with nowhere to keep its secret.
    try:
        descriptor = os.open(env_file, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
    except FileExistsError:
        raise click.ClickException(f"{env_file} exists already, and is left as it is.") from None
    except OSError as error:
        raise click.ClickException(f"Cannot write {env_file}: {error.strerror}.") from None
    try:
        with open(descriptor, "w", encoding="utf-8") as file:
            shop, advice = _new_shop() if sandbox_shop else ({}, ["Fill in your shop."])
            file.write(_filled({"SECRET_KEY": secrets.token_urlsafe(32), **shop}))
    except BaseException:
        env_file.unlink()
        raise
    click.echo(f"Wrote {env_file}, readable only by you.")
    for line in [*advice, "Then run `bff doctor`."]:
        click.echo(printable(line))


def _filled(values: dict[str, str]) -> str:
    template = (files("bff.cli") / "env.template").read_text("utf-8")
    return re.sub(
        r"(?m)^# (\w+)=.*$",
        lambda line: f"{line[1]}={values[line[1]]}" if line[1] in values else line[0],
        template,
    )


def _new_shop() -> tuple[dict[str, str], list[str]]:
    read = Reader(from_mapping(os.environ))
    base = read.defaulted("SNOWCONE_API_BASE", secure_url()).rstrip("/")
    if read.problems:
        raise SettingsError(read.problems)
    try:
        reply = HttpClient().send(
            "POST", f"{base}/shops/sandbox", body=b"{}", timeout=SANDBOX_SECONDS
        )
    except CallError as error:
        raise click.ClickException(f"Cannot reach {base}: {error}. Nothing was written.") from None
    shop = reply.json()
    values = {
        "SNOWCONE_SHOP_ID": shop.get("shop_id", ""),
        "SNOWCONE_SHOP_SECRET": shop.get("shop_secret", ""),
        "SNOWCONE_SHOP_KEY": shop.get("api_key", ""),
    }
    if reply.status // 100 != 2 or not all(map(_is_safe_unquoted, values.values())):
        raise click.ClickException(
            f"{base} answered {reply.status} without a usable shop. Nothing was written."
        )
    if "mockups:realtime" in str(shop.get("api_key_scopes")):
        values["SNOWCONE_API_KEY"] = shop["api_key"]
    if read.has("SNOWCONE_API_BASE"):
        values["SNOWCONE_API_BASE"] = base
    return values, [f"Your sandbox shop is {shop['shop_id']}.", *_how_to_claim(shop.get("claim"))]


def _is_safe_unquoted(value: object) -> bool:
    return isinstance(value, str) and bool(re.fullmatch(r"(?!['\"#])[!-~]+", value))


def _how_to_claim(claim: Any) -> list[str]:
    details = claim if isinstance(claim, dict) else {"verification_uri": claim}
    address = details.get("verification_uri_complete") or details.get("verification_uri")
    lines = [f"To keep it, claim it at {address or 'your Snowcone dashboard'}"]
    if code := details.get("user_code"):
        lines.append(f"The code is {code}.")
    if isinstance(seconds := details.get("expires_in"), int):
        lines.append(f"Unclaimed, it expires in {seconds / 3600:.3g} hours.")
    return [*lines, "Claiming revokes the shop's key: put a new one in SNOWCONE_SHOP_KEY."]
