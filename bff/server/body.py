"""A request's body, gathered before any thread is asked to read it."""

import io
import tempfile
from contextlib import suppress
from typing import IO
from wsgiref.types import WSGIEnvironment

from httptools import HttpParserError, HttpRequestParser

from bff.server.head import next_stop
from bff.server.refusals import malformed, server_busy, too_large

MAX_IN_MEMORY = 64 * 1024
MAX_BETWEEN_CHUNKS = 4096  # a chunk's extensions, or the trailers
# Each piece of a chunked body is a turn of Python on the loop, so they may not all be tiny.
FREE_PIECES = 65_536
BYTES_A_FURTHER_PIECE = 64


class Body:
    """A body of a stated length. `feed` it until it `is_whole`."""

    in_memory = 0
    on_disk = 0

    def __init__(self, length: int) -> None:
        self.is_whole = not length
        self.file: IO[bytes] = io.BytesIO()
        self._left = length

    def feed(self, data: bytes, start: int) -> int:
        """Consume the body's bytes, and return the offset after them. Raises `Refusal`."""
        piece = data[start : start + self._left]
        self._keep(piece)
        self._left -= len(piece)
        self.is_whole = not self._left
        return start + len(piece)

    def close(self) -> None:
        with suppress(OSError):
            self.file.close()

    def _keep(self, piece: bytes) -> None:
        if not self.on_disk and self.in_memory + len(piece) <= MAX_IN_MEMORY:
            self.in_memory += self.file.write(piece)
            return
        try:
            if isinstance(self.file, io.BytesIO):
                piece = self.file.getvalue() + piece
                self.file, self.in_memory = tempfile.TemporaryFile(), 0  # noqa: SIM115
            self.on_disk += self.file.write(piece)
            self.file.flush()
        except OSError as error:
            raise server_busy(f"an upload's temporary file failed: {error.strerror}") from None


class ChunkedBody(Body):
    """A body in chunked transfer encoding."""

    def __init__(self, max_bytes: int) -> None:
        super().__init__(0)
        self.is_whole = False
        self._max_bytes = max_bytes
        self._chunks = _Chunks()
        self._parser = HttpRequestParser(self._chunks)
        self._parser.feed_data(b"POST / HTTP/1.1\r\nTransfer-Encoding: chunked\r\n\r\n")
        self._pieces = 0
        self._since_content = 0

    def feed(self, data: bytes, start: int) -> int:
        # In short steps, or a long trailer could arrive unmeasured in the same step as content.
        stop = min(next_stop(data, start), start + 4 * MAX_BETWEEN_CHUNKS)
        try:
            self._parser.feed_data(data[start:stop])
        except HttpParserError:
            raise malformed("The body's chunks are broken. Send it again.") from None
        content = b"".join(self._chunks.pieces)
        self._pieces += len(self._chunks.pieces) or 1
        self._chunks.pieces.clear()
        self._since_content = 0 if content else self._since_content + stop - start

        size = self.in_memory + self.on_disk + len(content)
        if size > self._max_bytes:
            raise too_large(self._max_bytes)
        if self._since_content > MAX_BETWEEN_CHUNKS:
            raise malformed("The body's chunk extensions or trailers are too long.")
        if self._pieces > FREE_PIECES + size // BYTES_A_FURTHER_PIECE:
            raise malformed("The body has too many small chunks. Send larger ones.")
        self._keep(content)
        self.is_whole = self._chunks.has_ended
        return stop


class _Chunks:
    """The parser's callbacks. There is none for trailers, so they never pass for headers."""

    def __init__(self) -> None:
        self.pieces: list[bytes] = []
        self.has_ended = False
        self.on_body = self.pieces.append

    def on_message_complete(self) -> None:
        self.has_ended = True


def body_for(environ: WSGIEnvironment, max_bytes: int) -> Body:
    """Choose how to read a request's body. Raises `Refusal`."""
    # The parser has already refused two lengths, and a length beside an encoding.
    encoding = environ.get("HTTP_TRANSFER_ENCODING")
    if encoding is None:
        length = 0
        if stated := environ.get("CONTENT_LENGTH"):
            # `int` refuses thousands of digits, even if they are leading zeros.
            environ["CONTENT_LENGTH"] = stated = stated.lstrip("0") or "0"
            length = int(stated)
        if length > max_bytes:
            raise too_large(max_bytes)
        return Body(length)
    is_chunked = encoding.lower() == "chunked" and environ["SERVER_PROTOCOL"] == "HTTP/1.1"
    if not is_chunked or "CONTENT_LENGTH" in environ:
        raise malformed("Send a Content-Length, or Transfer-Encoding: chunked over HTTP/1.1.")
    return ChunkedBody(max_bytes)
