"""A stand-in for the vendor's API that does no work, and is only as slow as it is told to be."""

import json
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from urllib.parse import urlsplit

from bff.sandbox.standin import NOT_FOUND, Reply, Request, StandIn, json_reply

GENERATE_PATH = "/ai-generations/generate"
GRANT_PATH = "/realtime/grant"
ARTWORK = json_reply(200, {"images": [{"url": "https://cdn.example.com/art/generated.png"}]})

CHAT_PATH, MODEL = "/chat/completions", "small-model"
ANSWER = "A heron, cut in wood, stands in still water."
TOKENS = {"prompt_tokens": 20, "completion_tokens": 12, "total_tokens": 32}
_HEAD = {"id": "chatcmpl-1", "created": 1, "model": MODEL}
_CHOICE = {"index": 0, "finish_reason": "stop", "message": {"role": "assistant", "content": ANSWER}}
COMPLETION = json_reply(
    200, _HEAD | {"object": "chat.completion", "choices": [_CHOICE], "usage": TOKENS}
)


def _event(**fields: object) -> bytes:
    return f"data: {json.dumps(_HEAD | {'object': 'chat.completion.chunk'} | fields)}\n\n".encode()


_WORDS = _event(choices=[{"index": 0, "delta": {"role": "assistant", "content": ANSWER}}])
_STAMPED = _WORDS.replace(b"chatcmpl-1", b"sent-%d")  # with the time at which it was sent
_STOP = _event(choices=[{"index": 0, "delta": {}, "finish_reason": "stop"}])
_END = _STOP + _event(choices=[], usage=TOKENS) + b"data: [DONE]\n\n"


class Api(StandIn):
    def __init__(self) -> None:
        self.calls_held = 0
        self._is_holding = False
        self._events_a_second = 1
        self._changed = threading.Condition()

    @property
    def port(self) -> int:
        return urlsplit(self.url).port or 80

    def answer(self, request: Request) -> Reply:
        if request.path == GENERATE_PATH:
            return self.generate(request)
        if request.path == CHAT_PATH and request.json.get("stream"):
            return Reply(200, self._stream(), {"Content-Type": "text/event-stream"})
        if request.path == CHAT_PATH:
            return COMPLETION
        if request.path == GRANT_PATH:
            return json_reply(200, {"token": "grant", "expiresAt": int(time.time() + 60) * 1000})
        return NOT_FOUND

    def generate(self, request: Request) -> Reply:
        with self._changed:
            self.calls_held += 1
            self._changed.wait_for(lambda: not self._is_holding)
            self.calls_held -= 1
        return ARTWORK

    def _stream(self) -> Iterator[bytes]:
        yield _WORDS
        time.sleep(0.01)  # so that a gateway which waits for the end is found out
        with self._changed:
            self.calls_held += 1
        try:
            due = time.monotonic()
            while self._is_holding:
                due = max(due + 1 / self._events_a_second, time.monotonic())
                time.sleep(max(0, due - time.monotonic()))
                yield _STAMPED % time.monotonic_ns()
        finally:
            with self._changed:
                self.calls_held -= 1
        yield _END

    @contextmanager
    def holding(self, *, events_a_second: int = 1) -> Iterator[None]:
        """No generate call is answered, and no stream ends, until the block does."""
        self._is_holding, self._events_a_second = True, events_a_second
        try:
            yield
        finally:
            with self._changed:
                self._is_holding = False
                self._changed.notify_all()
