"""`bff doctor`: checks the set-up, and says how to fix each problem."""

from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import click

from bff.cli.common import checked, env_file_option, printable
from bff.cli.doctor import live as live_checks
from bff.cli.doctor import offline
from bff.cli.doctor.gate import check_gate
from bff.cli.doctor.running import check_gateway
from bff.configuration import CATALOG
from bff.errors import SettingsError
from bff.finding import Finding, failure
from bff.settings import from_environment
from bff.vendors.s3 import S3Vendor

COLOURS = {"ok": "green", "warn": "yellow", "FAIL": "red"}


@click.command()
@click.option(
    "--live", is_flag=True, help="Also make free calls to the vendors, and try an upload."
)
@click.option("--url", help="Say why this image URL is broken. With --live, also fetch it.")
@click.option(
    "--gateway", metavar="URL", help="Also test the running gateway, through the shop's public URL."
)
@click.option("--strict", is_flag=True, help="Exit with status 1 on a warning too.")
@env_file_option
def doctor(
    live: bool, url: str | None, gateway: str | None, strict: bool, env_file: Path | None
) -> None:
    """Check the set-up, and say how to fix each problem.

    The exit status is 1 if any check fails.
    """
    counts: Counter[str] = Counter()
    for level, text, fix in _examine(env_file, live, url, gateway):
        counts[level] += 1
        click.echo(f"{click.style(level.ljust(4), fg=COLOURS[level])}  {printable(text)}")
        if fix:
            click.echo(f"      Fix: {printable(fix)}")
    click.echo(f"\nFailures: {counts['FAIL']}. Warnings: {counts['warn']}.")
    if counts["FAIL"] or (strict and counts["warn"]):
        raise click.exceptions.Exit(1)


def _examine(
    env_file: Path | None, live: bool, url: str | None, gateway: str | None
) -> Iterator[Finding]:
    values = from_environment(CATALOG, env_file)
    try:
        configuration = checked(values, has_own_checks=True)
    except SettingsError as error:
        yield from map(failure, error.problems)
        return
    yield from offline.check_settings(configuration)
    yield from offline.check_secrets(values, configuration, env_file or Path(".env"))
    yield from check_gate(configuration)
    yield from offline.check_limits(configuration)
    yield from offline.check_store(configuration)
    if url:
        yield offline.check_url(configuration, url)
    if live:
        yield from live_checks.check_vendors(configuration, url)
        yield from configuration.vendor(S3Vendor).check_bucket(gateway)
    if gateway:
        yield from check_gateway(configuration, gateway)
