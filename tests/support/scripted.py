"""An HTTP server that answers with whatever bytes a test gives it, and keeps what it was sent."""

import json
import socket
import socketserver
import threading
from contextlib import suppress
from typing import NamedTuple


class Received(NamedTuple):
    method: str
    target: str
    headers: dict
    body: bytes
    connection: int

    @property
    def json(self):
        return json.loads(self.body)


def reply(status=200, body=None, **headers):
    """A whole reply. Underscores in a header's name stand for dashes."""
    if not isinstance(body, bytes):
        body = json.dumps({"ok": True} if body is None else body).encode()
    headers = {"Content_Type": "application/json", "Content_Length": len(body)} | headers
    lines = [f"{k.replace('_', '-')}: {v}\r\n" for k, v in headers.items() if v is not None]
    return f"HTTP/1.1 {status} Whatever\r\n{''.join(lines)}\r\n".encode("latin-1") + body


HANG_UP = None


class _Handler(socketserver.StreamRequestHandler):
    def handle(self):
        with suppress(OSError):
            while (request := self._read()) and self._answer(request):
                pass

    def _read(self):
        if not (line := self.rfile.readline()):
            return None
        method, target, _ = line.decode().split(" ")
        headers = {}
        while line := self.rfile.readline().strip():
            name, _, value = line.decode("latin-1").partition(":")
            headers[name.lower()] = value.strip()
        body = self.rfile.read(int(headers.get("content-length", 0)))
        return Received(method, target, headers, body, self.client_address[1])

    def _answer(self, request):
        self.server.received.append(request)
        answer = self.server.answer
        answer = answer(request) if callable(answer) else answer
        for piece in [answer] if answer is HANG_UP or isinstance(answer, bytes) else answer:
            if piece is HANG_UP:
                self.connection.shutdown(socket.SHUT_RDWR)
                return False
            self.wfile.write(piece)
        return True


class ScriptedServer(socketserver.ThreadingTCPServer):
    """`answer` is bytes, HANG_UP, an iterable of those, or a function of the request giving one."""

    daemon_threads = True
    request_queue_size = 1024

    def __init__(self, answer=None, *, tls=None):
        super().__init__(("127.0.0.1", 0), _Handler)
        if tls:
            self.socket = tls.wrap_socket(self.socket, server_side=True)
        self.url = f"http{'s' if tls else ''}://127.0.0.1:{self.server_address[1]}"
        self.answer = answer or reply()
        self.received = []
        self.released = threading.Event()

    def hold(self):
        """Keep every request waiting until `released` is set."""
        self.answer = lambda request: self.released.wait(120) and reply()

    def __enter__(self):
        threading.Thread(target=self.serve_forever, args=[0.01], daemon=True).start()
        return self

    def __exit__(self, *details):
        self.released.set()
        self.shutdown()
        self.server_close()
