"""Limits how often a process's streams are read, so that they leave CPU for other requests.

Waking a thread costs many times as much as relaying an event. So the streams of a process share
so many reads a second. Past that they take turns, and each relays all that came meanwhile.
"""

import io
import socket
import ssl
import time

TURNS_A_SECOND = 2500
LONGEST_WAIT_SECONDS = 0.075  # however many streams there are, unless requests are waiting
TURNS_A_SECOND_WHEN_BUSY = 500
BURST_SECONDS = 0.1  # how long unused turns keep


class Pace:
    """The schedule of turns. It takes no lock: at worst, two streams share a turn."""

    _is_busy = False
    _next_turn = 0.0

    def set_busy(self, is_busy: bool) -> None:
        """The server calls this to say whether other requests are waiting for the CPU."""
        self._is_busy = is_busy

    def seconds_to_wait(self, now: float) -> float:
        """Take the next turn, and return how far off it is."""
        turn = max(self._next_turn, now - BURST_SECONDS)
        if self._is_busy:
            self._next_turn = turn + 1 / TURNS_A_SECOND_WHEN_BUSY
        else:
            turn = min(turn, now + LONGEST_WAIT_SECONDS)
            self._next_turn = turn + 1 / TURNS_A_SECOND
        return max(0, turn - now)


PACE = Pace()


class PacedReader:
    """Reads one stream's socket when its turn comes."""

    _has_backlog = False  # what has already come waits for no turn
    _failure: OSError | None = None  # a socket tells of one only once

    def read(self, sock: socket.socket, stream: io.RawIOBase, buffer: memoryview) -> int:
        """Wait for a turn and read what has arrived. On 0, the caller waits for bytes itself."""
        count = 0
        if self._has_backlog:
            count = self._fill(sock, stream, buffer)
        elif not self._failure and (seconds := PACE.seconds_to_wait(time.monotonic())):
            time.sleep(seconds)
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
