"""`bff sign`: signs URLs at the command line."""

from pathlib import Path

import click

from bff.cli.common import env_file_option, load_configuration
from bff.configuration import SIGNING_SETTINGS
from bff.errors import UrlError


@click.command()
@click.argument("urls", metavar="URL...", nargs=-1, required=True)
@env_file_option
def sign(urls: tuple[str, ...], env_file: Path | None) -> None:
    """Print each URL with its signature.

    If any is refused, none is printed, so the lines always match the arguments.
    With BFF_SIGNATURE_SECONDS set, imgix, ImageKit and imgproxy URLs get an expiry.
    """
    signer = load_configuration(env_file).signer
    if not signer:
        raise click.ClickException(f"Signing needs {SIGNING_SETTINGS}.")
    signed, refused, expiry = [], [], signer.current_expiry()
    for number, url in enumerate(urls, start=1):
        try:
            signed.append(signer.sign_until(url, expiry))
        except UrlError as error:
            refused.append(f"URL {number}: {error.code}: {error.message}")
    if refused:
        raise click.ClickException("\n".join(refused))
    click.echo("\n".join(signed))
