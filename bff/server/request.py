"""A request that is still arriving."""

from collections.abc import Hashable
from wsgiref.types import WSGIEnvironment

from bff.server.body import Body, body_for
from bff.server.head import Head
from bff.server.site import Site

WHOLE_TIMEOUTS = 6  # a body has this many of the site's time-outs in all


class Request:
    """An incoming request and its deadline.

    The head has one time-out to arrive. The body has one for each silence, and six in all.
    """

    body: Body | None = None

    def __init__(self, site: Site, environ: WSGIEnvironment, now: float) -> None:
        self.head = Head(environ)
        self.environ = environ
        self.deadline = now + site.body_timeout
        self._final_deadline = self.deadline
        self._site = site

    @property
    def credentials(self) -> Hashable:
        return self.environ.get("HTTP_AUTHORIZATION"), self.environ.get("HTTP_COOKIE")

    @property
    def in_memory(self) -> int:
        return self.head.memory + (self.body.in_memory if self.body else 0)

    def feed(self, data: bytes, now: float) -> bytes | None:
        """Once the request is whole, returns the bytes that follow it. Raises `Refusal`."""
        position, end, timeout = 0, len(data), self._site.body_timeout
        while self.body is None:
            if position == end:
                return None
            position = self.head.feed(data, position)
            if self.head.is_whole:
                self.body = body_for(self.environ, self._site.max_bytes(self.environ["PATH_INFO"]))
                self._final_deadline = now + WHOLE_TIMEOUTS * timeout
        while not self.body.is_whole:
            if position == end:
                self.deadline = min(now + timeout, self._final_deadline)
                return None
            position = self.body.feed(data, position)
        self.body.file.seek(0)
        self.environ["wsgi.input"] = self.body.file
        self.environ["bff.arrived"] = now  # by `time.monotonic`
        return data[position:]

    def take_expectation(self) -> bool:
        """True, once, if the client waits to be asked for the body."""
        return (
            self.body is not None
            and self.environ.pop("HTTP_EXPECT", "").lower() == "100-continue"
            and self.environ["SERVER_PROTOCOL"] == "HTTP/1.1"
        )
