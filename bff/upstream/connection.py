"""urllib3's connections, held to the current attempt's deadline."""

import http.client
import io
import re
import socket
from typing import Any

from urllib3.connection import HTTPConnection, HTTPSConnection

from bff.upstream.deadline import current_attempt

WRITE_BYTES = 64 * 1024  # TLS starts its time-out afresh for each write

_NEXT_CHUNK = re.compile(rb"\r\n0*[1-9a-fA-F][0-9a-fA-F]*\r\n.", re.DOTALL)


class _DeadlineReader(io.RawIOBase):
    """A socket's input, where each read gets only the time that the attempt has left."""

    position = 0
    has_ended = False

    def __init__(self, sock: socket.socket, stream: io.RawIOBase) -> None:
        self._sock = sock
        self._stream = stream

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int | None:
        count = current_attempt.get().read(self._sock, self._stream, buffer)
        self.position += count or 0
        self.has_ended = count == 0
        return count

    def tell(self) -> int:
        return self.position

    def close(self) -> None:
        self._stream.close()
        super().close()


class _Response(http.client.HTTPResponse):
    """The standard library's response, read under the deadline and past any interim replies."""

    def __init__(self, sock: socket.socket, *args: Any, **kwargs: Any) -> None:
        super().__init__(sock, *args, **kwargs)
        self._reader = _DeadlineReader(sock, self.fp.detach())
        self.fp = io.BufferedReader(self._reader)

    def begin(self) -> None:
        try:
            super().begin()
            # The library skips only 100. Taken as final, a 103 would leave the real reply on the
            # connection, for the next caller.
            while self.status < 200:
                self.headers = None  # type: ignore[assignment]
                super().begin()
        except http.client.HTTPException as error:
            error.args = ()  # they quote the reply, which may echo a key, and tracers record them
            raise
        if self._reader.has_ended:
            raise http.client.IncompleteRead(b"")

    def read1(self, n: int = -1) -> bytes:
        """Read a chunk and all others that have arrived, so that they are relayed in one write."""
        data = super().read1(n)
        while len(data) < n and self._has_next_chunk():
            data += super().read1(n - len(data))
        return data

    def _has_next_chunk(self) -> bool:
        if not (self.chunk_left == 0 and self.fp and self.fp.tell() < self._reader.position):
            return False  # `peek` would wait
        return bool(_NEXT_CHUNK.match(self.fp.peek()))


class DeadlineConnection(HTTPConnection):
    """A connection that writes under the deadline, and notes when a request starts to leave."""

    response_class = _Response
    _unsent: list[bytes] | None = None  # gathers a request, but not a proxy's CONNECT

    def request(self, *args: Any, **kwargs: Any) -> None:
        """Send what urllib3 writes in one piece, which spares both ends a wake-up."""
        if self.sock is None:
            self.connect()
        unsent: list[bytes] = []
        self._unsent = unsent
        try:
            super().request(*args, **kwargs)
        finally:
            self._unsent = None
        attempt, data = current_attempt.get(), b"".join(unsent)
        if attempt.hidden_target:  # added last, where no tracer looks; see `HttpClient.open`
            data = data.replace(b" HTTP/1.1\r\n", attempt.hidden_target + b" HTTP/1.1\r\n", 1)
        for start in range(0, len(data), WRITE_BYTES):
            attempt.limit(self.sock)
            attempt.was_sent = True
            super().send(data[start : start + WRITE_BYTES])

    def send(self, data: Any) -> None:
        if self._unsent is None:
            super().send(data)
        else:
            self._unsent.append(data)


class DeadlineTlsConnection(DeadlineConnection, HTTPSConnection):
    """The same, over TLS."""
