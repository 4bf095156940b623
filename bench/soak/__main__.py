"""`python -m bench.soak`"""

import sys
from collections import Counter

import click

from bench.machine import gateway_versions, hardware
from bench.report import listed, progress, show, table
from bench.scratch import scratch_directory
from bench.soak.checks import check_all
from bench.soak.deployment import DOWN_AFTER_MS, deployed
from bench.soak.scenario import KILL_PRIMARY_AT, KILL_WORKER_AT, play
from bench.soak.traffic import CLIENTS


@click.command()
@click.option(
    "--seconds",
    type=click.IntRange(30, 1500),  # the guests' cookies last half an hour
    default=180,
    show_default=True,
    help="How long the traffic lasts.",
)
def main(seconds: int) -> None:
    """Run two gateways on loopback under mixed traffic; kill a worker, then the Redis primary.

    Needs Linux and redis-server. Prints Markdown, and exits with an error if a check fails.
    """
    with scratch_directory() as scratch, deployed(scratch) as deployment:
        progress(f"Sending traffic for {seconds} s")
        record = play(deployment, seconds)
        checks = check_all(record, deployment)

    outcomes = Counter((exchange.kind, exchange.outcome) for exchange in record.exchanges)
    show(
        "## Soak",
        f"{hardware()}. {listed(gateway_versions())}.",
        f"{CLIENTS} clients for {seconds} s, on two gateways of one worker each. A worker is "
        f"killed at {seconds * KILL_WORKER_AT:.0f} s, and the Redis primary at "
        f"{seconds * KILL_PRIMARY_AT:.0f} s. Sentinel waits {DOWN_AFTER_MS / 1000:g} s before it "
        "promotes the replica.",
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


if __name__ == "__main__":
    main(prog_name="python -m bench.soak")
