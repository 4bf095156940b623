"""What the page shows. Short of a search, its cost does not grow with the callers."""

import time
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import date, timedelta
from typing import Annotated, Generic, Literal, NamedTuple, TypeVar, get_args

import msgspec

from bff.admin.operator import Operator
from bff.admin.reports.charts import Chart, daily_charts
from bff.admin.reports.report import days_between
from bff.billing.controls import Change, ControlState
from bff.billing.ledger import Headroom, Ledger
from bff.billing.periods import current_periods
from bff.billing.usage import Usage
from bff.caller import MAX_ID_LENGTH
from bff.settings.limits import QuotaSettings
from bff.store.base import CALLER_PREFIX, Store

DAYS = 30
MAX_ROWS = 100
FEW_CALLERS = 50
SEARCHED_TOP = 1000
PAST_SECONDS = 60

Item = TypeVar("Item")
Ranking = Literal["credits", "sign", "refusals"]
Length = Annotated[int, msgspec.Meta(ge=1, le=MAX_ROWS)]
Search = Annotated[str, msgspec.Meta(max_length=MAX_ID_LENGTH)]


class Query(msgspec.Struct, frozen=True):
    by: Ranking = "credits"
    ago: Annotated[int, msgspec.Meta(ge=0, lt=DAYS)] = 0  # the day whose callers are listed
    search: Search = ""  # in callers' ids
    blocked: Search = ""  # in blocks' ids and reasons
    callers: Length = 8
    blocks: Length = 5
    changes: Length = 5
    again: bool = False  # the page is asking for itself


@dataclass(frozen=True)
class Listing(Generic[Item]):
    """The start of a list."""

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
    is_new: bool
    headroom: Sequence[Headroom]
    charts: Mapping[str, Chart]
    state: ControlState
    callers: Listing[tuple[str, Counter[str]]]
    blocks: Listing[Change]
    changes: Listing[Change]
    rankings: Sequence[str] = get_args(Ranking)

    @property
    def is_capped(self) -> bool:
        return any(spent >= cap for _, spent, cap in self.headroom)

    def is_blocked(self, caller: str) -> bool:
        return self.state.is_blocked(CALLER_PREFIX + caller)


class _Day(NamedTuple):
    totals: Mapping[str, int]
    by_api: Mapping[str, int]
    read_at: float


class Viewer:
    def __init__(self, store: Store, quota: QuotaSettings) -> None:
        self._store = store
        self._operator = Operator(store, quota)
        self._usage = Usage(store, keep_days=quota.usage_days)
        self._ledger = Ledger(store, quota.budgets, keep_days=quota.usage_days)
        self._span = timedelta(days=min(DAYS - 1, quota.usage_days))
        self._days: dict[str, _Day] = {}
        self._changes: tuple[str, list[Change], ControlState] = ("", [], ControlState())

    def look(self, query: Query) -> View:
        today = date.fromisoformat(current_periods()[0].name)
        days = days_between(today - self._span, today)
        headroom = self._ledger.headroom()
        figures = self._read_days(days, query.again)
        by_day = {day: figures[day].totals for day in days}
        by_api = {day: figures[day].by_api for day in days}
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
            charts=daily_charts(by_day, by_api, headroom),
            state=state,
            callers=Listing(self._callers(str(today - timedelta(query.ago)), query), query.callers),
            blocks=Listing(blocks, query.blocks),
            changes=Listing(record, query.changes),
        )

    def _read_days(self, days: Sequence[str], again: bool) -> dict[str, _Day]:
        """Days before yesterday seldom change, so an open page seldom has them read."""
        now, past = time.monotonic(), days[:-2] if again else ()
        kept = {
            day: figures
            for day, figures in self._days.items()
            if day in past and now < figures.read_at + PAST_SECONDS
        }
        read = self._days = {
            day: kept.get(day) or _Day(self._usage.totals(day), self._usage.by_api(day), now)
            for day in days
        }
        return read

    def _callers(self, day: str, query: Query) -> list[tuple[str, Counter[str]]]:
        count = query.callers + 1  # the extra one shows that there are more
        if text := query.search.strip():
            # The store's search stops early, so the top callers are searched as well.
            top = self._usage.top(day, query.by, SEARCHED_TOP)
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
        """Newest first. There may be thousands, so they are read only after an edit."""
        stamp, record, state = self._changes
        if (current := self._store.changes_stamp()) != stamp:
            record = self._operator.record()
            state = ControlState.after(record)
            record.reverse()
            self._changes = current, record, state
        return record, state
