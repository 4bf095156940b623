"""The production server behind `bff serve` and `bff demo`."""

import socket
import sys
from collections.abc import Callable
from functools import partial
from wsgiref.types import StartResponse, WSGIApplication, WSGIEnvironment

import click

# A stalled upload or a slow API call holds a thread, so there must be many. They start on
# demand. With generate, grants, challenges and key fetches all full, 640 are left for the rest.
THREADS_BESIDES_GENERATE = 1024
CONNECTIONS = 8192


def run_server(
    load_app: Callable[[], WSGIApplication],
    *,
    host: str,
    port: int,
    workers: int = 1,
    generate_concurrency: int = 256,
    stop_seconds: int = 5,
) -> None:
    """Serve until SIGINT or SIGTERM. Each worker process calls `load_app` for its WSGI app."""
    from granian import Granian
    from granian.constants import HTTPModes, Interfaces
    from granian.log import LogLevels

    address = claim_address(host, port)
    _allow_many_sockets()
    Granian(
        "bff",
        address=address,
        port=port,
        interface=Interfaces.WSGI,
        http=HTTPModes.http1,
        websockets=False,
        workers=workers,
        blocking_threads=THREADS_BESIDES_GENERATE + generate_concurrency,
        backlog=2048,
        backpressure=CONNECTIONS,
        respawn_failed_workers=True,
        workers_kill_timeout=stop_seconds,
        log_level=LogLevels.error,
    ).serve(target_loader=partial(_start_worker, load_app), wrap_loader=False)


def _start_worker(load_app: Callable[[], WSGIApplication]) -> WSGIApplication:
    app = load_app()

    def buffered(environ: WSGIEnvironment, start_response: StartResponse) -> list[bytes]:
        # No reply here streams, and Granian sends a list in one step but an iterator in several.
        chunks = app(environ, start_response)
        try:
            return list(chunks)
        finally:
            if hasattr(chunks, "close"):
                chunks.close()

    return buffered


def claim_address(host: str, port: int) -> str:
    """The IP address to listen on, if it is free. The server would share it without a word."""
    try:
        family, _, _, _, address = min(socket.getaddrinfo(host, port, type=socket.SOCK_STREAM))
        socket.create_server(address, family=family).close()
    except OSError as error:
        reason = (error.strerror or "").partition(" (")[0]
        raise click.ClickException(
            f"Cannot listen on {host}:{port}: {reason}. Choose another with --port."
        ) from None
    return str(address[0])


def _allow_many_sockets() -> None:
    if sys.platform != "win32":
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        wanted = CONNECTIONS + 2048
        if 0 <= soft < wanted:
            resource.setrlimit(
                resource.RLIMIT_NOFILE, (min(wanted, hard) if hard > 0 else wanted, hard)
            )
