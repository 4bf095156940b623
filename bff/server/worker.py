"""One worker: an event loop in front of the app's threads."""

import asyncio
import gc
import socket
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass

from bff.server.connection import Connection
from bff.server.heap import share_one_heap
from bff.server.listening import BACKLOG, allow_connections
from bff.server.site import Site
from bff.server.state import WorkerState

if sys.platform == "win32":
    from asyncio import new_event_loop
else:
    from uvloop import new_event_loop

TICK_SECONDS = 0.1
SWEEP_SECONDS = 1  # checking all connections together costs less than a timer for each request
LATE_SECONDS = 1  # after a stop's deadline, at which the master normally kills the worker


@dataclass(frozen=True)
class Worker:
    """What each worker process runs."""

    load_site: Callable[[], Site]
    threads: int
    stop_seconds: int

    def run(
        self,
        listener: socket.socket,
        *,
        should_stop: Callable[[], bool],
        heartbeat: Callable[[], None],
    ) -> bool:
        """Serve until `should_stop`. Returns whether every request then finished in time."""
        share_one_heap()
        site = self.load_site()
        gc.freeze()  # what is loaded stays, so no collection need pause to look through it
        with asyncio.Runner(loop_factory=new_event_loop) as runner:
            return runner.run(self._serve(site, listener, should_stop, heartbeat))

    async def _serve(
        self,
        site: Site,
        listener: socket.socket,
        should_stop: Callable[[], bool],
        heartbeat: Callable[[], None],
    ) -> bool:
        state = WorkerState(site, threads=self.threads, connections=allow_connections())
        server = await state.loop.create_server(
            lambda: Connection(state), sock=listener, backlog=BACKLOG
        )
        next_sweep = 0.0
        while not should_stop():
            await asyncio.sleep(TICK_SECONDS)
            if (now := time.monotonic()) >= next_sweep:
                next_sweep = now + min(SWEEP_SECONDS, site.body_timeout / 4)
                _check_timeouts(state)
                # Sent from a request thread, so that it also stops if all of those are stuck.
                state.threads.run(heartbeat)

        server.close()
        state.is_stopping = True
        await asyncio.sleep(0)  # for a connection that was accepted just now to be counted
        deadline = time.monotonic() + self.stop_seconds + LATE_SECONDS
        while state.connections.held and time.monotonic() < deadline:
            for connection in list(state.connections.held):
                connection.stop()
            _check_timeouts(state)
            heartbeat()
            await asyncio.sleep(TICK_SECONDS / 2)
        return not state.connections.held


def _check_timeouts(state: WorkerState) -> None:
    now = time.monotonic()
    for connection in list(state.connections.held):
        connection.check_time(now)
    state.threads.wake_one()  # in case the system refused a thread before
