"""Decides whether what a primary has just said would still be true after a failover."""

import time

from bff.errors import StoreError
from bff.store.redis.connection import Connection
from bff.store.redis.topology import Topology

# A replica that leaves may have been promoted. A cluster tells the old primary well within this.
DOUBT_SECONDS = 2


class UnconfirmedError(StoreError):
    """A write that a failover could still lose. It is no outage, so the next try may pass."""

    def __init__(self) -> None:
        super().__init__("Redis: no replica acknowledged the write, or a failover is under way")


class Replication:
    """Confirms a write with the replicas, and with the Sentinels if there are any.

    `replicas` is how many were online as the script ran: see lua/replicas.lua.
    """

    def __init__(self, topology: Topology, timeout: float) -> None:
        self._sentinels = topology.sentinels
        self._wait_ms = max(1, int(timeout * 750))  # ends before the socket times out
        self._last_seen: tuple[tuple[str, int] | None, int, float] = (None, 0, 0.0)

    def confirms(self, connection: Connection, replicas: int, *, wait: bool) -> bool:
        """Whether the connection's last write would survive a failover.

        With `wait`, it waits for every replica, and accepts the write if at least one has it.
        """
        if self.has_just_lost_one(connection, replicas):
            return False
        acknowledged = None
        if wait and replicas:
            acknowledged = connection.call_if_offered("WAIT", replicas, self._wait_ms)
        if self._sentinels and not self._sentinels.confirm(connection.address, acknowledged or 0):
            connection.drop()  # its next use asks for the primary afresh
            return False
        return acknowledged != 0

    def has_just_lost_one(self, connection: Connection, replicas: int) -> bool:
        address, before, seen_at = self._last_seen
        now = time.monotonic()
        if address == connection.address and replicas < before and now - seen_at < DOUBT_SECONDS:
            return True
        self._last_seen = (connection.address, replicas, now)
        return False
