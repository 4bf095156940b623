"""The server behind `bff sandbox`, which routes requests on one port to all the stand-ins."""

import contextlib
import random
import socket
import threading
from collections.abc import Iterator
from dataclasses import replace
from urllib.parse import urlsplit

from bff.sandbox.model import WORD_SECONDS
from bff.sandbox.standin import HOST, NOT_FOUND, Reply, Request, StandIn
from bff.sandbox.vendors import Vendors

SOCKET_HANDSHAKE = b"GET /realtime?"


class SinglePortServer(StandIn):
    """Serves every stand-in at one address. Its keys never change, so a `.env` stays valid."""

    def __init__(self) -> None:
        # These keys are no secret: they open only the stand-ins, which listen on loopback.
        keys = random.Random("bff sandbox")
        self.vendors = vendors = Vendors(lambda size: keys.randbytes(size).hex())
        vendors.openai.pause_seconds = vendors.anthropic.pause_seconds = WORD_SECONDS
        # Their paths differ, but the edge takes any single segment for a product, so it is last.
        self._stand_ins: list[StandIn] = [
            vendors.turnstile,
            vendors.api,
            vendors.bucket,
            vendors.edge,
        ]
        self._by_prefix: dict[str, StandIn] = {
            "/openai": vendors.openai,
            "/anthropic": vendors.anthropic,
            "/fal": vendors.fal,
        }

    @contextlib.contextmanager
    def running(self, port: int = 0) -> Iterator[None]:
        realtime = self.vendors.realtime
        with realtime.running():
            self._realtime_port = urlsplit(realtime.url).port
            with super().running(port):
                for stand_in in self._stand_ins:
                    stand_in.url = self.url
                for prefix, stand_in in self._by_prefix.items():
                    stand_in.url = self.url + prefix
                realtime.url = self.url.replace("http", "ws", 1) + "/realtime"
                yield

    def answer(self, request: Request) -> Reply:
        for prefix, stand_in in self._by_prefix.items():
            if request.target.startswith(f"{prefix}/"):
                return stand_in.answer(replace(request, target=request.target.removeprefix(prefix)))
        replies = (stand_in.answer(request) for stand_in in self._stand_ins)
        return next((reply for reply in replies if reply is not NOT_FOUND), NOT_FOUND)

    def handle_raw(self, connection: socket.socket) -> bool:
        """Relay a WebSocket connection to the realtime stand-in, which has a server of its own."""
        if connection.recv(len(SOCKET_HANDSHAKE), socket.MSG_PEEK) != SOCKET_HANDSHAKE:
            return False
        with socket.create_connection((HOST, self._realtime_port)) as server:
            threading.Thread(target=_relay, args=(connection, server), daemon=True).start()
            _relay(server, connection)
        return True


def _relay(source: socket.socket, sink: socket.socket) -> None:
    """Copy bytes from one socket to the other until either closes."""
    with contextlib.suppress(OSError):
        while data := source.recv(65536):
            sink.sendall(data)
    with contextlib.suppress(OSError):
        sink.shutdown(socket.SHUT_WR)
