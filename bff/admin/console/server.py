"""Serves the console from a thread, so that it can run alone or beside the demo."""

import socket
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from werkzeug.serving import WSGIRequestHandler, make_server

from bff.admin.console.app import create_console
from bff.admin.console.guard import Guard
from bff.admin.features import Features
from bff.errors import GatewayError
from bff.settings.gateway import Settings

HOST = "127.0.0.1"


class _Handler(WSGIRequestHandler):
    timeout = 30

    def log(self, type: str, message: str, *args: object) -> None:
        """Log nothing, since a request line holds the key or the secret path."""


@contextmanager
def running_console(settings: Settings, features: Features, port: int = 0) -> Iterator[str]:
    """Serve the console, and yield its one-time link. With port 0, any free port is used."""
    try:
        listener = socket.create_server((HOST, port))
    except OSError as error:
        reason = (error.strerror or "").partition(" (")[0]
        message = f"Cannot listen on {HOST}:{port}: {reason}. Choose another with --port."
        raise GatewayError(message) from None
    with listener:
        guard = Guard(listener.getsockname()[1])
        app = create_console(settings, features, guard)
        server = make_server(
            HOST, port, app, threaded=True, request_handler=_Handler, fd=listener.fileno()
        )
    threading.Thread(target=server.serve_forever, args=[0.1], daemon=True).start()
    try:
        yield guard.link
    finally:
        server.shutdown()
