"""Limits how often a process's streams are read, so that they leave CPU for other requests.

Waking a thread costs many times as much as relaying an event. So the streams of a process share
so many reads a second. Past that they take turns, and each relays all that came meanwhile.
"""

import io
import socket
import ssl
import threading
import time
from collections import deque

TURNS_A_SECOND = 3000
TURNS_A_SECOND_WHEN_BUSY = 500
BURST_SECONDS = 0.1  # how long unused turns keep
SHORTEST_SLEEP_SECONDS = 0.002  # one sleep then pays for several turns
# The process is busy for a while once requests have waited this long in all, within one window.
BUSY_WAIT_SECONDS = 0.025
WINDOW_SECONDS = 0.1
BUSY_SECONDS = 0.25


class Pace:
    """The queue of streams that are waiting for a turn.

    Each stream wakes the next. If each slept until its own turn instead, then on a slow machine
    hundreds would be awake at once, and the server's event loop would seldom get the GIL.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._queue: deque[threading.Lock] = deque()  # the first is taking its turn
        self._next_turn = self._busy_until = self._window_ends = self._waited = 0.0

    def note_request(self, arrived: float, now: float) -> None:
        """Record how long another request waited to be started."""
        if now >= self._window_ends:
            self._window_ends, self._waited = now + WINDOW_SECONDS, 0
        self._waited += now - arrived
        if self._waited >= BUSY_WAIT_SECONDS:
            self._busy_until = now + BUSY_SECONDS

    def wait_for_turn(self) -> bool:
        """Wait for the calling stream's turn. Returns whether it had to."""
        wakeup = threading.Lock()
        with self._lock:
            if is_queued := bool(self._queue):
                wakeup.acquire()
            self._queue.append(wakeup)
        try:
            wakeup.acquire()
            if seconds := self.seconds_to_wait(time.monotonic()):
                time.sleep(max(seconds, SHORTEST_SLEEP_SECONDS))
            elif not is_queued:
                time.sleep(0)  # streams that are waiting for the GIL now join the queue
            return is_queued or seconds > 0
        finally:
            with self._lock:
                was_first = self._queue[0] is wakeup  # not so if gevent killed it while it waited
                self._queue.remove(wakeup)
                if was_first and self._queue:
                    self._queue[0].release()

    def seconds_to_wait(self, now: float) -> float:
        """Take the next turn, and return how far off it is."""
        turn = max(self._next_turn, now - BURST_SECONDS)
        rate = TURNS_A_SECOND_WHEN_BUSY if now < self._busy_until else TURNS_A_SECOND
        self._next_turn = turn + 1 / rate
        return max(0, turn - now)


PACE = Pace()


class PacedReader:
    """Reads one stream's socket when its turn comes."""

    _has_backlog = False  # what has already come waits for no turn
    _failure: OSError | None = None  # a socket tells of one only once

    def read(self, sock: socket.socket, stream: io.RawIOBase, buffer: memoryview) -> int:
        """Wait for a turn and read what has arrived. On 0, the caller waits for bytes itself."""
        count = 0
        if self._has_backlog or (not self._failure and PACE.wait_for_turn()):
            count = self._fill(sock, stream, buffer)
        if self._failure and not count:
            raise self._failure
        self._has_backlog = count == len(buffer)
        return count

    def _fill(self, sock: socket.socket, stream: io.RawIOBase, buffer: memoryview) -> int:
        if sock.gettimeout() != 0:  # setting it is a system call
            sock.settimeout(0)
        filled = 0
        try:
            while filled < len(buffer) and (count := stream.readinto(buffer[filled:])):
                filled += count  # TLS gives one record at a time
        except (ssl.SSLWantReadError, ssl.SSLWantWriteError):
            pass
        except OSError as failure:
            self._failure = failure
        return filled
