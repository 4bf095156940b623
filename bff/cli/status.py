"""`bff status`: the cap, the pause and the blocks."""

import json
from collections.abc import Iterator
from datetime import UTC, datetime
from pathlib import Path

import click

from bff.admin.amounts import Amounts
from bff.admin.features import Features
from bff.admin.operator import Operator, Status, in_utc
from bff.billing.controls import Change
from bff.cli.common import env_file_option, load_configuration, printable, warn
from bff.settings.store import MemoryLocation, SqliteLocation
from bff.store import open_store


@click.command()
@click.option("--json", "as_json", is_flag=True, help="Print JSON, for a program to read.")
@env_file_option
def status(as_json: bool, env_file: Path | None) -> None:
    """Show how much of the spend cap is left, whether spending is paused, and who is blocked."""
    configuration = load_configuration(env_file)
    settings = configuration.settings
    location = settings.store
    if isinstance(location, SqliteLocation) and not location.path.exists():
        location = MemoryLocation()  # reads as empty, without creating the file
    store = open_store(location, timeout=settings.store_timeout)
    found = Operator(store, settings.quota, settings.money, Features.of(configuration)).status()
    for warning in found.warnings:
        warn(warning)
    amounts = Amounts(settings.money)
    if as_json:
        click.echo(json.dumps({"store": str(settings.store), **_document(found, amounts)}))
    else:
        lines = [f"Store: {settings.store}", *_lines(found, amounts)]
        click.echo("\n".join(map(printable, lines)))


def _lines(found: Status, amounts: Amounts) -> Iterator[str]:
    yield from map(amounts.cap_as_text, found.headroom)
    if found.upload_mb_left is not None:
        yield f"Upload cap: {found.upload_mb_left:,} MB left"
    yield f"Spending: paused {_details(found.pause)}" if found.pause else "Spending: on"
    yield f"Blocks: {len(found.blocks):,}" if found.blocks else "Blocks: none"
    for block in found.blocks:
        yield f"  {block.who}  {_details(block)}"


def _details(change: Change) -> str:
    until = f", until {in_utc(change.until)}" if change.until else ""
    return f"since {in_utc(change.at)}{until}{f': {change.reason}' if change.reason else ''}"


def _document(found: Status, amounts: Amounts) -> dict[str, object]:
    pause = found.pause
    return {
        "cap": list(map(amounts.cap_as_json, found.headroom)),
        **({} if found.upload_mb_left is None else {"upload_mb_left": found.upload_mb_left}),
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
