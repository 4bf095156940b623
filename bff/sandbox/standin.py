"""A small HTTP server that shows a stand-in each request exactly as it arrived.

WSGI would decode the path first, and a signature covers the bytes that were sent.
"""

import contextlib
import itertools
import json
import socket
import socketserver
import sys
import threading
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from email.message import Message
from http.server import BaseHTTPRequestHandler
from typing import Any
from urllib.parse import parse_qsl

HOST = "127.0.0.1"


@dataclass(frozen=True)
class Request:
    method: str
    target: str  # path and query, undecoded
    headers: Message
    body: bytes

    @property
    def path(self) -> str:
        return self.target.partition("?")[0]

    @property
    def query(self) -> dict[str, str]:
        return dict(parse_qsl(self.target.partition("?")[2]))

    @property
    def json(self) -> dict[str, Any]:
        return json_object(self.body)


@dataclass(frozen=True)
class Reply:
    status: int
    body: bytes | Iterable[bytes] = b""  # pieces are sent as they come
    headers: Mapping[str, str] = field(default_factory=dict)


def json_object(text: str | bytes) -> dict[str, Any]:
    """Parse `text` as a JSON object. Anything else gives an empty one."""
    try:
        value = json.loads(text)
    except (ValueError, RecursionError):
        return {}
    return value if isinstance(value, dict) else {}


def json_reply(status: int, value: object) -> Reply:
    return Reply(status, json.dumps(value).encode(), {"Content-Type": "application/json"})


def error_reply(status: int, code: str, message: str) -> Reply:
    return json_reply(status, {"code": code, "message": message})


def svg_reply(svg: str) -> Reply:
    headers = {"Content-Type": "image/svg+xml", "Content-Security-Policy": "default-src 'none'"}
    return Reply(200, svg.encode(), headers)


NOT_FOUND = error_reply(404, "not_found", "No such route")


class StandIn(ABC):
    """Base class for a local imitation of a vendor's HTTP service.

    A subclass implements `answer`. `url` is the service's origin while it is running.
    """

    url: str

    @abstractmethod
    def answer(self, request: Request) -> Reply: ...

    def handle_raw(self, connection: socket.socket) -> bool:
        """Serve a new connection without parsing it as HTTP, or return False to decline it."""
        return False

    @contextlib.contextmanager
    def running(self, port: int = 0) -> Iterator[None]:
        """Serve on loopback for the length of a `with` block. Port 0 picks a free one."""
        with _Server(self, port) as server:
            self.url = f"http://{HOST}:{server.server_address[1]}"
            # The argument is how often the loop looks for a shutdown, in seconds.
            threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
            try:
                yield
            finally:
                server.shutdown()


class _Server(socketserver.ThreadingTCPServer):
    daemon_threads = True
    allow_reuse_address = sys.platform != "win32"  # there, it would share a port that is in use
    request_queue_size = 1024  # race tests connect by the hundred

    def __init__(self, stand_in: StandIn, port: int) -> None:
        super().__init__((HOST, port), _Handler)
        self.stand_in = stand_in


class _Handler(BaseHTTPRequestHandler):
    server: _Server
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def handle(self) -> None:
        with contextlib.suppress(ConnectionError):  # browsers drop images they no longer need
            if not self.server.stand_in.handle_raw(self.connection):
                super().handle()

    def respond(self) -> None:
        length = self.headers.get("Content-Length", "")
        body = self.rfile.read(int(length)) if length.isdecimal() else b""
        target = self.requestline.split()[1]  # `self.path` has had its slashes tidied
        reply = self.server.stand_in.answer(Request(self.command, target, self.headers, body))

        self.send_response(reply.status)
        for name, value in reply.headers.items():
            self.send_header(name, value)
        if isinstance(reply.body, bytes):
            self.send_header("Content-Length", str(len(reply.body)))
        else:
            self.send_header("Transfer-Encoding", "chunked")
        self.send_header("Access-Control-Allow-Origin", "*")
        self.end_headers()
        if self.command != "HEAD":
            self._send(reply.body)

    def _send(self, body: bytes | Iterable[bytes]) -> None:
        if isinstance(body, bytes):
            self.wfile.write(body)
            return
        for piece in itertools.chain(filter(None, body), [b""]):
            self.wfile.write(b"%x\r\n%s\r\n" % (len(piece), piece))

    do_DELETE = do_GET = do_HEAD = do_OPTIONS = do_POST = do_PUT = respond

    def log_message(self, format: str, *args: object) -> None:
        """Log nothing: request targets hold signatures."""
