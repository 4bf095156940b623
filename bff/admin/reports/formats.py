"""A report as a table, JSON, CSV or HTML. A caller's id is someone else's text in each."""

import csv
import json
from collections.abc import Callable
from typing import IO

from bff.admin.reports.charts import daily_charts
from bff.admin.reports.pages import templates
from bff.admin.reports.report import COLUMNS, Source, gather, named
from bff.admin.reports.text import counted, printable

_FORMULA_STARTS = tuple("=+-@\uff1d\uff0b\uff0d\uff20")


def as_table(source: Source, top: int, out: IO[str]) -> None:
    report = gather(source)
    rows = [(printable(caller), figures) for caller, figures in report.dearest(top)]
    rows.append((f"Total ({counted(len(report.by_caller), 'caller')})", report.total))
    columns = report.columns
    cells = [["Caller", *(COLUMNS[column] for column in columns)]]
    cells += [[name, *(f"{figures[column]:,}" for column in columns)] for name, figures in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = [f"Usage from {report.since} to {report.until} (UTC), in {source.name}", ""]
    for name, *figures in cells:
        lines.append("  ".join([name.ljust(widths[0]), *map(str.rjust, figures, widths[1:])]))
    lines.append("")
    for period, spent, cap in report.headroom:
        lines.append(
            f"Spend cap for {period.name}: {spent:,} of {cap:,} spent, {max(0, cap - spent):,} left"
        )
    out.write("\n".join(lines) + "\n")


def as_json(source: Source, top: int, out: IO[str]) -> None:
    report = gather(source)
    opening = {
        "since": report.since,
        "until": report.until,
        "cap": [
            {"period": period.name, "cap": cap, "spent": spent, "left": max(0, cap - spent)}
            for period, spent, cap in report.headroom
        ],
        "total": report.total,
        "days": [{"day": day, **named(row)} for day, row in report.by_day.items()],
        "callers": [],
    }
    # The callers are written one by one, into the list that ends the document.
    out.write(json.dumps(opening).removesuffix("]}"))
    for place, (caller, figures) in enumerate(report.dearest(len(report.by_caller))):
        out.write((", " if place else "") + json.dumps({"caller": caller, **figures}))
    out.write("]}\n")


def as_csv(source: Source, top: int, out: IO[str]) -> None:
    # Quoted throughout, since spreadsheets in some languages also split on semicolons.
    writer = csv.writer(out, quoting=csv.QUOTE_NONNUMERIC)
    writer.writerow(["day", "caller", *COLUMNS])
    for day, rows in source:
        writer.writerows([day, _never_a_formula(caller), *rows[caller]] for caller in sorted(rows))


def as_html(source: Source, top: int, out: IO[str]) -> None:
    report = gather(source)
    by_day = {day: named(row) for day, row in report.by_day.items()}
    # The cap and the APIs' accounts are the whole shop's, so say nothing about one caller.
    by_api = {} if source.caller else {day: source.usage.by_api(day) for day in by_day}
    charts = daily_charts(by_day, by_api, () if source.caller else report.headroom)
    page = templates().get_template("report.html")
    context = {"report": report, "caller": source.caller, "callers": report.dearest(top)}
    out.writelines(page.generate(context, charts=charts))
    out.write("\n")


WRITERS: dict[str, Callable[[Source, int, IO[str]], None]] = {
    "table": as_table,
    "json": as_json,
    "csv": as_csv,
    "html": as_html,
}


def _never_a_formula(text: str) -> str:
    text = printable(text)
    return f"'{text}" if text.lstrip().startswith(_FORMULA_STARTS) else text
