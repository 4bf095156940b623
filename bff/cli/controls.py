"""`bff block`, `unblock`, `pause`, `resume` and `credit`."""

import re
from pathlib import Path

import click

from bff.admin.operator import Operator, Outcome
from bff.cli.common import env_file_option, load_configuration, printable, warn
from bff.settings.store import MemoryLocation
from bff.store import open_store

_UNITS = {"seconds": 1, "minutes": 60, "hours": 3600, "days": 86_400, "weeks": 604_800}
_SPAN = r"([0-9]{1,9}(?:\.[0-9]{1,9})?)\s*([a-z]+)\s*"

reason_option = click.option("--reason", default="", help="Kept in the record of changes.")


def _in_seconds(context: click.Context, option: click.Parameter, text: str | None) -> float | None:
    if text is None:
        return None
    text = text.strip().lower()
    spans = [
        float(count) * seconds
        for count, unit in re.findall(_SPAN, text)
        for name, seconds in _UNITS.items()
        if name.startswith(unit)
    ]
    if not re.fullmatch(f"(?:{_SPAN}){{{len(spans)}}}", text) or not sum(spans):
        raise click.BadParameter("Write a time such as 90s, 30m, 2h, 1h30m or 7d.")
    return sum(spans)


@click.command()
@click.argument("who")
@click.option("--for", "seconds", metavar="TIME", callback=_in_seconds, help="Such as 2h or 7d.")
@reason_option
@env_file_option
def block(who: str, seconds: float | None, reason: str, env_file: Path | None) -> None:
    """Refuse a caller, such as user:42, or the guests at an address."""
    _report(_operator(env_file).block(who, seconds=seconds, reason=reason))


@click.command()
@click.argument("who")
@reason_option
@env_file_option
def unblock(who: str, reason: str, env_file: Path | None) -> None:
    """Lift a block."""
    _report(_operator(env_file).unblock(who, reason=reason))


@click.command()
@reason_option
@env_file_option
def pause(reason: str, env_file: Path | None) -> None:
    """Stop all that costs credits. Signing and grants go on."""
    _report(_operator(env_file).pause(reason=reason))


@click.command()
@reason_option
@env_file_option
def resume(reason: str, env_file: Path | None) -> None:
    """End a pause."""
    _report(_operator(env_file).resume(reason=reason))


@click.command()
@click.argument("caller")
@click.argument("credits", type=int)
@reason_option
@env_file_option
def credit(caller: str, credits: int, reason: str, env_file: Path | None) -> None:
    """Add to a caller's own budgets, for today. The cap still applies."""
    _report(_operator(env_file).credit(caller, credits, reason=reason))


def _operator(env_file: Path | None) -> Operator:
    settings = load_configuration(env_file).settings
    if isinstance(settings.store, MemoryLocation):
        raise click.ClickException("BFF_STORE is memory://, which no other process can reach.")
    return Operator(open_store(settings.store, timeout=settings.store_timeout), settings.quota)


def _report(outcome: Outcome) -> None:
    for warning in outcome.warnings:
        warn(printable(warning))
    click.echo(printable(outcome.sentence))
