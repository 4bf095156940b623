"""The periods that spend is counted in: UTC calendar days and months."""

import time
from datetime import date, timedelta
from functools import lru_cache
from typing import NamedTuple

DAY_SECONDS = 86_400
EPOCH = date(1970, 1, 1)


class Period(NamedTuple):
    unit: str
    name: str
    ends: int  # Unix seconds


def current_periods() -> tuple[Period, Period]:
    """Today, and this month."""
    return _periods_of(int(time.time() // DAY_SECONDS))


def current_day() -> date:
    return date.fromisoformat(current_periods()[0].name)


def recent_days(count: int) -> list[str]:
    """The names of today and the days before it, latest first."""
    today = current_day()
    return [str(today - timedelta(days=back)) for back in range(count)]


@lru_cache(maxsize=64)
def period_named(name: str) -> Period:
    """The day "2026-06-14", or the month "2026-06"."""
    is_month = name.count("-") == 1
    day = date.fromisoformat(f"{name}-01" if is_month else name)
    return _periods_of((day - EPOCH).days)[is_month]


def day_of(moment: float) -> str:
    return str(EPOCH + timedelta(days=moment // DAY_SECONDS))


@lru_cache(maxsize=2)
def _periods_of(day_number: int) -> tuple[Period, Period]:
    day = EPOCH + timedelta(days=day_number)
    next_month = (day.replace(day=1) + timedelta(days=32)).replace(day=1)
    return (
        Period("day", day.isoformat(), (day_number + 1) * DAY_SECONDS),
        Period("month", f"{day:%Y-%m}", (next_month - EPOCH).days * DAY_SECONDS),
    )
