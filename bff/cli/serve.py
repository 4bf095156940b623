"""`bff serve`: runs the gateway in production."""

import math
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from wsgiref.types import WSGIApplication

import click
from click.core import ParameterSource

from bff import server
from bff.body import MAX_PAID_BYTES
from bff.cli.common import checked, env_file_option, warn
from bff.configuration import CATALOG
from bff.errors import SettingsError
from bff.fast_path import create_site
from bff.server import Site, check_address, scratch_directory
from bff.settings import from_environment
from bff.settings.gateway import Settings
from bff.settings.store import MemoryLocation
from bff.store import open_store

SPARE_STOP_SECONDS = 15


@click.command()
@click.option("--host", default="127.0.0.1", show_default=True, help="The address to listen on.")
@click.option(
    "--port",
    default=8000,
    show_default=True,
    type=click.IntRange(1, 65535),
    help="The port to listen on.",
)
@click.option(
    "--socket",
    type=click.Path(path_type=Path, readable=False),
    help="Listen on this unix socket, in place of a host and port.",
)
@click.option(
    "--workers",
    default=1,
    show_default=True,
    type=click.IntRange(1),
    help="How many processes serve. Use one for each core.",
)
@env_file_option
def serve(host: str, port: int, socket: Path | None, workers: int, env_file: Path | None) -> None:
    """Run the gateway on a production server."""
    source_of = click.get_current_context().get_parameter_source
    if socket and ParameterSource.COMMANDLINE in (source_of("host"), source_of("port")):
        raise click.UsageError("Give either --socket, or --host and --port.")
    values = from_environment(CATALOG, env_file)
    settings = checked(values).settings
    _check_store(settings, workers)
    for warning in values.warnings:  # the workers log the rest
        warn(warning)
    if socket and not (settings.gate.trusted_proxies or settings.gate.address_header):
        warn(
            "A unix socket has no client address, so all guests share one address's limits. "
            "Set BFF_TRUSTED_PROXIES."
        )
    check_address(socket or (host, port))
    open_store(settings.store, timeout=settings.store_timeout)  # a wrong file stops us here, once

    with scratch_directory() as scratch:
        url = f"http://{f'[{host}]' if ':' in host else host}:{port}"
        click.echo(f"Serving on {f'unix:{socket}' if socket else url}", err=True)
        values.by_name.setdefault("BFF_METRICS_DIR", scratch)
        values.warnings.clear()
        # Workers get what was checked, so one that restarts cannot pick up a half-edited file.
        run_server(
            partial(create_site, values),
            host=host,
            port=port,
            socket=socket,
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
    socket: Path | None = None,
    workers: int = 1,
    generate_concurrency: int = 256,
    stop_seconds: int = 5,
) -> None:
    """Serve until SIGINT or SIGTERM. Each worker process calls `load_app` for what it serves."""
    status = server.serve(
        partial(_load_site, load_app),
        socket or (host, port),
        workers=workers,
        threads=THREADS_BESIDES_GENERATE + generate_concurrency,
        stop_seconds=stop_seconds,
    )
    if status:
        sys.exit(status)


def _load_site(load_app: Callable[[], Site | WSGIApplication]) -> Site:
    loaded = load_app()
    return loaded if isinstance(loaded, Site) else Site(loaded, lambda path: MAX_PAID_BYTES)
