"""`bff init`: writes a first settings file."""

import os
import re
import secrets
from importlib.resources import files
from pathlib import Path

import click

from bff.cli.common import printable
from bff.configuration import CATALOG
from bff.settings import from_mapping
from bff.settings.reader import Reader
from bff.vendors.snowcone.sandbox_shop import new_shop


@click.command()
@click.option(
    "--env-file",
    default=".env",
    type=click.Path(path_type=Path),
    help="Write this file, not ./.env.",
)
@click.option(
    "--sandbox-shop",
    is_flag=True,
    help="Ask Snowcone for a free trial shop, and write its keys too.",
)
def init(env_file: Path, sandbox_shop: bool) -> None:
    """Write a .env file with a new SECRET_KEY and commented examples."""
    # The file is claimed first, so that a shop is never made with nowhere to keep its secret.
    try:
        descriptor = os.open(env_file, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
    except FileExistsError:
        raise click.ClickException(f"{env_file} already exists, so it was not changed.") from None
    except OSError as error:
        raise click.ClickException(f"Cannot write {env_file}: {error.strerror}.") from None
    try:
        with open(descriptor, "w", encoding="utf-8") as file:
            shop: dict[str, str] = {}
            advice = ["Fill in the settings that you need, or run `bff add` to add a paid API."]
            if sandbox_shop:
                shop, advice = new_shop(Reader(from_mapping(CATALOG, os.environ)))
            file.write(_filled({"SECRET_KEY": secrets.token_urlsafe(32), **shop}))
    except BaseException:
        env_file.unlink()
        raise
    click.echo(f"Wrote {env_file}, which only you can read.")
    for line in [*advice, "Then run `bff doctor`."]:
        click.echo(printable(line))


def _filled(values: dict[str, str]) -> str:
    """Return the template, with each of `values` in place of its commented example."""
    template = (files("bff.cli") / "env.template").read_text("utf-8")
    return re.sub(
        r"(?m)^# (\w+)=.*$",
        lambda line: f"{line[1]}={values[line[1]]}" if line[1] in values else line[0],
        template,
    )
