"""Holds a whole call to one deadline, and knows whether it was sent.

`requests` times out each read, so a server that drips bytes could hold a call for ever. Here
every read and write is given only the time that is left.
"""

import io
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any

from bff.upstream.pace import PacedReader

SLACK_SECONDS = 0.05  # a call may overrun by this, which saves a system call for most reads


class Attempt:
    """One outgoing call: its deadline, and whether its request was sent."""

    def __init__(self, seconds: float) -> None:
        self.seconds = seconds
        self.deadline = time.monotonic() + seconds
        self.was_sent = False  # whether any byte of the request may have left
        self.hidden_target = b""  # the end of the URL, which is kept from tracers
        self.paced: PacedReader | None = None  # set once it is a stream under way
        self._lock = threading.Lock()
        self._awaited: socket.socket | None = None

    def seconds_left(self) -> float:
        left = self.deadline - time.monotonic()
        if left <= 0:
            raise TimeoutError
        return left

    def limit(self, sock: socket.socket) -> None:
        """Give the socket's next operation only the time that is left."""
        left = self.seconds_left()
        if not left <= (sock.gettimeout() or 0) <= left + SLACK_SECONDS:
            sock.settimeout(left)

    def read(self, sock: socket.socket, stream: io.RawIOBase, buffer: Any) -> int | None:
        if self.paced and (count := self.paced.read(sock, stream, buffer)):
            return count
        with self._lock:
            self.limit(sock)
            self._awaited = sock
        try:
            return stream.readinto(buffer)
        finally:
            with self._lock:
                self._awaited = None

    def abandon(self) -> None:
        """End the call now, from any thread."""
        # Only a socket that is being read is surely still this call's, and not back in the pool.
        with self._lock, suppress(OSError):
            self.deadline = 0
            if self._awaited is not None:
                # Through a copy, which leaves the state of TLS to the thread that is reading.
                with socket.socket(fileno=socket.dup(self._awaited.fileno())) as copy:
                    copy.shutdown(socket.SHUT_RDWR)


current_attempt: ContextVar[Attempt] = ContextVar("current_attempt")
_watched: ContextVar[list[Attempt]] = ContextVar("watched_attempts")


def begin_attempt(seconds: float) -> Attempt:
    attempt = Attempt(seconds)
    _watched.get([]).append(attempt)
    return attempt


@contextmanager
def watching_attempts() -> Iterator[list[Attempt]]:
    """Collect the block's attempts, so that however it ends, one can tell if any was sent."""
    attempts: list[Attempt] = []
    token = _watched.set(attempts)
    try:
        yield attempts
    finally:
        _watched.reset(token)
