"""`bff console`: serves the operator's page on loopback."""

import signal
import time
from contextlib import suppress
from pathlib import Path

import click

from bff.admin.console.server import running_console
from bff.admin.features import Features
from bff.cli.common import env_file_option, load_configuration
from bff.cli.reporting import require_shared_store


@click.command()
@click.option(
    "--port",
    type=click.IntRange(0, 65535),
    default=8700,
    show_default=True,
    help="Listen on this port of 127.0.0.1. With 0, any free port is used.",
)
@env_file_option
def console(port: int, env_file: Path | None) -> None:
    """Serve a live page of spend, callers and calls, with buttons to block, credit and pause."""
    configuration = load_configuration(env_file)
    settings, features = configuration.settings, Features.of(configuration)
    require_shared_store(settings)
    for signal_number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(signal_number, signal.default_int_handler)
    with suppress(KeyboardInterrupt), running_console(settings, features, port) as link:
        click.echo(f"The console is at {link}\nThe link works once. Ctrl-C stops the console.")
        while True:
            time.sleep(3600)
