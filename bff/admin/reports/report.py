"""Reads the figures for `bff usage`. Memory holds only one day's rows and each caller's totals."""

import heapq
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date, timedelta
from operator import add, itemgetter, neg

from bff.admin.amounts import Amounts
from bff.admin.features import Features
from bff.billing.ledger import Headroom, Ledger
from bff.billing.usage import Usage
from bff.settings.gateway import Settings
from bff.store.base import Store

_COLUMNS = {
    "generate": "Generations",
    "sign": "URLs signed",
    "grant": "Grants",
    "protected": "Own routes",
    "refusals": "Refusals",
    "refunded": "Refunded",
}
_UPLOAD_COLUMNS = {"upload": "Uploads", "upload_mb": "MB uploaded"}

Row = list[int]  # in the columns' order; there is one for each caller, and a dict is far larger
ModelSpend = Sequence[tuple[str | None, int]]  # None stands for calls that name no model
Progress = Callable[[Sequence[str]], Iterable[str]]  # yields the days that it is given


def columns_for(
    amounts: Amounts, features: Features, daily_totals: Iterable[Mapping[str, int]]
) -> dict[str, str]:
    """Each column's name and heading. Those for uploads appear only in a shop that has any."""
    has_uploads = features.has_uploads or any(totals.get("upload") for totals in daily_totals)
    return {"credits": amounts.heading, **_COLUMNS, **(_UPLOAD_COLUMNS if has_uploads else {})}


def days_between(first: date, last: date) -> list[str]:
    return [str(first + timedelta(days=offset)) for offset in range((last - first).days + 1)]


def spend_by_model(days: Iterable[Mapping[str, int]], total: int) -> ModelSpend:
    """Each model's credits, largest first, then the rest of `total`. Empty if none is named."""
    credits: Counter[str] = Counter()
    for day in days:
        credits.update(day)
    models = sorted(credits.items(), key=lambda item: (-item[1], item[0]))
    rest = total - credits.total()
    return [*models, (None, rest)] if models and rest > 0 else models


class UsageReader:
    """Yields each day's rows by caller, oldest day first, for everyone or for one caller."""

    def __init__(
        self,
        store: Store,
        settings: Settings,
        features: Features,
        days: Sequence[str],
        caller: str | None,
        progress: Progress = iter,
    ) -> None:
        self.store_name = str(settings.store)
        self.days = days
        self.caller = caller
        self.amounts = Amounts(settings.money)
        self.usage = Usage(store, keep_days=settings.quota.usage_days)
        self.ledger = Ledger(store, settings.quota.budgets, keep_days=settings.quota.usage_days)
        self.columns = columns_for(self.amounts, features, map(store.usage_totals, days))
        self.has_found_rows = False
        self._progress = progress

    def __iter__(self) -> Iterator[tuple[str, Mapping[str, Row]]]:
        indexes = {column: index for index, column in enumerate(self.columns)}
        for day in self._progress(self.days):
            rows: defaultdict[str, Row] = defaultdict(([0] * len(indexes)).copy)
            for caller, counts in self._entries(day):
                for column, count in counts.items():
                    if count and column in indexes:  # a later release may count more
                        rows[caller][indexes[column]] = count
            self.has_found_rows |= bool(rows)
            yield day, rows
            rows.clear()  # frees the day even if the consumer still refers to it

    def _entries(self, day: str) -> Iterable[tuple[str, Mapping[str, int]]]:
        if not self.caller:
            return self.usage.of_everyone(day)
        return [(self.caller, self.usage.of_caller(day, self.caller))]


@dataclass
class Report:
    """The totals of a span of days. `by_model` is empty in a report on one caller."""

    since: str
    until: str
    columns: Mapping[str, str]
    headroom: Sequence[Headroom]
    by_day: dict[str, dict[str, int]] = field(default_factory=dict)
    by_caller: dict[str, Row] = field(default_factory=dict)
    by_model: ModelSpend = ()

    @property
    def total(self) -> dict[str, int]:
        return {name: sum(day[name] for day in self.by_day.values()) for name in self.columns}

    def top_callers(self, count: int) -> Iterator[tuple[str, dict[str, int]]]:
        """The callers who spent most, with their figures by column."""
        rows = self.by_caller
        for caller in heapq.nsmallest(count, rows, key=lambda name: (*map(neg, rows[name]), name)):
            yield caller, dict(zip(self.columns, rows[caller], strict=True))


def build_report(reader: UsageReader) -> Report:
    report = Report(reader.days[0], reader.days[-1], reader.columns, reader.ledger.headroom())
    totals = report.by_caller
    for day, rows in reader:
        report.by_day[day] = _column_sums(reader.columns, rows.values())
        for caller, row in rows.items():
            totals[caller] = list(map(add, totals[caller], row)) if caller in totals else row
    if not reader.caller:
        by_day = map(reader.usage.by_model, reader.days)
        report.by_model = spend_by_model(by_day, report.total["credits"])
    return report


def _column_sums(columns: Iterable[str], rows: Collection[Row]) -> dict[str, int]:
    return {name: sum(map(itemgetter(index), rows)) for index, name in enumerate(columns)}
