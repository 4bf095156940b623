"""The soak's timeline, and the record that it leaves."""

import os
import signal
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from bench.report import progress
from bench.soak.deployment import Deployment
from bench.soak.traffic import Exchange, traffic

# As shares of the whole run.
KILL_WORKER_AT, KILL_PRIMARY_AT = 0.15, 0.5
VICTIM = 0  # the gateway that loses its worker
SAMPLE_SECONDS = 0.25


class MemorySample(NamedTuple):
    share_of_run: float
    megabytes: list[float]  # of each gateway's worker


class Kill(NamedTuple):
    before: float
    after: float


@dataclass(frozen=True)
class Record:
    exchanges: list[Exchange]
    memory: list[MemorySample]
    worker_kill: Kill
    primary_kill: Kill


def play(deployment: Deployment, seconds: int) -> Record:
    memory: list[MemorySample] = []
    started = time.monotonic()

    def watch_until(share_of_run: float) -> None:
        while (share := (time.monotonic() - started) / seconds) < share_of_run:
            megabytes = [gateway.worker_megabytes() for gateway in deployment.gateways]
            memory.append(MemorySample(share, megabytes))
            time.sleep(SAMPLE_SECONDS)

    with traffic([gateway.port for gateway in deployment.gateways]) as exchanges:
        watch_until(KILL_WORKER_AT)
        progress("Killing a worker")
        [worker] = deployment.gateways[VICTIM].workers()
        worker_kill = _timed(lambda: os.kill(worker, signal.SIGKILL))

        watch_until(KILL_PRIMARY_AT)
        progress("Killing the Redis primary")
        primary_kill = _timed(deployment.primary.server.kill)

        watch_until(1)
    return Record(exchanges, memory, worker_kill, primary_kill)


def _timed(kill: Callable[[], None]) -> Kill:
    before = time.monotonic()
    kill()
    return Kill(before, time.monotonic())
