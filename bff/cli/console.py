"""`bff console`"""

import signal
import time
from contextlib import suppress
from pathlib import Path

import click

from bff.admin.console.server import running_console
from bff.cli.common import env_file_option, load_configuration
from bff.settings.store import MemoryLocation


@click.command()
@click.option(
    "--port",
    type=click.IntRange(0, 65535),
    default=8700,
    show_default=True,
    help="On 127.0.0.1. 0 is any that is free.",
)
@env_file_option
def console(port: int, env_file: Path | None) -> None:
    """Open a live page of spend and callers, with the controls as buttons."""
    settings = load_configuration(env_file).settings
    if isinstance(settings.store, MemoryLocation):
        raise click.ClickException("BFF_STORE is memory://, which no other process can reach.")
    for ending in (signal.SIGINT, signal.SIGTERM):
        signal.signal(ending, signal.default_int_handler)
    with suppress(KeyboardInterrupt), running_console(settings, port) as link:
        click.echo(f"The console is at {link}\nThe link works once. Ctrl-C stops the console.")
        while True:
            time.sleep(3600)
