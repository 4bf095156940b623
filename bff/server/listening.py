"""Listening sockets, and how many connections the open-files limit allows."""

import errno
import socket
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from bff.errors import GatewayError

Address = tuple[str, int] | Path  # a host and port, or a unix socket

BACKLOG = 2048
MAX_CONNECTIONS = 8192
FILES_A_CONNECTION = 2  # its socket, and its upload's file or its call to an API
SPARE_FILES = 1024  # for the store, the log and idle connections to APIs


class ListenError(GatewayError):
    """The address is taken, or is not this machine's."""


def check_address(address: Address) -> None:
    """Raise `ListenError` unless the address is free."""
    listeners(address, 1)[0].close()
    if isinstance(address, Path):
        address.unlink()


def listeners(address: Address, workers: int) -> list[socket.socket]:
    """Listen on the address. Raises `ListenError`.

    On Linux each worker gets a TCP socket of its own, and the kernel spreads connections evenly
    over them. Otherwise there is one socket, for all to share.
    """
    with _explained(address):
        if isinstance(address, Path):
            return [_listen_on_path(address)]
        family, _, _, _, resolved = min(socket.getaddrinfo(*address, type=socket.SOCK_STREAM))
        only = _listen_on_port(family, resolved, reuse_port=False)
        if workers == 1 or sys.platform != "linux":
            return [only]
        only.close()  # it proved that no other server would silently share the port
        return [_listen_on_port(family, resolved, reuse_port=True) for _ in range(workers)]


def _listen_on_port(family: int, address: Any, *, reuse_port: bool) -> socket.socket:
    return socket.create_server(
        address,
        family=family,
        backlog=BACKLOG,
        reuse_port=reuse_port,
        dualstack_ipv6=address[0] == "::" and socket.has_dualstack_ipv6(),
    )


def _listen_on_path(path: Path) -> socket.socket:
    if not hasattr(socket, "AF_UNIX"):
        raise OSError("This system has no unix sockets")
    if path.is_socket():
        with socket.socket(socket.AF_UNIX) as probe:
            probe.setblocking(False)
            if probe.connect_ex(str(path)) == errno.ECONNREFUSED:
                path.unlink()  # left by a server that was killed
    elif path.exists():
        raise OSError("It exists, and is not a socket")
    listener = socket.socket(socket.AF_UNIX)
    try:
        listener.bind(str(path))
        # Open to local users, as a loopback port is. The directory's permissions can narrow that.
        path.chmod(0o666)
        listener.listen(BACKLOG)
    except OSError:
        listener.close()
        raise
    return listener


def allow_connections() -> int:
    """Raise the open-files limit as far as is needed and allowed. Returns how many then fit."""
    files = wanted = MAX_CONNECTIONS * FILES_A_CONNECTION + SPARE_FILES
    if sys.platform != "win32":
        import resource

        files, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        for attempt in (wanted, hard, 10_240):  # macOS has a ceiling that it does not state
            if 0 <= files < attempt <= wanted:
                with suppress(ValueError, OSError):
                    resource.setrlimit(resource.RLIMIT_NOFILE, (attempt, hard))
                    files = attempt
    files = files if 0 <= files < wanted else wanted
    return (files - min(SPARE_FILES, files // 8)) // FILES_A_CONNECTION


@contextmanager
def _explained(address: Address) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        reason = (error.strerror or str(error)).partition(" (")[0]
        if isinstance(address, Path):
            where, flag = str(address), "--socket"
        else:
            where, flag = f"{address[0]}:{address[1]}", "--port"
        message = f"Cannot listen on {where}: {reason}. Choose another with {flag}."
        raise ListenError(message) from None
