"""`bff demo`: a shop on loopback that needs no account and leaves nothing behind."""

import tempfile
from functools import partial
from pathlib import Path

import click

HOST = "127.0.0.1"


@click.command()
@click.option("--port", type=click.IntRange(1, 65535), default=8000, show_default=True)
def demo(port: int) -> None:
    """Run a demo shop against local stand-ins for the vendors."""
    # Imported here, so that no other command loads the stand-ins.
    from bff.cli.server import run_server
    from bff.sandbox.shop import load_demo

    with tempfile.TemporaryDirectory(prefix="bff-demo-") as directory:
        load_app = partial(load_demo, origin=f"http://{HOST}:{port}", directory=Path(directory))
        run_server(load_app, host=HOST, port=port, stop_seconds=1)
