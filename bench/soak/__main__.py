"""`python -m bench.soak`"""

import sys
from collections import Counter
from collections.abc import Iterator
from itertools import pairwise

import click

from bench.machine import gateway_versions, hardware
from bench.report import listed, progress, show, table
from bench.scratch import scratch_directory
from bench.soak.checks import check_all, median_megabytes
from bench.soak.deployment import deployed
from bench.soak.scenario import TIMELINE, Record, play
from bench.soak.traffic import CLIENTS


@click.command()
@click.option(
    "--seconds",
    type=click.IntRange(120, 7200),
    default=180,
    show_default=True,
    help="How long the traffic lasts.",
)
def main(seconds: int) -> None:
    """Run two gateways on loopback under mixed traffic, through crashes and lost data.

    Needs Linux and redis-server. Prints Markdown, and exits with an error if a check fails.
    """
    with scratch_directory() as scratch, deployed(scratch, seconds) as deployment:
        progress(f"Sending traffic for {seconds} s")
        record = play(deployment, seconds)
        checks = check_all(record, deployment)

    outcomes = Counter((exchange.kind, exchange.outcome) for exchange in record.exchanges)
    show(
        "## Soak",
        f"{hardware()}. {listed(gateway_versions())}.",
        f"{CLIENTS} clients for {seconds} s, on two gateways of one worker each.",
        table(["Event", "At"], ([name, f"{at * seconds:.0f} s"] for name, at in TIMELINE.items())),
        table(["Until", "Gateway 1's worker, MB", "Gateway 2's"], _memory_rows(record, seconds)),
        table(
            ["Request", "Answer", "Count"],
            ([*names, f"{count:,}"] for names, count in sorted(outcomes.items())),
        ),
        table(
            ["Check", "Found", "Result"],
            ([claim, found, "ok" if passed else "**failed**"] for claim, found, passed in checks),
        ),
    )
    sys.exit(0 if all(check.passed for check in checks) else 1)


def _memory_rows(record: Record, seconds: int) -> Iterator[list[str]]:
    for start, end in pairwise(tenth / 10 for tenth in range(11)):
        sizes = (median_megabytes(record, gateway, start, end) for gateway in (0, 1))
        yield [f"{end * seconds:.0f} s", *(f"{size:.1f}" for size in sizes)]


if __name__ == "__main__":
    main(prog_name="python -m bench.soak")
