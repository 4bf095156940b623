"""The figures behind `bff usage`. Only the day being read, and each caller's totals, are held."""

import heapq
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date, timedelta
from operator import add, itemgetter, neg

from bff.billing.ledger import Headroom, Ledger
from bff.billing.usage import Usage
from bff.settings.gateway import Settings
from bff.store import open_store

COLUMNS = {
    "credits": "Credits",
    "generate": "Generations",
    "sign": "URLs signed",
    "grant": "Grants",
    "protected": "Own routes",
    "refusals": "Refusals",
    "refunded": "Refunded",
}
_PLACES = {column: place for place, column in enumerate(COLUMNS)}

Row = list[int]  # in the order of COLUMNS; far smaller than a dict, and there is one a caller
Progress = Callable[[Sequence[str]], Iterable[str]]  # gives back the days, one at a time


def named(row: Row) -> dict[str, int]:
    return dict(zip(COLUMNS, row, strict=True))


def days_between(first: date, last: date) -> list[str]:
    return [str(first + timedelta(days=offset)) for offset in range((last - first).days + 1)]


class Source:
    """These days of a store, oldest first: everyone's, or one caller's."""

    def __init__(
        self, settings: Settings, days: Sequence[str], caller: str | None, progress: Progress = iter
    ) -> None:
        store = open_store(settings.store, timeout=max(settings.store_timeout, 10))
        self.name = str(settings.store)
        self.days = days
        self.caller = caller
        self.usage = Usage(store, keep_days=settings.quota.usage_days)
        self.ledger = Ledger(store, settings.quota.budgets, keep_days=settings.quota.usage_days)
        self.has_anyone = False
        self._progress = progress

    def __iter__(self) -> Iterator[tuple[str, Mapping[str, Row]]]:
        for day in self._progress(self.days):
            rows: defaultdict[str, Row] = defaultdict(([0] * len(COLUMNS)).copy)
            for caller, counts in self._entries(day):
                for column, count in counts.items():
                    if count and column in _PLACES:  # a later release may count more
                        rows[caller][_PLACES[column]] = count
            self.has_anyone |= bool(rows)
            yield day, rows
            rows.clear()  # whoever still holds it, two days are never in memory

    def _entries(self, day: str) -> Iterable[tuple[str, Mapping[str, int]]]:
        if not self.caller:
            return self.usage.of_everyone(day)
        return [(self.caller, self.usage.of_caller(day, self.caller))]


@dataclass(frozen=True)
class Report:
    since: str
    until: str
    headroom: Sequence[Headroom]
    by_day: dict[str, Row] = field(default_factory=dict)
    by_caller: dict[str, Row] = field(default_factory=dict)

    @property
    def total(self) -> dict[str, int]:
        return named(_sum(self.by_day.values()))

    @property
    def columns(self) -> list[str]:
        """Those worth a place on a screen."""
        return [column for column, total in self.total.items() if total or column != "refunded"]

    def dearest(self, count: int) -> Iterator[tuple[str, dict[str, int]]]:
        rows = self.by_caller
        for caller in heapq.nsmallest(count, rows, key=lambda name: (*map(neg, rows[name]), name)):
            yield caller, named(rows[caller])


def gather(source: Source) -> Report:
    report = Report(source.days[0], source.days[-1], source.ledger.headroom())
    totals = report.by_caller
    for day, rows in source:
        report.by_day[day] = _sum(rows.values())
        for caller, row in rows.items():
            totals[caller] = list(map(add, totals[caller], row)) if caller in totals else row
    return report


def _sum(rows: Collection[Row]) -> Row:
    return [sum(map(itemgetter(place), rows)) for place in _PLACES.values()]
