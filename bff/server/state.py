"""What the connections of one worker share."""

import asyncio
from typing import Protocol

from bff.server.pool import BoundedPool, Holder
from bff.server.site import Site
from bff.server.threads import ThreadPool

MIB = 1024 * 1024
ARRIVING_IN_MEMORY = 48 * MIB  # unfinished heads, small bodies and pipelined requests
ARRIVING_ON_DISK = 512 * MIB
UNREAD_REPLIES = 64 * MIB  # counted once their readers have stalled
PROGRESS_BYTES = 128 * 1024  # an upload counts as new again each time it has grown by this


class Client(Holder, Protocol):
    """A connection, as the pools and the worker see it."""

    def evict(self) -> bool: ...

    def refuse_upload(self) -> bool: ...

    def drop(self) -> bool: ...

    def check_time(self, now: float) -> None: ...

    def stop(self) -> None: ...


class WorkerState:
    """One worker's site, event loop, threads and bounded pools."""

    def __init__(self, site: Site, *, threads: int, connections: int) -> None:
        self.site = site
        self.loop = asyncio.get_running_loop()
        self.threads = ThreadPool(threads)
        self.is_stopping = False
        self.connections: BoundedPool[Client] = BoundedPool(
            "connections", connections, lambda client: client.evict()
        )
        self.memory: BoundedPool[Client] = BoundedPool(
            "memory", ARRIVING_IN_MEMORY, lambda client: client.drop()
        )
        self.disk: BoundedPool[Client] = BoundedPool(
            "files", ARRIVING_ON_DISK, lambda client: client.refuse_upload()
        )
        self.unread: BoundedPool[Client] = BoundedPool(
            "replies", UNREAD_REPLIES, lambda client: client.drop()
        )

    def hold_upload(self, client: Client, size: int) -> None:
        """Record an upload's size. One that makes progress is evicted after those that stall."""
        if size // PROGRESS_BYTES > self.disk.held.get(client, 0) // PROGRESS_BYTES:
            for pool in (self.connections, self.memory, self.disk):
                pool.make_newest(client)
        self.disk.hold(client, size)
