"""`bff usage`"""

import io
import re
import shutil
import sys
import tempfile
from collections.abc import Callable, Iterator, Sequence
from datetime import date, timedelta
from pathlib import Path
from typing import IO

import click

from bff.admin.reports.formats import WRITERS
from bff.admin.reports.report import Source, days_between
from bff.billing.periods import current_periods
from bff.cli.common import env_file_option, load_configuration, printable, warn
from bff.settings.files import is_undecoded
from bff.settings.store import SqliteLocation

Command = Callable[..., None]

DRAFT_BYTES_IN_MEMORY = 128 * 1024


def _format_option(name: str, meaning: str) -> Callable[[Command], Command]:
    return click.option(
        f"--{name}",
        is_flag=False,
        flag_value="-",
        metavar="[FILE]",
        help=f"{meaning}, to FILE or standard output.",
    )


@click.command()
@click.option(
    "--since", default="30d", show_default=True, help="A UTC date, or days with today: 7d."
)
@click.option("--caller", help="Only this caller, such as user:42.")
@click.option(
    "--top",
    default=20,
    show_default=True,
    type=click.IntRange(1),
    help="How many callers the table and the HTML list.",
)
@_format_option("json", "Every figure")
@_format_option("csv", "A row for each caller and day")
@_format_option("html", "A report with charts, in one file")
@env_file_option
def usage(
    since: str, caller: str | None, top: int, env_file: Path | None, **outputs: str | None
) -> None:
    """Show who used what, and how much of the spend cap is left."""
    chosen = [(name, path) for name, path in outputs.items() if path is not None]
    if len(chosen) > 1:
        raise click.UsageError("Choose one of --json, --csv and --html.")
    name, path = chosen[0] if chosen else ("table", "-")
    today = date.fromisoformat(current_periods()[0].name)
    first = _first_day(since, today)
    if caller and is_undecoded(caller):
        raise click.BadParameter("It is not UTF-8.", param_hint="--caller")
    settings = load_configuration(env_file).settings
    if isinstance(settings.store, SqliteLocation) and not settings.store.path.exists():
        raise click.ClickException(
            f"There is no store at {settings.store.path}. Run this where the gateway has run, "
            "or set BFF_STORE as it has it."
        )
    first = max(first, today - timedelta(days=settings.quota.usage_days))

    source = Source(settings, days_between(first, today), caller, _with_progress)
    # Finished elsewhere first, so that an outage halfway leaves no half of a report.
    with (
        tempfile.SpooledTemporaryFile(DRAFT_BYTES_IN_MEMORY) as file,
        io.TextIOWrapper(file, "utf-8", newline="") as draft,
    ):
        try:
            WRITERS[name](source, top, draft)
            draft.seek(0)
        except OSError as error:
            message = f"Cannot write a temporary file: {error.strerror}. Set TMPDIR."
            raise click.ClickException(message) from None
        if caller and not source.has_anyone:
            hint = "An id is written whole, as in user:42."
            warn(f"Nothing is recorded for {printable(caller)}. {hint}")
        if name == "table":
            click.echo(draft.read(), nl=False)
        else:
            _copy(file, path)


def _with_progress(days: Sequence[str]) -> Iterator[str]:
    if not sys.stderr.isatty():
        yield from days
        return
    try:
        with click.progressbar(days, label="Reading days", show_pos=True, file=sys.stderr) as bar:
            yield from bar
    finally:
        click.echo("\x1b[A\x1b[2K", err=True, nl=False)  # rubs the bar out


def _copy(report: IO[bytes], path: str) -> None:
    try:
        with click.open_file(path, "wb") as out:
            shutil.copyfileobj(report, out)
            out.flush()
    except BrokenPipeError:
        raise  # as after `| head`, which click ends in silence
    except OSError as error:
        raise click.ClickException(f"Cannot write {path}: {error.strerror}.") from None


def _first_day(since: str, today: date) -> date:
    if match := re.fullmatch("([1-9][0-9]{0,3})d?", since):
        return today - timedelta(days=int(match[1]) - 1)
    try:
        first = date.fromisoformat(since)
    except ValueError:
        message = "Write a date as 2026-06-14, or a number of days as 7d."
        raise click.BadParameter(message, param_hint="--since") from None
    if first > today:
        raise click.BadParameter(f"It is only {today} in UTC.", param_hint="--since")
    return first
