"""`bff usage` and the console's first view, on a month of very many callers."""

import re
import subprocess
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from datetime import UTC, datetime, timedelta
from pathlib import Path

import requests

from bench.errors import InvalidRun
from bench.gateway import BFF
from bench.lab import Lab
from bench.process import running
from bench.report import Spread, Target, progress, show, table
from bff.settings.store import parse_location
from bff.store import open_store
from bff.store.base import Entry, LedgerLine, UsageKey
from rig.machine import free_port, wait_until
from rig.processes import cpu_seconds, environment, resident_megabytes

TARGET_CROWD = 100_000
DAYS = 30
BATCH = 500  # callers charged at once
SPENDERS = 5  # one caller in this many also generates
FORMATS = {"table": [], "JSON": ["--json"], "CSV": ["--csv"], "HTML": ["--html"]}


def run(lab: Lab) -> list[Target]:
    few, many = lab.crowd // 10, lab.crowd
    reports, views, targets = [], [], []
    for kind in ("SQLite", "Redis"):
        with ExitStack() as stack:
            shops = {size: stack.enter_context(_shop(lab, kind, size)) for size in (few, many)}
            times: dict[int, list[float]] = {few: [], many: []}
            for size in lab.interleaved([few, many]):
                times[size].append(_first_view_ms(lab, shops[size], size))
            costs = {name: _report_cost(lab, shops[many], name, many) for name in FORMATS}
        ratio = Spread.of_ratios(times[many], times[few])
        spreads = [Spread.of(times[size]).written(".0f", " ms") for size in (few, many)]
        views.append([kind, *spreads, ratio.as_ratio()])
        reports.append([kind, *(f"{mb:.0f} MB, {took:.0f} s" for mb, took in costs.values())])
        peak = Spread.of([max(megabytes for megabytes, _ in costs.values())])
        targets += [
            Target(f"`bff usage` for {many:,} callers, {kind}", "under", 250, " MB", peak),
            Target(
                f"First view, {many:,} against {few:,} callers, {kind}", "at most", 2, "x", ratio
            ),
        ]
    show(
        "## Reports",
        f"Each caller signs on each of {DAYS} days, and one in {SPENDERS} also generates. "
        "The command's figures are its peak resident memory and its CPU time.",
        table([f"`bff usage`, {many:,} callers", *FORMATS], reports),
        table(
            ["The console's first view", f"{few:,} callers", f"{many:,} callers", "Ratio"], views
        ),
    )
    return targets if many >= TARGET_CROWD else []


@contextmanager
def _shop(lab: Lab, kind: str, callers: int) -> Iterator[dict[str, str]]:
    """The settings of a shop that has been busy for a month."""
    progress(f"Reports: writing a month of {callers:,} callers to {kind}")
    with ExitStack() as stack:
        url = f"sqlite:///{lab.scratch}/month-{callers}.db"
        if kind == "Redis":
            url = stack.enter_context(lab.redis()).url
        _fill(url, callers)
        yield lab.settings(None) | {"BFF_STORE": url}


def _fill(url: str, callers: int) -> None:
    store = open_store(parse_location(url), timeout=60)
    now = datetime.now(UTC)
    keep_until = int(now.timestamp()) + 86_400
    names = [f"user:{number:036d}" for number in range(callers)]  # as long as a UUID
    spenders = names[::SPENDERS]
    for day in (f"{now - timedelta(days=ago):%Y-%m-%d}" for ago in reversed(range(DAYS))):
        store.add_usage({UsageKey(day, name, "sign"): 24 for name in names}, keep_until)
        store.add_usage({UsageKey(day, name, "generate"): 1 for name in spenders}, keep_until)
        # The last to be written spend the most, so the top callers are not the first found.
        for credits, start in enumerate(range(0, len(spenders), BATCH), 1):
            batch = spenders[start : start + BATCH]
            own = [LedgerLine(day, f"caller:{name}", None, keep_until) for name in batch]
            store.post([Entry(f"{day}:{batch[0]}", 0, credits, own, "", is_final=True)])
            shared = [LedgerLine(day, name, None, keep_until) for name in ("all", "api:generate")]
            total = credits * len(batch)
            store.post([Entry(f"{day}:{batch[0]}:all", 0, total, shared, "", is_final=True)])


def _first_view_ms(lab: Lab, settings: dict[str, str], callers: int) -> float:
    """From opening the link of a console that has just started, to the end of its page."""
    port = free_port()
    log = lab.scratch / f"console-{time.time_ns()}.log"
    command = [*BFF, "console", "--port", str(port)]
    with (
        running(
            command, port=port, cwd=lab.scratch, log=log, settings=settings, core=lab.cores.server
        ),
        requests.Session() as browser,
    ):
        wait_until(lambda: "Ctrl-C" in log.read_text(), "the console's link")
        browser.trust_env = False
        began = time.perf_counter()
        page = browser.get(re.findall(r"http://\S+", log.read_text())[-1], timeout=600).text
        took = time.perf_counter() - began
    if f"{callers * 24 * DAYS:,} in {DAYS} days" not in page or "user:0" not in page:
        raise InvalidRun("The console did not show the month that was stored.")
    progress(f"Reports: first view of {callers:,} callers: {took * 1000:.0f} ms")
    return took * 1000


def _report_cost(
    lab: Lab, settings: dict[str, str], name: str, callers: int
) -> tuple[float, float]:
    """Peak resident MB, and CPU seconds."""
    output, peak, took = lab.scratch / "usage.txt", 0.0, 0.0
    with output.open("wb") as file:
        command = [*BFF, "usage", *FORMATS[name]]
        process = subprocess.Popen(command, cwd=lab.scratch, env=environment(settings), stdout=file)
    try:
        while process.poll() is None:
            peak = max(peak, resident_megabytes(process.pid, peak=True))
            took = max(took, cpu_seconds(process.pid))
            time.sleep(0.02)
    finally:
        process.kill()
    if process.returncode or not _is_whole(output, name, callers):
        raise InvalidRun(f"`bff usage` as {name} did not report every caller.")
    progress(f"Reports: bff usage as {name}: {peak:.0f} MB, {took:.0f} s")
    return peak, took


def _is_whole(output: Path, name: str, callers: int) -> bool:
    with output.open() as lines:
        if name == "CSV":
            return sum(1 for _ in lines) == 1 + callers * DAYS
        return str(callers * 24 * DAYS) in lines.read().replace(",", "")
