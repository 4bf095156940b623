"""How long a stream's events take to pass through a worker that relays many streams."""

import re
import selectors
import socket
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from statistics import quantiles

from bench.calls import chat_call
from bench.errors import InvalidRun
from bench.lab import Lab
from bench.machine import HOST
from bench.report import Spread, Target, progress, show, table
from bench.stand_in import Api
from rig.machine import wait_until

STREAMS, EVENTS_A_SECOND = 200, 25
TARGET_MS = 150
WARM_UP_SECONDS = 1

_SENT = re.compile(rb'"sent-(\d+)"')


def run(lab: Lab) -> list[Target]:
    progress(f"Timing the events of {STREAMS} streams")
    rounds = []
    with (
        lab.redis() as redis,
        lab.gateway(redis, chat=True) as gateway,
        _open_streams(gateway.port, lab.api) as selector,
    ):
        _read_delays(selector, WARM_UP_SECONDS)
        for _ in range(lab.rounds):
            cpu_before, started = gateway.cpu_seconds(), time.monotonic()
            delays = _read_delays(selector, lab.seconds)
            seconds = time.monotonic() - started
            share = (gateway.cpu_seconds() - cpu_before) / seconds
            percentiles = quantiles(delays, n=100)
            rounds.append((len(delays) / seconds, percentiles[49], percentiles[94], share))

    rate, p50, p95, cpu = map(Spread.of, zip(*rounds, strict=True))
    work = f"{STREAMS} streams of {EVENTS_A_SECOND} events a second"
    show(
        "## Streams' delay",
        "From the API's sending an event to its arrival, on a worker with nothing else to do.",
        table(
            ["In flight", "Events/s", "Median ms", "p95 ms", "Worker's CPU"],
            [
                [
                    work,
                    rate.written(",.0f"),
                    p50.written(".0f"),
                    p95.written(".0f"),
                    cpu.written(".0%"),
                ]
            ],
        ),
    )
    full_rate = Spread.of(100 * events / (STREAMS * EVENTS_A_SECOND) for events, *_ in rounds)
    return [
        Target(f"p95 delay of {work}", "at most", TARGET_MS, " ms", p95),
        Target("Events delivered, against that rate", "at least", 95, "%", full_rate),
    ]


@contextmanager
def _open_streams(port: int, api: Api) -> Iterator[selectors.BaseSelector]:
    with ExitStack() as stack, api.holding(events_a_second=EVENTS_A_SECOND):
        selector = stack.enter_context(selectors.DefaultSelector())
        for number in range(STREAMS):
            connection = stack.enter_context(socket.create_connection((HOST, port)))
            connection.sendall(chat_call(number, stream=True).on_the_wire())
            selector.register(connection, selectors.EVENT_READ, connection)
        wait_until(lambda: api.calls_held == STREAMS, "the streams", saw=lambda: api.calls_held)
        yield selector
    wait_until(lambda: not api.calls_held, "the streams to end")


def _read_delays(selector: selectors.BaseSelector, seconds: int) -> list[float]:
    """Read every stream for a while, and return each event's delay in milliseconds."""
    delays: list[float] = []
    heard, end = set(), time.monotonic() + seconds
    while time.monotonic() < end:
        for key, _ in selector.select(0.1):
            if not (data := key.data.recv(2**20)):
                raise InvalidRun("A stream ended before the round did.")
            now = time.monotonic_ns()
            if stamps := _SENT.findall(data):
                heard.add(key.fd)
                delays += ((now - int(sent)) / 1e6 for sent in stamps)
    if len(heard) < STREAMS:
        raise InvalidRun(f"{STREAMS - len(heard)} streams delivered nothing in {seconds} s.")
    return delays
