"""`bff usage`: who used what, as a table, JSON, CSV or HTML."""

import sys
from collections.abc import Iterator, Sequence
from datetime import timedelta
from functools import partial
from pathlib import Path

import click

from bff.admin.features import Features
from bff.admin.reports.formats import WRITERS
from bff.admin.reports.report import UsageReader, days_between
from bff.billing.periods import current_day
from bff.cli import reporting
from bff.cli.common import env_file_option, load_configuration, printable, warn


@click.command()
@click.option(
    "--since",
    default="30d",
    show_default=True,
    help="Start at this UTC date, or cover this many days including today.",
)
@click.option(
    "--caller",
    metavar="ID",
    callback=reporting.utf8_text,
    help="Report on this caller only, such as user:42.",
)
@click.option(
    "--top",
    default=20,
    show_default=True,
    type=click.IntRange(1),
    help="List this many callers in the table or the HTML.",
)
@reporting.format_option("json", "every figure as JSON")
@reporting.format_option("csv", "a row for each caller and day")
@reporting.format_option("html", "a page with charts")
@env_file_option
def usage(
    since: str, caller: str | None, top: int, env_file: Path | None, **outputs: str | None
) -> None:
    """Show what each caller and model has used, and how much of the spend cap is left."""
    name, path = reporting.chosen_format(outputs)
    today, first = current_day(), reporting.parse_first_day(since)
    if first is None:
        message = "Write a date as 2026-06-14, or a number of days as 7d."
        raise click.BadParameter(message, param_hint="--since")
    configuration = load_configuration(env_file)
    settings = configuration.settings
    store = reporting.open_existing_store(settings)
    days = days_between(max(first, today - timedelta(days=settings.quota.usage_days)), today)

    reader = UsageReader(store, settings, Features.of(configuration), days, caller, _with_progress)
    reporting.write_report(partial(WRITERS[name], reader, top), name, path)
    if caller and not reader.has_found_rows and not reporting.warn_if_unknown(store, caller):
        warn(f"Nothing is recorded for {printable(caller)} since {days[0]}.")


def _with_progress(days: Sequence[str]) -> Iterator[str]:
    if not sys.stderr.isatty():
        yield from days
        return
    try:
        with click.progressbar(days, label="Reading days", show_pos=True, file=sys.stderr) as bar:
            yield from bar
    finally:
        click.echo("\x1b[A\x1b[2K", err=True, nl=False)  # erases the bar
