"""What a request and a caller cost, and how that grows: the figures for planning capacity."""

from collections.abc import Sequence
from typing import NamedTuple

from bench import wrk
from bench.calls import Call, generate_call, sign_call
from bench.crowd import Stage, follow_crowd
from bench.footprint import Footprint, footprint_of
from bench.gateway import wait_for_usage
from bench.lab import CALLERS, USUAL_BATCH, Lab
from bench.process import Server
from bench.report import Target, progress, show, table
from rig.processes import cpu_seconds
from rig.redis_servers import RedisServer

PERSISTENCE = {"none": {}, "fsync always": {"appendonly": "yes", "appendfsync": "always"}}
SMALL_BATCH, LARGE_BATCH = 20, 200


class Cost(NamedTuple):
    per_second: float
    worker_microseconds: float  # of CPU time, for each request
    redis_microseconds: float


def run(lab: Lab) -> list[Target]:
    _show_request_costs(lab)
    _show_footprints(lab)
    _show_growth(lab)
    return []


def _show_request_costs(lab: Lab) -> None:
    progress("Measuring CPU time for each request")
    # So many callers that few come back before a flush, and so share a write of their usage.
    callers = range(lab.crowd // 10)
    routes = {
        f"Sign {USUAL_BATCH} URLs": [sign_call(number, USUAL_BATCH) for number in callers],
        "Generate": [generate_call(number) for number in callers],
    }
    rows = []
    for persistence, config in PERSISTENCE.items():
        with lab.redis(**config) as redis, lab.gateway(redis) as gateway:
            for route, calls in routes.items():
                cost = _cost_of(calls, gateway, redis, lab.seconds)
                rows.append([route, persistence, *(f"{figure:,.0f}" for figure in cost)])
    show(
        "## Cost of a request",
        f"One run each, going round {len(callers):,} users, with no replica. CPU time includes "
        "the writing of usage counts.",
        table(["Request", "Persistence", "Requests/s", "Worker CPU µs", "Redis CPU µs"], rows),
    )


def _show_footprints(lab: Lab) -> None:
    rows = [
        [f"{stage.callers:,} users who sign", *(f"{size:.0f}" for size in stage.footprint)]
        for stage in follow_crowd(lab)
    ]
    spenders = lab.crowd // 10
    footprint = _footprint_of_spenders(spenders, lab)
    rows.append([f"{spenders:,} users who generate", *(f"{size:.0f}" for size in footprint)])
    show(
        "## Redis bytes for each caller",
        "Ids are UUIDs. A limit counter lasts two of its windows. Usage is one day's, for one "
        "kind of request. The ledger's figure is for one day and its month together.",
        table(["Callers", "Limit counter", "Usage", "Ledger", "One call's record"], rows),
    )


def _show_growth(lab: Lab) -> None:
    progress(f"Signing batches of {SMALL_BATCH} and {LARGE_BATCH}")
    few, many = follow_crowd(lab)
    show(
        "## At ten times the size",
        _growth_table(
            f"{SMALL_BATCH} URLs a batch",
            _figures_for_batch(SMALL_BATCH, lab),
            f"{LARGE_BATCH} URLs a batch",
            _figures_for_batch(LARGE_BATCH, lab),
        ),
        _growth_table(
            f"{few.callers:,} callers",
            _figures_for_crowd(few),
            f"{many.callers:,} callers",
            _figures_for_crowd(many),
        ),
    )


def _cost_of(calls: Sequence[Call], gateway: Server, redis: RedisServer, seconds: int) -> Cost:
    wrk.send_once(calls[: 4 * wrk.CONNECTIONS], gateway.port)  # opens threads and connections
    worker_before, redis_before = gateway.cpu_seconds(), cpu_seconds(redis.process.pid)
    load = wrk.repeat(calls, gateway.port, seconds=seconds)
    wait_for_usage()
    return Cost(
        load.per_second,
        (gateway.cpu_seconds() - worker_before) * 1e6 / load.requests,
        (cpu_seconds(redis.process.pid) - redis_before) * 1e6 / load.requests,
    )


def _footprint_of_spenders(count: int, lab: Lab) -> Footprint:
    progress(f"Generating for {count:,} callers")
    with lab.redis() as redis, lab.gateway(redis) as gateway:
        wrk.send_once([generate_call(number) for number in range(count)], gateway.port)
        wait_for_usage()
        return footprint_of(redis, count)


def _figures_for_batch(batch: int, lab: Lab) -> dict[str, float]:
    calls = [sign_call(number, batch) for number in range(CALLERS)]
    with lab.redis() as redis, lab.gateway(redis) as gateway:
        cost = _cost_of(calls, gateway, redis, lab.seconds)
        return {
            "Worker CPU µs a request": cost.worker_microseconds,
            "Redis CPU µs a request": cost.redis_microseconds,
            "Worker's peak MB": gateway.worker_megabytes(peak=True),
        }


def _figures_for_crowd(stage: Stage) -> dict[str, float]:
    return {
        "Worker CPU µs for a new caller": stage.worker_microseconds,
        "Worker's resident MB": stage.worker_megabytes,
        "Redis kB of usage": stage.footprint.usage * stage.callers / 1000,
        "`bff usage --json`, ms": stage.usage.seconds * 1000,
        "`bff usage --json`, peak MB": stage.usage.peak_megabytes,
    }


def _growth_table(
    small_name: str, small: dict[str, float], large_name: str, large: dict[str, float]
) -> str:
    return table(
        ["Figure", small_name, large_name, "Growth"],
        (
            [
                name,
                f"{small[name]:,.0f}",
                f"{large[name]:,.0f}",
                f"{large[name] / small[name]:.1f}x",
            ]
            for name in small
        ),
    )
