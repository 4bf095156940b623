"""UTC calendar days and months, and budgets written in them."""

import re
import time
from collections.abc import Mapping
from datetime import date, timedelta
from functools import lru_cache
from typing import NamedTuple

DAY_SECONDS = 86_400
EPOCH = date(1970, 1, 1)

Budget = Mapping[str, int]  # credits by unit: "day", "month"

_BUDGET_PART = re.compile(r"([0-9]{1,12})\s*(?:/|per)\s*(day|month)s?", re.IGNORECASE)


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


def parse_budget(text: str) -> Budget:
    budget: dict[str, int] = {}
    for part in re.split("[;,]", text):
        match = _BUDGET_PART.fullmatch(part.strip())
        if not match or match[2].lower() in budget:
            raise ValueError(
                "must be whole credits by day, month or both, such as 50/day;1000/month"
            )
        budget[match[2].lower()] = int(match[1])
    return budget
