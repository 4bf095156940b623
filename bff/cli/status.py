"""`bff status`"""

import json
from collections.abc import Iterator
from datetime import UTC, datetime
from pathlib import Path

import click

from bff.admin.operator import Operator, Status, in_utc
from bff.billing.controls import Change
from bff.cli.common import env_file_option, load_configuration, printable, warn
from bff.settings.store import MemoryLocation, SqliteLocation
from bff.store import open_store


@click.command()
@click.option("--json", "as_json", is_flag=True, help="For a program to read.")
@env_file_option
def status(as_json: bool, env_file: Path | None) -> None:
    """Show the cap's headroom, the pause and the blocks."""
    settings = load_configuration(env_file).settings
    location = settings.store
    if isinstance(location, SqliteLocation) and not location.path.exists():
        location = MemoryLocation()  # as empty, and a look leaves no file behind
    found = Operator(open_store(location, timeout=settings.store_timeout), settings.quota).status()
    for warning in found.warnings:
        warn(warning)
    if as_json:
        click.echo(json.dumps({"store": str(settings.store), **_document(found)}))
    else:
        click.echo("\n".join(map(printable, [f"Store: {settings.store}", *_lines(found)])))


def _lines(found: Status) -> Iterator[str]:
    for period, spent, cap in found.headroom:
        left = max(0, cap - spent)
        yield f"Spend cap for {period.name}: {spent:,} of {cap:,} spent, {left:,} left"
    yield f"Spending: paused {_details(found.pause)}" if found.pause else "Spending: on"
    yield f"Blocks: {len(found.blocks):,}" if found.blocks else "Blocks: none"
    for block in found.blocks:
        yield f"  {block.who}  {_details(block)}"


def _details(change: Change) -> str:
    until = f", until {in_utc(change.until)}" if change.until else ""
    return f"since {in_utc(change.at)}{until}{f': {change.reason}' if change.reason else ''}"


def _document(found: Status) -> dict[str, object]:
    pause = found.pause
    return {
        "cap": [
            {"period": period.name, "cap": cap, "spent": spent, "left": max(0, cap - spent)}
            for period, spent, cap in found.headroom
        ],
        "paused": pause is not None,
        "pause": pause and {"since": _iso(pause.at), "reason": pause.reason},
        "blocks": [
            {
                "who": block.who,
                "kind": block.account.partition(":")[0],
                "since": _iso(block.at),
                "until": block.until and _iso(block.until),
                "reason": block.reason,
            }
            for block in found.blocks
        ],
    }


def _iso(moment: float) -> str:
    return datetime.fromtimestamp(moment, UTC).isoformat(timespec="seconds")
