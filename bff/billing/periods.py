"""UTC calendar days and months, and budgets written in them."""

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


@lru_cache(maxsize=2)
def _periods_of(day_number: int) -> tuple[Period, Period]:
    day = EPOCH + timedelta(days=day_number)
    next_month = (day.replace(day=1) + timedelta(days=32)).replace(day=1)
    return (
        Period("day", day.isoformat(), (day_number + 1) * DAY_SECONDS),
        Period("month", f"{day:%Y-%m}", (next_month - EPOCH).days * DAY_SECONDS),
    )
