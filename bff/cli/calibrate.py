from pathlib import Path

import click

from bff.cli.common import env_file_option
from bff.errors import SettingsError
from bff.settings import from_surroundings
from bff.settings.reader import Reader
from bff.signing.calibration import recipes_fitting
from bff.signing.recipe import Recipe

NO_FIT = """No recipe gives this URL's signature. Check that:
  - SNOWCONE_SHOP_SECRET is the current secret of the shop in the URL, and was when it was signed
  - the URL is exactly as the vendor gave it: in quotes, with nothing unescaped or reordered
  - it is the mockup URL itself, not the address that it redirects to
If all that holds, the vendor uses a recipe that this release cannot produce."""

CHANCE_LENGTH = 6  # below this, one of the recipes tried could fit by luck


@click.command()
@click.argument("url")
@env_file_option
def calibrate(url: str, env_file: Path | None) -> None:
    """Find SNOWCONE_SIGNATURE from one URL that the vendor signed.

    It needs only SNOWCONE_SHOP_SECRET, and works offline.
    """
    read = Reader(from_surroundings(env_file))
    secret = read.secret("SNOWCONE_SHOP_SECRET")
    if read.problems or secret is None:
        raise SettingsError(read.problems or ["SNOWCONE_SHOP_SECRET must be set."])
    recipes = recipes_fitting(url, secret)
    if not recipes:
        raise click.ClickException(NO_FIT)
    click.echo(f"SNOWCONE_SIGNATURE={recipes[0]}")
    for doubt in _doubts(recipes):
        click.echo(doubt, err=True)


def _doubts(recipes: list[Recipe]) -> list[str]:
    best, *others = recipes
    doubts = []
    if others:
        names = ", ".join(map(str, others))
        doubts.append(f"This sample cannot tell that recipe apart from {names}.")
    if any(other.sorted != best.sorted for other in others):
        doubts.append("Its query is already sorted. Try a URL whose parameters are out of order.")
    if any(other.encoding != best.encoding for other in others):
        doubts.append("Its signature has none of + / - _. Try a URL whose signature has one.")
    if best.length and best.length < CHANCE_LENGTH:
        doubts.append("So short a signature can fit by chance. Confirm it with a second URL.")
    return doubts
