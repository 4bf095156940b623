"""`bff serve`"""

import math
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from wsgiref.types import WSGIApplication

import click

from bff import server
from bff.body import MAX_PAID_BYTES
from bff.cli.common import checked, env_file_option, warn
from bff.configuration import CATALOG
from bff.errors import SettingsError
from bff.fast_path import create_site
from bff.server import Site, free_address
from bff.settings import from_environment
from bff.settings.gateway import Settings
from bff.settings.store import MemoryLocation
from bff.store import open_store

SPARE_STOP_SECONDS = 15


@click.command()
@click.option("--host", default="127.0.0.1", show_default=True, help="The address to listen on.")
@click.option("--port", default=8000, show_default=True, type=click.IntRange(1, 65535))
@click.option(
    "--workers", default=1, show_default=True, type=click.IntRange(1), help="One for each core."
)
@env_file_option
def serve(host: str, port: int, workers: int, env_file: Path | None) -> None:
    """Run the gateway on a production server."""
    values = from_environment(CATALOG, env_file)
    settings = checked(values).settings
    _check_store(settings, workers)
    for warning in values.warnings:  # the workers log the rest
        warn(warning)
    free_address(host, port)
    open_store(settings.store, timeout=settings.store_timeout)  # a wrong file stops us here, once

    click.echo(f"Serving on http://{f'[{host}]' if ':' in host else host}:{port}", err=True)
    with tempfile.TemporaryDirectory(prefix="bff-") as scratch:
        values.by_name.setdefault("BFF_METRICS_DIR", scratch)
        values.warnings.clear()
        # Workers get what was checked, so one that restarts cannot pick up a half-edited file.
        run_server(
            partial(create_site, values),
            host=host,
            port=port,
            workers=workers,
            generate_concurrency=settings.generate_concurrency,
            stop_seconds=math.ceil(settings.generate_timeout) + SPARE_STOP_SECONDS,
        )


def _check_store(settings: Settings, workers: int) -> None:
    if not isinstance(settings.store, MemoryLocation):
        return
    if not settings.dev:
        problem = "forgets all spending at each restart. Unset it, or set BFF_DEV=1 for a trial"
    elif workers > 1:
        problem = "would give each worker its own limits and spend cap. Unset it, or use one worker"
    else:
        return
    raise SettingsError([f"BFF_STORE=memory:// {problem}."])


# A slow API call or an open stream holds a thread, so there must be many. They start on demand.
# Every other kind of waiting has its own bound, and together they leave about half of these.
THREADS_BESIDES_GENERATE = 1024


def run_server(
    load_app: Callable[[], Site | WSGIApplication],
    *,
    host: str,
    port: int,
    workers: int = 1,
    generate_concurrency: int = 256,
    stop_seconds: int = 5,
) -> None:
    """Serve until SIGINT or SIGTERM. Each worker process calls `load_app` for what it serves."""
    status = server.serve(
        partial(_load_site, load_app),
        host=host,
        port=port,
        workers=workers,
        threads=THREADS_BESIDES_GENERATE + generate_concurrency,
        stop_seconds=stop_seconds,
    )
    if status:
        sys.exit(status)


def _load_site(load_app: Callable[[], Site | WSGIApplication]) -> Site:
    loaded = load_app()
    return loaded if isinstance(loaded, Site) else Site(loaded, lambda path: MAX_PAID_BYTES)
