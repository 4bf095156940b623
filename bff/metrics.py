"""Prometheus metrics that add up across a machine's workers.

Each worker adds its counts to one small SQLite file. That works under any WSGI server, keeps
a dead worker's counts, and stays readable while Redis is down, which is when it is wanted.
"""

from bisect import bisect_left
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

from bff.billing.ledger import Headroom
from bff.lifecycle import Lifecycle
from bff.store.counter import BufferedCounter
from bff.store.sqlite.database import Database

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"
BUCKETS = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60, 120)
SCHEMA = {
    "samples": [
        "CREATE TABLE samples"
        " (name, labels, value INTEGER, PRIMARY KEY (name, labels)) WITHOUT ROWID"
    ]
}

DURATION = "bff_request_duration_seconds"
FAMILIES = {
    "bff_requests_total": ("counter", "Requests answered, by route and status."),
    "bff_gate_total": ("counter", "Callers admitted, by the check that admitted them."),
    "bff_refusals_total": ("counter", "Requests refused, by route and code."),
    "bff_urls_signed_total": ("counter", "Distinct URLs signed by /api/sign."),
    "bff_upload_megabytes_total": ("counter", "Megabytes granted by /api/upload-grant."),
    "bff_upload_megabytes_left": ("gauge", "Megabytes that BFF_UPLOAD_CAP still allows."),
    DURATION: ("histogram", "Time spent answering, by route."),
    "bff_store_up": ("gauge", "1 while the store takes writes."),
    "bff_credits_spent": ("gauge", "Credits spent this UTC day or month, by all gateways."),
    "bff_credits_cap": ("gauge", "BFF_SPEND_CAP."),
}


class _Requests(NamedTuple):
    """A kind of request. Every field comes from a small set that the code fixes."""

    route: str
    admitted_by: str
    status: int
    code: str | None
    bucket: int


class _Sum(NamedTuple):
    name: str
    route: str | None = None


_URLS = _Sum("bff_urls_signed_total")


class Metrics:
    """Counts requests in this worker, and reads back the counts of all the workers."""

    def __init__(self, directory: Path, *, timeout: float, lifecycle: Lifecycle) -> None:
        path = directory / "bff-metrics.db"
        self._database = Database(
            path, schema=SCHEMA, version=1, timeout=timeout, lifecycle=lifecycle
        )
        self._counter: BufferedCounter[_Requests | _Sum] = BufferedCounter(self._write, lifecycle)

    def count_request(
        self, route: str, admitted_by: str, status: int, code: str | None, seconds: float
    ) -> None:
        self._counter.add(
            _Requests(route, admitted_by, status, code, bisect_left(BUCKETS, seconds))
        )
        self._counter.add(_Sum(f"{DURATION}_sum", route), int(seconds * 1e6))

    def count_urls(self, count: int) -> None:
        self._counter.add(_URLS, count)

    def count_upload(self, megabytes: int) -> None:
        self._counter.add(_Sum("bff_upload_megabytes_total"), megabytes)

    def exposition(
        self, headroom: Iterable[Headroom] | None, upload_room: int | None = None
    ) -> str:
        """The text for Prometheus. `headroom` is None while the store is down."""
        self._counter.flush()
        rows = self._database.read("SELECT name, labels, value FROM samples")
        samples: list[tuple[str, str, float]] = [
            (name, labels, value / 1e6 if name.endswith("_sum") else value)
            for name, labels, value in sorted(map(tuple, rows), key=_in_bucket_order)
        ]
        samples.append(("bff_store_up", "", int(headroom is not None)))
        for period, spent, cap in headroom or ():
            samples.append(("bff_credits_spent", _labels(period=period.unit), spent))
            samples.append(("bff_credits_cap", _labels(period=period.unit), cap))
        if upload_room is not None:
            samples.append(("bff_upload_megabytes_left", "", upload_room))

        lines = defaultdict(list)
        for name, labels, value in samples:
            family = DURATION if name.startswith(DURATION) else name
            lines[family].append(f"{name}{labels} {value}\n")
        return "".join(
            f"# HELP {family} {meaning}\n# TYPE {family} {kind}\n{''.join(lines[family])}"
            for family, (kind, meaning) in FAMILIES.items()
        )

    def _write(self, counts: dict[_Requests | _Sum, int]) -> None:
        samples: Counter[tuple[str, str]] = Counter()
        for key, count in counts.items():
            for name, labels, weight in _samples_of(key):
                samples[name, labels] += count * weight
        with self._database.write() as db:
            db.executemany(
                "INSERT INTO samples VALUES (?, ?, ?)"
                " ON CONFLICT (name, labels) DO UPDATE SET value = value + excluded.value",
                [(*series, value) for series, value in samples.items()],
            )
        counts.clear()


def _samples_of(key: _Requests | _Sum) -> Iterator[tuple[str, str, int]]:
    if isinstance(key, _Sum):
        yield key.name, _labels(route=key.route) if key.route else "", 1
        return
    yield "bff_requests_total", _labels(route=key.route, status=key.status), 1
    if key.admitted_by != "none":
        yield "bff_gate_total", _labels(outcome=key.admitted_by), 1
    if key.code:
        yield "bff_refusals_total", _labels(route=key.route, code=key.code), 1
    yield f"{DURATION}_count", _labels(route=key.route), 1
    for index, bound in enumerate([*BUCKETS, "+Inf"]):
        yield f"{DURATION}_bucket", _labels(route=key.route, le=bound), int(index >= key.bucket)


def _labels(**labels: object) -> str:
    return "{" + ",".join(f'{name}="{value}"' for name, value in labels.items()) + "}"


def _in_bucket_order(row: tuple[str, str, int]) -> tuple[str, str, float]:
    name, labels, _ = row
    others, _, bound = labels.partition(',le="')
    return name, others, float(bound.removesuffix('"}') or 0)
