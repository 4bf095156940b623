"""One call of the WSGI app, on a thread."""

import threading
from collections.abc import Callable
from typing import Any
from wsgiref.types import WSGIApplication, WSGIEnvironment

from bff.errors import Refusal
from bff.log import log_fault
from bff.server.framing import Headers, Reply
from bff.server.refusals import closing_reply
from bff.server.writer import Writer

WINDOW_BYTES = 64 * 1024  # how far a reply may run ahead of its reader


class Exchange:
    """Runs the app for one request, and sends its reply.

    `environ["bff.when_gone"](callback)` asks to be told if the client disconnects before the end.
    Nothing else interrupts the app. A reply that is being streamed is closed at its next piece.
    One that raises `ConnectionAbortedError` is cut short on purpose, and no fault is logged.

    `out` and `finish` belong to the loop, and are only ever called through `on_loop`.
    """

    def __init__(
        self,
        app: WSGIApplication,
        environ: WSGIEnvironment,
        out: Writer,
        finish: Callable[[bytes, bool], None],
        on_loop: Callable[..., object],
        *,
        keep_alive: bool,
    ) -> None:
        self.keep_alive = keep_alive
        self._app = app
        self._environ = environ
        self._out = out
        self._finish = finish
        self._on_loop = on_loop
        self._reply: Reply | None = None
        self._has_sent = False
        self._ahead = 0
        self._last = b""
        self._disconnect = _Disconnect()
        environ["bff.when_gone"] = self._disconnect.when_gone

    def client_disconnected(self) -> list[Callable[[], object]]:
        """Return the callbacks that are due. They may block, so the loop must not run them."""
        return self._disconnect.happen()

    def run(self) -> None:
        body = self._environ["wsgi.input"]
        ending = (b"", False)  # hanging up with no ending tells the reader that it is cut short
        try:
            reply = self._answer()
            if reply.left == 0 or not self._disconnect.has_happened:
                ending = (self._last + reply.end(), reply.keep_alive)
        except Exception as error:  # noqa: BLE001
            if not isinstance(error, ConnectionAbortedError):
                log_fault(error)
            if not self._has_sent:
                failure = Refusal(500, "internal_error", "The gateway failed. Its log says more.")
                ending = (closing_reply(failure), False)
        finally:
            self._on_loop(self._finish, *ending)
            body.close()

    def _answer(self) -> Reply:
        pieces = self._app(self._environ, self._start_response)
        try:
            for piece in pieces:
                self._write(piece)
                if self._disconnect.has_happened or (self._reply and self._reply.left == 0):
                    break
        finally:
            if hasattr(pieces, "close"):
                pieces.close()
        return self._started_reply()

    def _start_response(
        self, status: str, headers: Headers, exc_info: Any = None, /
    ) -> Callable[[bytes], None]:
        if exc_info and self._has_sent:
            raise exc_info[1]
        self._reply = Reply(
            status,
            headers,
            keep_alive=self.keep_alive,
            method=self._environ["REQUEST_METHOD"],
            is_http_1_0=self._environ["SERVER_PROTOCOL"] == "HTTP/1.0",
        )
        return self._write

    def _started_reply(self) -> Reply:
        if self._reply is None:
            raise RuntimeError("the app did not call start_response")
        return self._reply

    def _write(self, piece: bytes) -> None:
        reply = self._started_reply()
        data = reply.frame(piece)
        if reply.left == 0:
            # It goes with the ending: one trip to the loop, and only after `close` has settled.
            self._last += data
        elif data:
            self._has_sent = True
            self._on_loop(self._out.send, data)
            self._ahead += len(data)
            if self._ahead >= WINDOW_BYTES:
                drained = threading.Event()
                self._on_loop(self._out.when_drained, drained.set)
                drained.wait()
                self._ahead = 0


class _Disconnect:
    """Whether the client has disconnected, and the callbacks that wait for that."""

    def __init__(self) -> None:
        self.has_happened = False
        self._callbacks: list[Callable[[], object]] = []
        self._lock = threading.Lock()

    def when_gone(self, callback: Callable[[], object]) -> None:
        with self._lock:
            if not self.has_happened:
                self._callbacks.append(callback)
                return
        callback()

    def happen(self) -> list[Callable[[], object]]:
        with self._lock:
            self.has_happened = True
            due, self._callbacks = self._callbacks, []
        return due
