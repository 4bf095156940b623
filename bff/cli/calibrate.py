"""`bff calibrate`: finds how Snowcone computes its signatures."""

from pathlib import Path

import click

from bff.cli.common import env_file_option
from bff.configuration import CATALOG
from bff.errors import SettingsError
from bff.settings import from_environment
from bff.settings.reader import Reader
from bff.vendors.snowcone.calibration import NO_MATCH, caveats, matching_recipes


@click.command()
@click.argument("url")
@env_file_option
def calibrate(url: str, env_file: Path | None) -> None:
    """Find SNOWCONE_SIGNATURE from one URL that the vendor signed.

    It needs only SNOWCONE_SHOP_SECRET, and works offline.
    """
    read = Reader(from_environment(CATALOG, env_file))
    secret = read.secret("SNOWCONE_SHOP_SECRET")
    if read.problems or secret is None:
        raise SettingsError(read.problems or ["SNOWCONE_SHOP_SECRET must be set."])
    recipes = matching_recipes(url, secret)
    if not recipes:
        raise click.ClickException(NO_MATCH)
    click.echo(f"SNOWCONE_SIGNATURE={recipes[0]}")
    for caveat in caveats(recipes):
        click.echo(caveat, err=True)
