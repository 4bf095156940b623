"""`bff demo`: a shop on loopback that needs no account and leaves nothing behind."""

import atexit
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import click
from flask import Flask

from bff.admin.console.server import running_console
from bff.admin.features import Features
from bff.server import scratch_directory

HOST = "127.0.0.1"


@click.command()
@click.option(
    "--port",
    type=click.IntRange(1, 65535),
    default=8000,
    show_default=True,
    help="The port to listen on, at 127.0.0.1.",
)
def demo(port: int) -> None:
    """Run a demo shop against local stand-ins for the vendors."""
    from bff.cli.serve import run_server

    with scratch_directory("bff-demo-") as directory:
        load_app = partial(_load_shop, origin=f"http://{HOST}:{port}", directory=Path(directory))
        run_server(load_app, host=HOST, port=port, stop_seconds=1)


def _load_shop(*, origin: str, directory: Path) -> Flask:
    """Start the stand-ins and the console, and return the shop. It runs in the worker process."""
    # Imported here, so that no other command loads the stand-ins.
    from bff.sandbox.shop import load_demo

    app, stack = load_demo(origin=origin, directory=directory), ExitStack()
    console = running_console(app.extensions["bff"].settings, Features(has_uploads=True))
    link = stack.enter_context(console)
    atexit.register(stack.close)
    click.echo(f"Its console is at {link} (the link works once).")
    return app
