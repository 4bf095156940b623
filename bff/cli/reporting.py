"""What the operator's commands share: the store, dates and durations, output files and hints."""

import io
import re
import shlex
import shutil
import tempfile
from collections.abc import Callable, Mapping, Sequence
from datetime import date, timedelta
from typing import IO

import click

from bff.admin.callers import is_known, suggestions_for
from bff.billing.periods import current_day
from bff.cli.common import printable, warn
from bff.settings.files import is_undecoded
from bff.settings.gateway import Settings
from bff.settings.store import MemoryLocation, SqliteLocation
from bff.store import open_store
from bff.store.base import Store

Command = Callable[..., None]

DRAFT_BYTES_IN_MEMORY = 128 * 1024
REPORT_TIMEOUT_SECONDS = 10

_UNITS = {"seconds": 1, "minutes": 60, "hours": 3600, "days": 86_400, "weeks": 604_800}
_SPAN = r"([0-9]{1,9}(?:\.[0-9]{1,9})?)\s*([a-z]+)\s*"


def require_shared_store(settings: Settings) -> None:
    if isinstance(settings.store, MemoryLocation):
        raise click.ClickException("BFF_STORE is memory://, which no other process can reach.")


def open_existing_store(settings: Settings) -> Store:
    """Open the store for a report. A mistyped path must not pass for an empty store."""
    if isinstance(settings.store, SqliteLocation) and not settings.store.path.exists():
        raise click.ClickException(
            f"There is no store at {settings.store.path}. Run this where the gateway has run, "
            "or set BFF_STORE as it has it."
        )
    return open_store(settings.store, timeout=max(settings.store_timeout, REPORT_TIMEOUT_SECONDS))


def utf8_text(context: click.Context, option: click.Parameter, text: str | None) -> str | None:
    """A callback that refuses an option whose bytes are not UTF-8."""
    if text and is_undecoded(text):
        raise click.BadParameter("It is not UTF-8.")
    return text


def parse_duration(text: str) -> float | None:
    """The seconds in a text such as 90s or 1h30m, or None if it is no duration above zero."""
    text = text.strip().lower()
    spans = [
        float(count) * seconds
        for count, unit in re.findall(_SPAN, text)
        for name, seconds in _UNITS.items()
        if name.startswith(unit)
    ]
    return (sum(spans) or None) if re.fullmatch(f"(?:{_SPAN}){{{len(spans)}}}", text) else None


def parse_first_day(since: str) -> date | None:
    """Read --since as a date, or as a number of UTC days that includes today."""
    if match := re.fullmatch("([1-9][0-9]{0,3})d?", since):
        return current_day() - timedelta(days=int(match[1]) - 1)
    try:
        first = date.fromisoformat(since)
    except ValueError:
        return None
    if first > (today := current_day()):
        raise click.BadParameter(f"It is only {today} in UTC.", param_hint="--since")
    return first


def format_option(name: str, contents: str) -> Callable[[Command], Command]:
    return click.option(
        f"--{name}",
        is_flag=False,
        flag_value="-",
        metavar="[FILE]",
        help=f"Write {contents}, to FILE or standard output.",
    )


def chosen_format(outputs: Mapping[str, str | None]) -> tuple[str, str]:
    """The name and the path of the one `format_option` that was given, or else the table."""
    chosen = [(name, path) for name, path in outputs.items() if path is not None]
    if len(chosen) > 1:
        *others, last = (f"--{name}" for name, _ in chosen)
        raise click.UsageError(f"Choose one of {', '.join(others)} and {last}.")
    return chosen[0] if chosen else ("table", "-")


def write_report(write: Callable[[IO[str]], None], name: str, path: str) -> None:
    """Write to a temporary file first, so that an outage cannot leave half of a report."""
    with (
        tempfile.SpooledTemporaryFile(DRAFT_BYTES_IN_MEMORY) as file,
        io.TextIOWrapper(file, "utf-8", newline="") as draft,
    ):
        try:
            write(draft)
            draft.seek(0)
        except OSError as error:
            message = f"Cannot write a temporary file: {error.strerror}. Set TMPDIR."
            raise click.ClickException(message) from None
        if name == "table":
            click.echo(draft.read(), nl=False)
        else:
            _copy(file, path)


def _copy(report: IO[bytes], path: str) -> None:
    try:
        with click.open_file(path, "wb") as out:
            shutil.copyfileobj(report, out)
            out.flush()
    except BrokenPipeError:
        raise  # as after `| head`; click exits quietly
    except OSError as error:
        raise click.ClickException(f"Cannot write {path}: {error.strerror}.") from None


def warn_if_unknown(store: Store, caller: str) -> bool:
    """Explain an empty report whose --caller may be mistyped. Returns whether it warned."""
    if is_known(store, caller):
        return False
    warn(f"Nothing is recorded for {printable(caller)}. An id is written whole, as in user:42.")
    suggest_commands("caller", suggestions_for(store, caller))
    return True


def suggest_commands(parameter: str, callers: Sequence[str]) -> None:
    """Print the running command again, with each of these ids as the value of `parameter`."""
    for caller in callers:
        command = command_line(click.get_current_context().command, {parameter: caller})
        click.echo(f"If you meant {printable(caller)}, run: {command}", err=True)


def command_line(command: click.Command, changes: Mapping[str, str]) -> str:
    """A command to paste into a shell, with the running command's values and these changes."""
    values = click.get_current_context().params | dict(changes)
    words = ["bff", str(command.name)]
    for parameter in command.params:
        value = values.get(parameter.name or "")
        if value is None or value == parameter.default:
            continue
        if isinstance(parameter, click.Option):
            words.append(parameter.opts[0])
        words += value if isinstance(value, tuple) else [str(value)]
    return printable(shlex.join(words))
