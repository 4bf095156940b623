"""`python -m bench`, or `make bench`."""

import os
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from bench.lab import Lab
from bench.machine import claim_cores, gateway_versions, hardware, version_of
from bench.node_peers import peer_versions
from bench.parts import (
    chat,
    compare,
    costly,
    memory,
    overhead,
    reports,
    sizing,
    slow_calls,
    streams,
)
from bench.report import Target, listed, progress, show, table
from bench.scratch import scratch_directory
from bench.stand_in import Api
from rig.machine import Missing

PARTS: dict[str, Callable[[Lab], list[Target]]] = {
    "compare": compare.run,
    "chat": chat.run,
    "slow-calls": slow_calls.run,
    "streams": streams.run,
    "overhead": overhead.run,
    "costly": costly.run,
    "memory": memory.run,
    "sizing": sizing.run,
    "reports": reports.run,
}


class ListOf(click.ParamType[tuple[Any, ...]]):
    name = "a,b,..."

    def __init__(self, item: click.ParamType[Any]) -> None:
        self._item = item

    def convert(
        self, value: str, param: click.Parameter | None, ctx: click.Context | None
    ) -> tuple[Any, ...]:
        items = (self._item.convert(text.strip(), param, ctx) for text in value.split(","))
        return tuple(dict.fromkeys(items))


@click.command(context_settings={"show_default": True, "max_content_width": 100})
@click.option("--parts", type=ListOf(click.Choice(list(PARTS))), default=",".join(PARTS))
@click.option(
    "--servers",
    type=ListOf(click.Choice(list(compare.SERVERS))),
    default=",".join(compare.SERVERS),
    help="Whom to compare. The last five run at one batch size: 24, or else the first.",
)
@click.option(
    "--batches",
    type=ListOf(click.IntRange(1, 200)),
    default="1,24,100",
    help="URLs in a request, for the comparison.",
)
@click.option("--rounds", type=click.IntRange(1, 100), default=5)
@click.option(
    "--seconds", type=click.IntRange(1, 25), default=3, help="For each case, in each round."
)
@click.option(
    "--crowd",
    type=click.IntRange(1000, 200_000),
    default=100_000,
    help="Distinct callers, for memory, sizing and reports.",
)
@click.option(
    "--chart",
    type=click.Path(dir_okay=False, writable=True, path_type=Path),
    help="Draw the comparison in this SVG file.",
)
def main(parts: tuple[str, ...], **options: Any) -> None:
    """Measure the gateway on loopback, and print the figures as Markdown.

    Needs Linux, two cores, wrk and redis-server; the peers also need Node and npm. It exits
    with an error if a run is invalid, but not if a target is missed.

    \b
    A short run, for tuning:
      python -m bench --parts compare --servers gateway,express --batches 24 --seconds 1
    """
    chart = options["chart"]
    if chart and not ("compare" in parts and chart.parent.is_dir()):
        raise click.UsageError("--chart needs the part `compare`, and a folder that exists.")
    cores, api = claim_cores(), Api()
    versions = gateway_versions() | {"wrk": version_of("wrk")}
    if "compare" in parts and compare.PEERS.keys() & options["servers"]:
        versions |= peer_versions()

    with scratch_directory() as scratch, api.running():
        lab = Lab(**options, cores=cores, scratch=scratch, api=api)
        show(
            "## Machine and method",
            f"{hardware()}; load average {os.getloadavg()[0]:.1f} at the start.",
            f"{listed(versions)}.",
            f"Each server has one worker on core {cores.server}. wrk, Redis (without persistence) "
            f"and the stand-in API share core {cores.load}. Cases that are compared take turns, "
            f"after a warm-up, for {lab.rounds} rounds of {lab.seconds} s. Their figures are "
            "medians, with the lowest and highest round in brackets.",
        )
        targets = []
        for name in parts:
            started = time.monotonic()
            targets += PARTS[name](lab)
            progress(f"The part `{name}` took {time.monotonic() - started:.0f} s")
    if targets:
        header = ["Work", "Target", "Measured", "Result"]
        show("## Targets", table(header, (target.as_row() for target in targets)))


if __name__ == "__main__":
    try:
        main(prog_name="python -m bench")
    except Missing as error:
        sys.exit(f"Error: {error}.")
