"""The soak's timeline, and the record that it leaves."""

import os
import signal
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from bench.report import progress
from bench.soak.deployment import Deployment
from bench.soak.traffic import Exchange, Traffic
from rig.machine import wait_until

WORKER_KILLED = "A worker is killed"
PLANNED_FAILOVER = "Sentinel is told to fail over"
PRIMARY_KILLED = "The Redis primary is killed"
RESTARTED = "Redis is killed, and restarts with its data"
RESTARTED_AGAIN = "Redis is killed and restarts again"
FLUSHED = "The store is flushed"
RUSH = "Callers rush to spend the rest of the cap"
FLUSHED_WHEN_SPENT = "The store is flushed again"
# As shares of the whole run.
TIMELINE = {
    WORKER_KILLED: 0.1,
    PLANNED_FAILOVER: 0.2,
    PRIMARY_KILLED: 0.5,
    RESTARTED: 0.6,
    RESTARTED_AGAIN: 0.7,
    FLUSHED: 0.8,
    RUSH: 0.87,
    FLUSHED_WHEN_SPENT: 0.95,
}
VICTIM = 0  # the gateway that loses its worker
SAMPLE_SECONDS = 1


class MemorySample(NamedTuple):
    share_of_run: float
    megabytes: list[float]  # of each gateway's worker


class Moment(NamedTuple):
    before: float
    after: float


@dataclass
class Record:
    exchanges: list[Exchange]
    memory: list[MemorySample] = field(default_factory=list)
    moments: dict[str, Moment] = field(default_factory=dict)
    unbilled_before_flush: dict[str, int] = field(default_factory=dict)


def play(deployment: Deployment, seconds: int) -> Record:
    traffic, started = Traffic([gateway.port for gateway in deployment.gateways]), time.monotonic()
    record, api = Record(traffic.exchanges), deployment.api
    first, second = deployment.nodes

    def watch_until(share_of_run: float) -> None:
        while (share := (time.monotonic() - started) / seconds) < share_of_run:
            megabytes = [gateway.worker_megabytes() for gateway in deployment.gateways]
            record.memory.append(MemorySample(share, megabytes))
            time.sleep(SAMPLE_SECONDS)

    def at(event: str, act: Callable[[], object]) -> None:
        watch_until(TIMELINE[event])
        progress(event)
        before = time.monotonic()
        act()
        record.moments[event] = Moment(before, time.monotonic())

    def restart_first() -> None:
        first.kill()
        time.sleep(1)  # long enough for the calls in flight to end, and need their refunds
        first.start()

    def flush_first() -> None:
        record.unbilled_before_flush = api.stop_checking()
        first.client.flushall()

    with traffic.running():
        at(WORKER_KILLED, lambda: os.kill(*deployment.gateways[VICTIM].workers(), signal.SIGKILL))
        at(PLANNED_FAILOVER, lambda: deployment.sentinel.client.sentinel_failover("shop"))
        wait_until(second.has_replica, "the old primary to become a replica")
        watch_until(TIMELINE[PRIMARY_KILLED] - 0.02)
        api.heir = first
        at(PRIMARY_KILLED, second.kill)
        at(RESTARTED, restart_first)
        at(RESTARTED_AGAIN, restart_first)
        at(FLUSHED, flush_first)
        at(RUSH, traffic.rush)
        at(FLUSHED_WHEN_SPENT, first.client.flushall)
        watch_until(1)
    return record
