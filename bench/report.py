"""Figures and their Markdown. The report goes to standard output, and progress beside it."""

import operator
import statistics
from collections.abc import Iterable, Mapping, Sequence
from typing import Literal, NamedTuple

import click

_COMPARISONS = {"at least": operator.ge, "at most": operator.le, "under": operator.lt}


class Spread(NamedTuple):
    """One figure over several rounds."""

    median: float
    lowest: float
    highest: float

    @classmethod
    def of(cls, values: Iterable[float]) -> "Spread":
        ordered = sorted(values)
        return cls(statistics.median(ordered), ordered[0], ordered[-1])

    @classmethod
    def of_ratios(cls, above: Iterable[float], below: Iterable[float]) -> "Spread":
        """Ratios are taken within each round, so that the machine's drift cancels."""
        return cls.of(a / b for a, b in zip(above, below, strict=True))

    def written(self, style: str, unit: str = "") -> str:
        median = f"{self.median:{style}}{unit}"
        if self.lowest == self.highest:
            return median
        return f"{median} ({self.lowest:{style}} to {self.highest:{style}})"

    def as_ratio(self) -> str:
        return self.written(".2f", "x")


class Target(NamedTuple):
    work: str
    comparison: Literal["at least", "at most", "under"]
    bound: float
    unit: str
    measured: Spread

    def as_row(self) -> list[str]:
        is_met = _COMPARISONS[self.comparison](self.measured.median, self.bound)
        return [
            self.work,
            f"{self.comparison} {self.bound}{self.unit}",
            self.measured.written(".2f" if self.unit == "x" else ".0f", self.unit),
            "met" if is_met else "**missed**",
        ]


def progress(message: str) -> None:
    click.echo(message, err=True)


def show(*blocks: str) -> None:
    for block in blocks:
        click.echo(f"{block}\n")


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """Padded, so that it reads in a terminal too. All but the first column align right."""
    cells = [header, *rows]
    widths = [max(3, *map(len, column)) for column in zip(*cells, strict=True)]
    lines = [[first.ljust(widths[0]), *map(str.rjust, rest, widths[1:])] for first, *rest in cells]
    lines.insert(1, ["-" * widths[0], *("-" * (width - 1) + ":" for width in widths[1:])])
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def listed(versions: Mapping[str, str]) -> str:
    return ", ".join(f"{name} {version}" for name, version in versions.items())
