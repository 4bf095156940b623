"""Signing, against the Node routes that a shop would otherwise write."""

import sys
from collections import defaultdict
from collections.abc import Mapping
from contextlib import AbstractContextManager, ExitStack
from statistics import median
from typing import NamedTuple

from bench import agreement, wrk
from bench.calls import sign_call
from bench.chart import Bar, draw_chart
from bench.lab import CALLERS, USUAL_BATCH, Lab
from bench.machine import hardware
from bench.node_peers import running_peer
from bench.process import Server, running
from bench.python_peers import RELEASE, running_release
from bench.report import Spread, Target, progress, show, table
from rig.machine import ROOT, free_port
from rig.processes import resident_megabytes
from rig.redis_servers import RedisServer

PEERS = {"next": "Next.js", "express": "Express", "fastify": "Fastify"}
EXTRAS = {
    "release": f"sign-gateway at {RELEASE}",
    "cookie": "sign-gateway, cookie callers",
    "sqlite": "sign-gateway, SQLite",
    "mounted": "sign-gateway, in a Flask app",
    "floor": "Empty Flask route",
}
SERVERS = {"gateway": "sign-gateway", **PEERS, **EXTRAS}


class Case(NamedTuple):
    server: str
    batch: int


LEAST_RATIOS = {
    Case("release", 24): 0.9,
    Case("express", 24): 1.3,
    Case("next", 24): 2.5,
    Case("fastify", 100): 1.0,
}

Rounds = Mapping[Case, list[wrk.Load]]


def run(lab: Lab) -> list[Target]:
    # The extras are there to explain the gateway's figure, which takes only one batch size.
    extras_batch = USUAL_BATCH if USUAL_BATCH in lab.batches else lab.batches[0]
    cases = [
        Case(name, batch)
        for batch in lab.batches
        for name in lab.servers
        if name not in EXTRAS or batch == extras_batch
    ]
    with lab.redis() as redis, ExitStack() as stack:
        servers = {name: stack.enter_context(_start(name, lab, redis)) for name in lab.servers}
        for name, server in servers.items():
            _check(name, server, redis)
        rounds = _measure(cases, servers, lab)
        memory = {name: _memory_of(server) for name, server in servers.items()}

    show(
        "## Signing",
        f"{wrk.CONNECTIONS} connections and {CALLERS:,} callers. A ratio is the gateway's rate "
        "over that row's. Memory is the worker's at the end, plus its master's if it has one.",
        table(
            ["Server", "Batch", "Requests/s", "Gateway's ratio", "p99 ms", "Resident MB"],
            ([*_row(case, rounds), memory[case.server]] for case in cases),
        ),
    )
    if lab.chart:
        lab.chart.write_text(_chart(cases, rounds, lab), encoding="utf-8")
    return [
        Target(
            f"Batch of {case.batch}, against {SERVERS[case.server]}", "at least", least, "x", lead
        )
        for case, least in LEAST_RATIOS.items()
        if (lead := _lead_over(case, rounds))
    ]


def _start(name: str, lab: Lab, redis: RedisServer) -> AbstractContextManager[Server]:
    if name in PEERS:
        return running_peer(name, lab.scratch, redis_url=redis.url, core=lab.cores.server)
    if name == "release":
        return running_release(lab.scratch, lab.settings(redis), core=lab.cores.server)
    if name in ("floor", "mounted"):
        port, log = free_port(), lab.scratch / f"{name}.log"
        command = [sys.executable, "-m", "bench.flask_apps", name, str(port)]
        settings = lab.settings(redis) | {"BFF_METRICS_DIR": str(lab.scratch)}
        core = lab.cores.server
        return running(command, port=port, cwd=ROOT, log=log, settings=settings, core=core)
    return lab.gateway(None if name == "sqlite" else redis)


def _check(name: str, server: Server, redis: RedisServer) -> None:
    if name != "floor":
        agreement.check_signing(SERVERS[name], server.port, guest=name == "cookie")
    if name not in ("floor", "sqlite"):
        agreement.check_limit(SERVERS[name], server.port, redis, guest=name == "cookie")


def _measure(cases: list[Case], servers: Mapping[str, Server], lab: Lab) -> Rounds:
    by_users = {batch: [sign_call(n, batch) for n in range(CALLERS)] for batch in lab.batches}

    def load(case: Case, seconds: int) -> wrk.Load:
        calls = by_users[case.batch]
        if case.server == "cookie":
            # Made afresh: wrk keeps no cookies, so an old one would be renewed on every request.
            calls = [sign_call(n, case.batch, guest=True) for n in range(CALLERS)]
        return wrk.repeat(calls, servers[case.server].port, seconds=seconds)

    progress("Every server passed its checks. Warming up")
    for case in cases:
        load(case, 2 * lab.seconds)
    rounds = defaultdict(list)
    for case in lab.interleaved(cases):
        rounds[case].append(result := load(case, lab.seconds))
        progress(
            f"Round {len(rounds[case])}, batch of {case.batch}, "
            f"{SERVERS[case.server]}: {result.per_second:,.0f}/s"
        )
    return dict(rounds)


def _memory_of(server: Server) -> str:
    pids = dict.fromkeys([*server.workers(), server.process.pid])
    return " + ".join(f"{resident_megabytes(pid):.0f}" for pid in pids)


def _rates(case: Case, rounds: Rounds) -> list[float]:
    return [load.per_second for load in rounds[case]]


def _lead_over(case: Case, rounds: Rounds) -> Spread | None:
    ours = Case("gateway", case.batch)
    if case == ours or case not in rounds or ours not in rounds:
        return None
    return Spread.of_ratios(_rates(ours, rounds), _rates(case, rounds))


def _row(case: Case, rounds: Rounds) -> list[str]:
    lead = _lead_over(case, rounds)
    return [
        SERVERS[case.server],
        str(case.batch),
        Spread.of(_rates(case, rounds)).written(",.0f"),
        lead.as_ratio() if lead else "",
        f"{median(load.p99_ms for load in rounds[case]):.1f}",
    ]


def _chart(cases: list[Case], rounds: Rounds, lab: Lab) -> str:
    panels = defaultdict(list)
    for case in cases:
        if case.server not in EXTRAS:
            rate = Spread.of(_rates(case, rounds))
            title = f"{case.batch} URL{'s' * (case.batch > 1)} a request"
            panels[title].append(Bar(SERVERS[case.server], rate, case.server == "gateway"))
    return draw_chart(
        "Sign requests a second, on one core",
        panels,
        notes=[
            f"Median of {lab.rounds} rounds; lines span the lowest to the highest. "
            "Each group has its own scale.",
            hardware(),
        ],
    )
