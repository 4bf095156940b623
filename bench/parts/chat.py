"""Chat calls, against the gateways that a shop would otherwise put in front of its key."""

import time
from collections import defaultdict
from collections.abc import Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from http.client import HTTPConnection
from statistics import median
from typing import NamedTuple

from bench import shop, wrk
from bench.calls import Call, chat_call
from bench.errors import InvalidRun
from bench.lab import CALLERS, Lab
from bench.machine import HOST
from bench.node_peers import portkey_version, running_portkey
from bench.python_peers import LITELLM, running_litellm
from bench.report import Spread, Target, progress, show, table
from bench.stand_in import ANSWER, CHAT_PATH
from bff.settings.store import parse_location
from bff.store import open_store
from bff.store.base import EVERYONE
from rig.redis_servers import RedisServer

OURS, PORTKEY, LITE, DIRECT = "sign-gateway", "Portkey", "LiteLLM", "The API itself"
STREAMS_A_ROUND = 100
SETTLED_CREDITS = 2  # the stand-in's tokens at the benchmark's prices; the hold is over 60


class Endpoint(NamedTuple):
    """Where and how one server takes chat calls."""

    port: int
    path: str | None = None
    headers: shop.Headers | None = None

    def calls(self, count: int, *, stream: bool = False) -> list[Call]:
        calls = (chat_call(number, stream=stream) for number in range(count))
        return [
            replace(call, path=self.path or call.path, headers=call.headers | (self.headers or {}))
            for call in calls
        ]


def run(lab: Lab) -> list[Target]:
    rates, delays = defaultdict(list), defaultdict(list)
    with lab.redis() as redis, ExitStack() as stack:
        endpoints = _start(lab, redis, stack)
        _check(endpoints, redis)
        progress("Every chat server passed its checks. Warming up")
        for endpoint in endpoints.values():
            wrk.repeat(endpoint.calls(CALLERS), endpoint.port, seconds=2 * lab.seconds)
        for name in lab.interleaved(list(endpoints)):
            endpoint = endpoints[name]
            rates[name].append(
                wrk.repeat(endpoint.calls(CALLERS), endpoint.port, seconds=lab.seconds).per_second
            )
            delays[name].append(
                _first_chunk_ms(endpoint.calls(STREAMS_A_ROUND, stream=True), endpoint.port)
            )
            progress(f"{name}: {rates[name][-1]:,.0f}/s, first chunk in {delays[name][-1]:.2f} ms")

    added = {
        name: [ms - direct for ms, direct in zip(delays[name], delays[DIRECT], strict=True)]
        for name in (OURS, PORTKEY, LITE)
    }
    show(
        "## Chat",
        "The gateway checks a token, charges a limit, holds and settles credits, and stores and "
        "logs a record of each call. "
        f"Portkey {portkey_version()} has no gate or ledger, and LiteLLM {LITELLM} one key and no "
        f"database. Plain calls come on {wrk.CONNECTIONS} connections; the API alone answers "
        f"{median(rates[DIRECT]):,.0f} a second. Streams come one at a time, {STREAMS_A_ROUND} a "
        f"round; the API's first chunk takes {median(delays[DIRECT]):.2f} ms.",
        table(
            ["Server", "Plain calls/s", "Gateway's ratio", "Added to the first chunk, ms"],
            (
                [
                    name,
                    Spread.of(rates[name]).written(",.0f"),
                    "" if name == OURS else Spread.of_ratios(rates[OURS], rates[name]).as_ratio(),
                    Spread.of(added[name]).written(".2f"),
                ]
                for name in added
            ),
        ),
    )
    lead = Spread.of_ratios(rates[OURS], rates[PORTKEY])
    delay = Spread.of_ratios(added[OURS], added[PORTKEY])
    return [
        Target("Chat calls with records on, against Portkey", "at least", 1.1, "x", lead),
        Target("Delay added to a stream, against Portkey", "at most", 1.0, "x", delay),
    ]


def _start(lab: Lab, redis: RedisServer, stack: ExitStack) -> dict[str, Endpoint]:
    core, path = lab.cores.server, f"/v1{CHAT_PATH}"
    gateway = stack.enter_context(lab.gateway(redis, chat=True))
    portkey = stack.enter_context(running_portkey(lab.scratch, core=core))
    litellm = stack.enter_context(running_litellm(lab.scratch, lab.api.url, core=core))
    key = {"Authorization": f"Bearer sk-{shop.API_KEY}"}
    routing = {"X-Portkey-Provider": "openai", "X-Portkey-Custom-Host": lab.api.url}
    return {
        OURS: Endpoint(gateway.port),
        PORTKEY: Endpoint(portkey.port, path, key | routing),
        LITE: Endpoint(litellm.port, path, key),
        DIRECT: Endpoint(lab.api.port, CHAT_PATH),
    }


def _check(endpoints: dict[str, Endpoint], redis: RedisServer) -> None:
    for name, endpoint in endpoints.items():
        answer = endpoint.calls(1)[0].send(endpoint.port)
        if answer.status != 200 or answer.json["choices"][0]["message"]["content"] != ANSWER:
            raise InvalidRun(f"{name} did not pass the API's answer on: {answer!s:.300}")
        _first_chunk_ms(endpoint.calls(1, stream=True), endpoint.port)
    store = open_store(parse_location(redis.url), timeout=60)
    spent = store.spent(time.strftime("%Y-%m", time.gmtime()), EVERYONE)
    if spent != 2 * SETTLED_CREDITS:
        raise InvalidRun(f"The gateway settled two calls to {spent} credits.")
    records = dict(store.call_records()).values()
    if ["settled" in record for record in records] != [True, True]:
        raise InvalidRun(f"The gateway kept these records of two calls: {list(records)}.")


def _first_chunk_ms(calls: Sequence[Call], port: int) -> float:
    """The median, from sending a request until its first words have arrived."""
    times = []
    with closing(HTTPConnection(HOST, port, timeout=60)) as connection:
        for call in calls:
            started = time.perf_counter()
            connection.request("POST", call.path, call.body, call.headers)
            response = connection.getresponse()
            first = response.readline()
            times.append((time.perf_counter() - started) * 1000)
            if ANSWER.encode() not in first or b"[DONE]" not in response.read():
                raise InvalidRun(f"A stream from {call.path} began with {first[:200]!r}.")
    return median(times)
