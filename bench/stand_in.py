"""A stand-in for the vendor's API that does no work, and is only as slow as it is told to be."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from urllib.parse import urlsplit

from bff.sandbox.standin import NOT_FOUND, Reply, Request, StandIn, json_reply

GENERATE_PATH = "/ai-generations/generate"
GRANT_PATH = "/realtime/grant"
ARTWORK = json_reply(200, {"images": [{"url": "https://cdn.example.com/art/generated.png"}]})


class Api(StandIn):
    def __init__(self) -> None:
        self.calls_held = 0
        self._is_holding = False
        self._changed = threading.Condition()

    @property
    def port(self) -> int:
        return urlsplit(self.url).port or 80

    def answer(self, request: Request) -> Reply:
        if request.path == GENERATE_PATH:
            return self.generate(request)
        if request.path == GRANT_PATH:
            return json_reply(200, {"token": "grant", "expiresAt": int(time.time() + 60) * 1000})
        return NOT_FOUND

    def generate(self, request: Request) -> Reply:
        with self._changed:
            self.calls_held += 1
            self._changed.wait_for(lambda: not self._is_holding)
            self.calls_held -= 1
        return ARTWORK

    @contextmanager
    def holding(self) -> Iterator[None]:
        """No generate call is answered until the block ends."""
        self._is_holding = True
        try:
            yield
        finally:
            with self._changed:
                self._is_holding = False
                self._changed.notify_all()
