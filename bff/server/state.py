"""What the connections of one worker share."""

import asyncio
from typing import Protocol

from bff.server.pool import BoundedPool, Holder
from bff.server.site import Site
from bff.server.threads import Threads

MIB = 1024 * 1024
ARRIVING_IN_MEMORY = 48 * MIB  # unfinished heads, small bodies and pipelined requests
ARRIVING_ON_DISK = 512 * MIB
UNREAD_REPLIES = 64 * MIB  # counted once their readers have stalled
STRIDE = 128 * 1024  # an upload counts as new again each time it has grown by this


class Tenant(Holder, Protocol):
    def evict(self) -> bool: ...

    def give_up_upload(self) -> bool: ...

    def drop(self) -> bool: ...

    def check_time(self, now: float) -> None: ...

    def stop(self) -> None: ...


class WorkerState:
    def __init__(self, site: Site, *, threads: int, connections: int) -> None:
        self.site = site
        self.loop = asyncio.get_running_loop()
        self.threads = Threads(threads)
        self.is_stopping = False
        self.connections: BoundedPool[Tenant] = BoundedPool(
            "connections", connections, lambda t: t.evict()
        )
        self.memory: BoundedPool[Tenant] = BoundedPool(
            "memory", ARRIVING_IN_MEMORY, lambda t: t.drop()
        )
        self.disk: BoundedPool[Tenant] = BoundedPool(
            "files", ARRIVING_ON_DISK, lambda t: t.give_up_upload()
        )
        self.unread: BoundedPool[Tenant] = BoundedPool(
            "replies", UNREAD_REPLIES, lambda t: t.drop()
        )

    def hold_upload(self, tenant: Tenant, size: int) -> None:
        """One that is making headway outlasts those that stall or drip."""
        if size // STRIDE > self.disk.held.get(tenant, 0) // STRIDE:
            for room in (self.connections, self.memory, self.disk):
                room.make_newest(tenant)
        self.disk.hold(tenant, size)
