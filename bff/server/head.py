"""A request's line and headers, read into a WSGI environ."""

import asyncio
import re
import sys
from functools import lru_cache
from urllib.parse import unquote_to_bytes
from wsgiref.types import WSGIEnvironment

from httptools import HttpParserError, HttpParserUpgrade, HttpRequestParser

from bff.errors import Refusal
from bff.server.refusals import malformed

MAX_BYTES = 64 * 1024
MAX_HEADERS = 128
BYTES_AN_ENTRY = 160  # what Python takes to keep a header, besides its text

_SCHEME_AND_HOST = re.compile(rb"https?://[^/?#]*", re.IGNORECASE)


def environ_of(transport: asyncio.BaseTransport) -> WSGIEnvironment:
    """The WSGI variables that all of a connection's requests share."""
    # A unix socket's names are strings, and a peer that has already gone has none.
    peer, own = transport.get_extra_info("peername"), transport.get_extra_info("sockname")
    peer = peer if isinstance(peer, tuple) else ("", 0)
    own = own if isinstance(own, tuple) else ("localhost", 80)
    return {
        "REMOTE_ADDR": peer[0],
        "SCRIPT_NAME": "",
        "SERVER_NAME": own[0],
        "SERVER_PORT": str(own[1]),
        "wsgi.errors": sys.stderr,
        "wsgi.input_terminated": True,
        "wsgi.multiprocess": True,
        "wsgi.multithread": True,
        "wsgi.run_once": False,
        "wsgi.url_scheme": "http",
        "wsgi.version": (1, 0),
    }


def next_stop(data: bytes, start: int) -> int:
    """Return the offset just past the first place where a head or a chunked body could end.

    The parser cannot be paused, so it is fed no further than that at a time. Otherwise one read
    of pipelined requests would become thousands of them in memory.
    """
    if start == 0 and data.startswith((b"\n", b"\r\n")):  # the last read may have the rest
        return data.index(b"\n") + 1
    found = data.find(b"\n\r\n", max(start - 2, 0))
    return len(data) if found < 0 else found + 3


class Head:
    """A request line and headers. `feed` it until it `is_whole`.

    The methods named `on_…` are the parser's callbacks.
    """

    is_whole = False
    keep_alive = False
    target = b""
    _size = 0
    _count = 0

    def __init__(self, environ: WSGIEnvironment) -> None:
        self.environ = environ
        self._parser = HttpRequestParser(self)

    @property
    def memory(self) -> int:
        return self._size + BYTES_AN_ENTRY * len(self.environ)

    def feed(self, data: bytes, start: int) -> int:
        """Consume the head's bytes, and return the offset after them. Raises `Refusal`."""
        stop = next_stop(data, start)
        self._size += stop - start
        if self._size > MAX_BYTES:
            raise _too_large()
        try:
            self._parser.feed_data(data[start:stop])
        except HttpParserUpgrade:
            pass  # an offer, such as of HTTP/2, which a server may ignore
        except HttpParserError:
            if self._count > MAX_HEADERS:
                raise _too_large() from None
            raise malformed("The request line or a header is not valid HTTP/1.1.") from None
        return stop

    def discard(self) -> None:
        """Break the reference cycle with the parser, which would wait for the collector."""
        del self._parser

    def on_url(self, part: bytes) -> None:
        self.target += part

    def on_header(self, name: bytes, value: bytes) -> None:
        self._count += 1
        if self._count > MAX_HEADERS:
            raise ValueError("too many headers")
        if key := (_cached_key_of(name) if len(name) < 64 else _key_of(name)):
            text = value.rstrip(b" \t").decode("latin-1")
            if key in self.environ:
                if key == "HTTP_HOST":
                    raise ValueError("two hosts")
                text = self.environ[key] + ("; " if key == "HTTP_COOKIE" else ",") + text
            self.environ[key] = text

    def on_headers_complete(self) -> None:
        parser, environ, target = self._parser, self.environ, self.target
        version = parser.get_http_version()
        if version not in ("1.1", "1.0"):
            raise ValueError("another protocol")
        if not target.startswith(b"/") and (origin := _SCHEME_AND_HOST.match(target)):
            target = b"/" + target[origin.end() :].removeprefix(b"/")
        path, _, query = target.partition(b"#")[0].partition(b"?")
        environ["REQUEST_METHOD"] = parser.get_method().decode()
        environ["SERVER_PROTOCOL"] = "HTTP/" + version
        environ["PATH_INFO"] = (unquote_to_bytes(path) if b"%" in path else path).decode("latin-1")
        environ["QUERY_STRING"] = query.decode("latin-1")
        self.keep_alive = parser.should_keep_alive()
        self.is_whole = True


def _key_of(name: bytes) -> str | None:
    """A header's WSGI key. None if it has an underscore, which WSGI confuses with a dash."""
    if b"_" in name:
        return None
    key = name.decode("latin-1").upper().replace("-", "_")
    return key if key in ("CONTENT_TYPE", "CONTENT_LENGTH") else f"HTTP_{key}"


_cached_key_of = lru_cache(maxsize=256)(_key_of)


def _too_large() -> Refusal:
    message = f"A request may have {MAX_HEADERS} headers, of {MAX_BYTES // 1024} KiB in all."
    return Refusal(431, "too_large", message)
