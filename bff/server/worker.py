"""One worker process: an event loop in front of the app's threads."""

import asyncio
import gc
import multiprocessing
import signal
import socket
import sys
import time
from collections.abc import Callable
from multiprocessing.connection import Connection as Pipe
from multiprocessing.connection import wait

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
ROUND_SECONDS = 1  # going round all connections costs less than a timer for each request


def work(
    load_site: Callable[[], Site], listener: socket.socket, stop_pipe: Pipe, threads: int
) -> None:
    """Serve until the supervisor writes to `stop_pipe` or dies, or until SIGTERM."""
    signal.set_wakeup_fd(-1)
    terminations: list[int] = []
    signal.signal(signal.SIGTERM, lambda number, _: terminations.append(number))
    # A terminal sends these to the whole group. What they mean is the supervisor's to say.
    for name in ("SIGINT", "SIGHUP", "SIGBREAK"):
        if hasattr(signal, name):
            signal.signal(getattr(signal, name), signal.SIG_IGN)
    supervisor = multiprocessing.parent_process()
    assert supervisor is not None

    def should_stop() -> bool:
        return bool(terminations or wait([stop_pipe, supervisor.sentinel], timeout=0))

    share_one_heap()
    site = load_site()
    gc.freeze()  # what is loaded stays, so no collection need pause to look through it
    with asyncio.Runner(loop_factory=new_event_loop) as runner:
        runner.run(_serve(site, listener, threads, should_stop))


async def _serve(
    site: Site, listener: socket.socket, threads: int, should_stop: Callable[[], bool]
) -> None:
    state = WorkerState(site, threads=threads, connections=allow_connections())
    server = await state.loop.create_server(
        lambda: Connection(state), sock=listener, backlog=BACKLOG
    )
    next_round = 0.0
    while not should_stop():
        await asyncio.sleep(TICK_SECONDS)
        if (now := time.monotonic()) >= next_round:
            next_round = now + min(ROUND_SECONDS, site.body_timeout / 4)
            _go_round(state, now)

    server.close()
    state.is_stopping = True
    await asyncio.sleep(0)  # for a connection that was accepted just now to take its seat
    while state.connections.held:
        for connection in list(state.connections.held):
            connection.stop()
        _go_round(state, time.monotonic())
        await asyncio.sleep(TICK_SECONDS / 2)


def _go_round(state: WorkerState, now: float) -> None:
    for connection in list(state.connections.held):
        connection.check_time(now)
    state.threads.call_one()  # in case the system refused a thread before
