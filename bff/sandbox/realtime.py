"""A stand-in for the live-mockup WebSocket. A socket lasts only as long as its token.

The vendor does not publish its messages. Here a message is a JSON object with `product` and the
parameters of a mockup URL, and the answer is `{"svg": ...}`.
"""

import contextlib
import json
import logging
import secrets
import threading
import time
from collections.abc import Iterator
from urllib.parse import parse_qsl

from websockets import ConnectionClosed, Request, Response
from websockets.sync.server import ServerConnection, serve

from bff.sandbox.mockups import FindPicture, draw_mockup, no_picture
from bff.sandbox.standin import HOST, json_object

TOKEN_EXPIRED = 4001  # close codes from 4000 up are the application's


class Realtime:
    url: str

    def __init__(self) -> None:
        self.find_picture: FindPicture = no_picture
        self._lock = threading.Lock()
        self._expiry_by_token: dict[str, float] = {}
        self._connections: set[ServerConnection] = set()

    @property
    def open_sockets(self) -> int:
        return len(self._connections)

    def admit_until(self, expires_at: float) -> str:
        """Issue a token that is valid until `expires_at`, in Unix seconds."""
        token, now = secrets.token_urlsafe(), time.time()
        with self._lock:
            live = {old: expiry for old, expiry in self._expiry_by_token.items() if expiry > now}
            self._expiry_by_token = {**live, token: expires_at}
        return token

    def drop_sockets(self) -> None:
        """Close every socket, as a restart of the service would."""
        for connection in self._connections.copy():
            connection.close(1012, "restarting")

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        # At debug level the library would log each handshake, token included.
        silent_logger = logging.Logger(__name__, logging.CRITICAL)
        with serve(
            self._serve_socket,
            HOST,
            0,
            process_request=self._admit,
            close_timeout=1,
            logger=silent_logger,
        ) as server:
            self.url = f"ws://{HOST}:{server.socket.getsockname()[1]}/realtime"
            threading.Thread(target=server.serve_forever, daemon=True).start()
            try:
                yield
            finally:
                self.drop_sockets()

    def _seconds_left(self, handshake: Request) -> float:
        token = dict(parse_qsl(handshake.path.partition("?")[2])).get("token", "")
        return self._expiry_by_token.get(token, 0) - time.time()

    def _admit(self, connection: ServerConnection, handshake: Request) -> Response | None:
        if self._seconds_left(handshake) <= 0:
            return connection.respond(401, "The token is missing, unknown or expired")
        return None

    def _serve_socket(self, connection: ServerConnection) -> None:
        assert connection.request is not None
        self._connections.add(connection)
        try:
            with contextlib.suppress(TimeoutError, ConnectionClosed):
                while (seconds_left := self._seconds_left(connection.request)) > 0:
                    message = json_object(connection.recv(seconds_left))
                    design = {name: str(value) for name, value in message.items()}
                    svg = draw_mockup(design.get("product", ""), design, self.find_picture)
                    connection.send(json.dumps({"svg": svg}))
            connection.close(TOKEN_EXPIRED, "token expired")
        finally:
            self._connections.discard(connection)
