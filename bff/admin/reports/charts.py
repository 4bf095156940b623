"""The geometry of a chart with a bar for each day. templates/charts.html draws it."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

from bff.billing.ledger import Headroom

COLOURS = 5  # as many as charts.css has; further parts share its grey
OTHER = "Other"
CAP_IN_VIEW = 5  # a cap over this many times the peak would flatten the bars
MAX_UNITS = 1_000_000  # browsers clamp lengths not far above this


class Part(NamedTuple):
    """One API's share of each day's bar."""

    name: str
    colour: int  # 0 is the grey
    values: Sequence[int]

    @property
    def total(self) -> int:
        return sum(self.values)


@dataclass(frozen=True)
class Chart:
    """A bar chart in which a day is one unit wide.

    `split` divides the bars into named parts. It may account for less than `values`.
    """

    title: str
    days: Sequence[str]
    values: Sequence[int]
    split: Mapping[str, Sequence[int]] = field(default_factory=dict)
    cap: int | None = None
    is_spend: bool = False  # its values are credits, which may be shown as money

    @property
    def total(self) -> int:
        return sum(self.values)

    @cached_property
    def ticks(self) -> list[int]:
        """The axis's labels: three round numbers, from the top down to 0."""
        highest = max(self.values)
        if self.cap is not None and (self.cap <= highest * CAP_IN_VIEW or not highest):
            highest = max(highest, self.cap)
        steps = (
            tenths * 10**power // 10
            for power in itertools.count()
            for tenths in (10, 15, 20, 25, 30, 40, 50, 60, 80)
        )
        step = next(step for step in steps if 2 * step >= highest)
        return [2 * step, step, 0]

    @property
    def shows_cap(self) -> bool:
        return self.cap is not None and self.cap <= self.ticks[0]

    @cached_property
    def parts(self) -> list[Part]:
        """The largest parts, then the rest. Colours follow names, so a new rank keeps them."""
        used = {name: values for name, values in self.split.items() if any(values)}
        names = sorted(used, key=lambda name: (-sum(used[name]), name))[:COLOURS]
        parts = [Part(name, sorted(names).index(name) + 1, used[name]) for name in names]
        rest = [
            max(0, value - sum(part.values[day] for part in parts))
            for day, value in enumerate(self.values)
        ]
        return [*parts, Part(OTHER, 0, rest)] if any(rest) else parts

    def height(self, value: int) -> str:
        return f"{value * min(1, MAX_UNITS / self.ticks[0]):.7g}"

    def level(self, value: int) -> str:
        """How far `value` is below the top."""
        return self.height(self.ticks[0] - value)

    def outline(self, part: Part) -> str:
        """An SVG path of the part's piece of each bar."""
        below = self.parts[: self.parts.index(part)]
        return "".join(
            f"M{day}.15 {self.level(value + sum(other.values[day] for other in below))}"
            f"h.7v{self.height(value)}h-.7z"
            for day, value in enumerate(part.values)
            if value
        )


def daily_charts(
    columns: Mapping[str, str],
    by_day: Mapping[str, Mapping[str, int]],
    by_api: Mapping[str, Mapping[str, int]],
    headroom: Sequence[Headroom],
) -> dict[str, Chart]:
    """A chart for each column, but none for refunds if there were none. `by_api` is by day too."""
    days = list(by_day)
    charts = {
        column: Chart(title, days, [by_day[day][column] for day in days])
        for column, title in columns.items()
    }
    if not charts["refunded"].total:
        del charts["refunded"]
    apis = {api for spent in by_api.values() for api in spent}
    charts["credits"] = replace(
        charts["credits"],
        is_spend=True,
        split={api: [by_api[day].get(api, 0) for day in days] for api in apis},
        cap=next((cap for period, _, cap in headroom if period.unit == "day"), None),
    )
    return charts
