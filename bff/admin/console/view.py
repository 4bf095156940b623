"""Reads the figures for the console's page.

Unless the operator is searching, the cost does not grow with the number of callers.
"""

import time
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import timedelta
from typing import Annotated, Generic, Literal, NamedTuple, TypeVar, get_args

import msgspec

from bff.admin.amounts import Amounts
from bff.admin.console.calls import CallerDay, CallFinder
from bff.admin.features import Features
from bff.admin.operator import Operator
from bff.admin.reports.charts import Chart, daily_charts
from bff.admin.reports.report import ModelSpend, columns_for, days_between, spend_by_model
from bff.billing.calls import CallRecord, CallRecords
from bff.billing.controls import Change, ControlState
from bff.billing.ledger import Headroom, Ledger
from bff.billing.periods import current_day
from bff.billing.usage import Usage
from bff.caller import MAX_ID_LENGTH
from bff.settings.gateway import Settings
from bff.store import bounds_of
from bff.store.base import CALLER_PREFIX, Store

DAYS = 30
MAX_ROWS = 100
FEW_CALLERS = 50
TOP_CALLERS_SEARCHED = 1000
PAST_CACHE_SECONDS = 60

Item = TypeVar("Item")
Ranking = Literal["credits", "sign", "refusals", "upload_mb"]
Length = Annotated[int, msgspec.Meta(ge=1, le=MAX_ROWS)]
Search = Annotated[str, msgspec.Meta(max_length=MAX_ID_LENGTH)]


class Query(msgspec.Struct, frozen=True):
    """The page's query string: what the operator has chosen to see."""

    by: Ranking = "credits"
    ago: Annotated[int, msgspec.Meta(ge=0, lt=DAYS)] = 0  # the day whose callers are listed
    search: Search = ""  # part of a caller's id, or a whole request id
    blocked: Search = ""  # in blocks' ids and reasons
    opened: Search = ""  # the caller whose row is open
    callers: Length = 8
    calls: Length = 5
    blocks: Length = 5
    changes: Length = 5
    again: bool = False  # an open page is refreshing itself
    asked: bool = False  # it is doing so because the operator has changed something


@dataclass(frozen=True)
class Listing(Generic[Item]):
    """A list of which only the first `length` items are shown."""

    items: Sequence[Item]
    length: int

    @property
    def rows(self) -> Sequence[Item]:
        return self.items[: self.length]

    @property
    def next_length(self) -> int | None:
        has_more = self.length < min(len(self.items), MAX_ROWS)
        return min(self.length + 20, MAX_ROWS) if has_more else None


@dataclass(frozen=True)
class View:
    """Everything that the page shows."""

    is_new: bool
    headroom: Sequence[Headroom]
    upload_mb_left: int | None
    charts: Mapping[str, Chart]
    by_model: ModelSpend
    state: ControlState
    callers: Listing[tuple[str, Counter[str]]]
    found_calls: Sequence[CallRecord]  # whose request id is in the search
    opened: CallerDay | None
    opened_calls: Listing[CallRecord]
    blocks: Listing[Change]
    changes: Listing[Change]

    @property
    def rankings(self) -> list[str]:
        return [column for column in get_args(Ranking) if column in self.charts]

    @property
    def is_capped(self) -> bool:
        return any(spent >= cap for _, spent, cap in self.headroom)

    def is_blocked(self, caller: str) -> bool:
        return self.state.is_blocked(CALLER_PREFIX + caller)


class _Day(NamedTuple):
    totals: Mapping[str, int]
    by_api: Mapping[str, int]
    by_model: Mapping[str, int]
    read_at: float


class ViewReader:
    """Builds a `View` from the store, and caches the parts that seldom change."""

    def __init__(self, store: Store, settings: Settings, features: Features) -> None:
        quota = settings.quota
        self._store = store
        self._features = features
        self._amounts = Amounts(settings.money)
        self._operator = Operator(store, quota, settings.money, features)
        self._usage = Usage(store, keep_days=quota.usage_days)
        self._ledger = Ledger(store, quota.budgets, keep_days=quota.usage_days)
        records = CallRecords(store, bounds_of(settings), call_seconds=settings.generate_timeout)
        self._calls = CallFinder(records, self._usage)
        self._span = timedelta(days=min(DAYS - 1, quota.usage_days))
        self._days: dict[str, _Day] = {}
        self._changes: tuple[str, list[Change], ControlState] = ("", [], ControlState())

    def read(self, query: Query) -> View:
        today = current_day()
        headroom = self._ledger.headroom()
        figures = self._read_days(days_between(today - self._span, today), query.again)
        by_day = {day: read.totals for day, read in figures.items()}
        by_api = {day: read.by_api for day, read in figures.items()}
        columns = columns_for(self._amounts, self._features, by_day.values())
        charts = daily_charts(columns, by_day, by_api, headroom)
        models = (read.by_model for read in figures.values())

        day = str(today - timedelta(query.ago))
        is_poll = query.again and not query.asked
        found_calls = self._calls.with_request_id(query.search.strip(), is_poll=is_poll)
        callers = Listing(self._callers(day, query, found_calls), query.callers)
        is_open = query.opened in dict(callers.rows)
        opened = self._calls.day_of(query.opened, day) if is_open else None

        record, state = self._read_changes()
        wanted = query.blocked.strip().casefold()
        blocks = [
            block
            for block in sorted(state.current_blocks(), key=lambda block: -block.number)
            if not wanted or wanted in f"{block.who}\n{block.reason}".casefold()
        ]
        return View(
            is_new=self._store.is_new(),
            headroom=headroom,
            upload_mb_left=self._operator.upload_mb_left(),
            charts=charts,
            by_model=spend_by_model(models, charts["credits"].total),
            state=state,
            callers=callers,
            found_calls=found_calls,
            opened=opened,
            opened_calls=Listing(opened.calls if opened else (), query.calls),
            blocks=Listing(blocks, query.blocks),
            changes=Listing(record, query.changes),
        )

    def _read_days(self, days: Sequence[str], again: bool) -> dict[str, _Day]:
        """Each day's figures. On a refresh, days before yesterday come from a short-lived cache."""
        now, past = time.monotonic(), days[:-2] if again else ()
        kept = {
            day: figures
            for day, figures in self._days.items()
            if day in past and now < figures.read_at + PAST_CACHE_SECONDS
        }
        read = self._days = {day: kept.get(day) or self._read_day(day, now) for day in days}
        return read

    def _read_day(self, day: str, now: float) -> _Day:
        usage = self._usage
        return _Day(usage.totals(day), usage.by_api(day), usage.by_model(day), now)

    def _callers(
        self, day: str, query: Query, found_calls: Sequence[CallRecord]
    ) -> list[tuple[str, Counter[str]]]:
        if found_calls:
            callers = dict.fromkeys(call.caller for call in found_calls)
            return [(caller, self._usage.of_caller(day, caller)) for caller in callers]
        count = query.callers + 1  # the extra one shows that there are more
        if text := query.search.strip():
            # The store's search stops early, so the top callers are searched as well.
            top = self._usage.top(day, query.by, TOP_CALLERS_SEARCHED)
            found = [text, *[name for name in top if text.lower() in name.lower()][:count]]
            found += self._store.find_callers(day, text, count)
        else:
            found = self._usage.top(day, query.by, count)
            # While callers are few, those who have spent nothing fill the list.
            if query.by == "credits" and len(found) < count:
                everyone = self._store.find_callers(day, "", FEW_CALLERS + 1)
                found += everyone if len(everyone) <= FEW_CALLERS else []
        rows = [(caller, self._usage.of_caller(day, caller)) for caller in set(found)]
        return sorted(
            (row for row in rows if row[1].total()),
            key=lambda row: (row[0] != text, -row[1][query.by], -row[1]["sign"], row[0]),
        )

    def _read_changes(self) -> tuple[list[Change], ControlState]:
        """The changes, newest first. There may be thousands, so only an edit rereads them."""
        stamp, record, state = self._changes
        if (current := self._store.changes_stamp()) != stamp:
            record = self._operator.record()
            state = ControlState.after(record)
            record.reverse()
            self._changes = current, record, state
        return record, state
