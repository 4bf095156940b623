from pathlib import Path

import click

from bff.cli.common import env_file_option
from bff.configuration import CATALOG
from bff.errors import SettingsError
from bff.settings import from_environment
from bff.settings.reader import Reader
from bff.vendors.snowcone.calibration import NO_FIT, doubts_about, recipes_fitting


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
    recipes = recipes_fitting(url, secret)
    if not recipes:
        raise click.ClickException(NO_FIT)
    click.echo(f"SNOWCONE_SIGNATURE={recipes[0]}")
    for doubt in doubts_about(recipes):
        click.echo(doubt, err=True)
