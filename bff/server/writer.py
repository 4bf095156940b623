"""The writing half of a connection."""

import asyncio
from collections.abc import Callable


class Writer:
    """Writes to a client, and tracks how much is unread and for how long."""

    is_congested = False
    unread = 0  # as of the last `stalled_for`
    _written = 0
    _taken = 0
    _moved_at = 0.0
    _on_drained: Callable[[], None] | None = None

    def __init__(self, transport: asyncio.Transport) -> None:
        self._transport = transport

    def send(self, data: bytes) -> None:
        if data and not self._transport.is_closing():
            self._written += len(data)
            self._transport.write(data)

    def when_drained(self, callback: Callable[[], None]) -> None:
        if self.is_congested:
            self._on_drained = callback
        else:
            callback()

    def drained(self) -> None:
        """The reader has caught up, or is gone."""
        self.is_congested = False
        callback, self._on_drained = self._on_drained, None
        if callback:
            callback()

    def stalled_for(self, now: float) -> float:
        """Seconds for which bytes have been waiting, and the client has read none."""
        was_waiting, self.unread = self.unread, self._transport.get_write_buffer_size()
        taken = self._written - self.unread
        if not (was_waiting and self.unread) or taken != self._taken:
            self._taken, self._moved_at = taken, now
        return now - self._moved_at
