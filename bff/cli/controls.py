"""`bff block`, `unblock`, `pause`, `resume` and `credit`."""

from pathlib import Path

import click

from bff.admin.features import Features
from bff.admin.operator import Operator, Outcome
from bff.cli.common import env_file_option, load_configuration, printable, warn
from bff.cli.reporting import command_line, parse_duration, require_shared_store, suggest_commands
from bff.store import open_store

reason_option = click.option("--reason", default="", help="Keep this note with the change.")


@click.command()
@click.argument("who")
@click.option(
    "--for", "duration", metavar="TIME", help="Lift the block after this long, such as 2h or 7d."
)
@reason_option
@env_file_option
def block(who: str, duration: str | None, reason: str, env_file: Path | None) -> None:
    """Refuse a caller, such as user:42, or the guests at an address.

    WHO is a whole id, as `bff usage` shows it, or an IP address.
    """
    seconds = None if duration is None else parse_duration(duration)
    if duration is not None and seconds is None:
        message = "Write a time such as 90s, 30m, 2h, 1h30m or 7d."
        raise click.BadParameter(message, param_hint="--for")
    outcome = _operator(env_file).block(who, seconds=seconds, reason=reason)
    _print(outcome)
    if outcome.suggestions:
        undo = command_line(unblock, {"reason": ""})
        click.echo(f"To lift the block on {printable(who)}, run: {undo}", err=True)


@click.command()
@click.argument("who")
@reason_option
@env_file_option
def unblock(who: str, reason: str, env_file: Path | None) -> None:
    """Lift the block on a caller or an address."""
    _print(_operator(env_file).unblock(who, reason=reason))


@click.command()
@reason_option
@env_file_option
def pause(reason: str, env_file: Path | None) -> None:
    """Refuse all paid calls and uploads, until `bff resume`.

    Signing goes on. So do realtime grants, unless BFF_GRANT_PRICE gives them a price.
    """
    _print(_operator(env_file).pause(reason=reason))


@click.command()
@reason_option
@env_file_option
def resume(reason: str, env_file: Path | None) -> None:
    """End a pause, so that paid calls and uploads are served again."""
    _print(_operator(env_file).resume(reason=reason))


@click.command()
@click.argument("who", metavar="CALLER")
@click.argument("amount", nargs=-1, required=True, metavar="AMOUNT")
@reason_option
@env_file_option
def credit(who: str, amount: tuple[str, ...], reason: str, env_file: Path | None) -> None:
    """Add to a caller's own budgets, for today.

    AMOUNT is a number of credits, such as 20, or money, such as 0.50 USD. Money is rounded down
    to whole credits. The spend cap and the upload limits still apply.
    """
    _print(_operator(env_file).credit(who, " ".join(amount), reason=reason))


def _operator(env_file: Path | None) -> Operator:
    configuration = load_configuration(env_file)
    settings = configuration.settings
    require_shared_store(settings)
    store = open_store(settings.store, timeout=settings.store_timeout)
    return Operator(store, settings.quota, settings.money, Features.of(configuration))


def _print(outcome: Outcome) -> None:
    click.echo(printable(outcome.sentence))
    for warning in outcome.warnings:
        warn(printable(warning))
    suggest_commands("who", outcome.suggestions)
