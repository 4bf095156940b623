"""Writes the usage report as a table, JSON, CSV or HTML. Each escapes callers' ids."""

import csv
import json
from collections.abc import Callable, Mapping
from typing import IO

from bff.admin.reports.charts import daily_charts
from bff.admin.reports.pages import templates
from bff.admin.reports.report import UsageReader, build_report
from bff.admin.reports.text import aligned, counted, csv_text, printable


def as_table(reader: UsageReader, top: int, out: IO[str]) -> None:
    report, amounts = build_report(reader), reader.amounts
    columns = [name for name, total in report.total.items() if total or name != "refunded"]

    def cells(figures: Mapping[str, int]) -> list[str]:
        return [
            amounts.in_column(figures[name]) if name == "credits" else f"{figures[name]:,}"
            for name in columns
        ]

    callers = [
        ["Caller", *(report.columns[name] for name in columns)],
        *([printable(caller), *cells(figures)] for caller, figures in report.top_callers(top)),
        [f"Total ({counted(len(report.by_caller), 'caller')})", *cells(report.total)],
    ]
    lines = [f"Usage from {report.since} to {report.until} (UTC), in {reader.store_name}", ""]
    lines += [*aligned(callers), ""]
    if report.by_model:
        models = [
            [printable(name or "No model"), amounts.in_column(spent)]
            for name, spent in report.by_model
        ]
        lines += [*aligned([["Model", amounts.heading], *models]), ""]
    lines += map(amounts.cap_as_text, report.headroom)
    out.write("\n".join(lines) + "\n")


def as_json(reader: UsageReader, top: int, out: IO[str]) -> None:
    report, amounts = build_report(reader), reader.amounts

    def with_money(figures: Mapping[str, int]) -> dict[str, object]:
        return {**figures, **amounts.json_fields(spent=figures["credits"])}

    models = [
        {"model": name, **with_money({"credits": credits})} for name, credits in report.by_model
    ]
    opening = {
        "since": report.since,
        "until": report.until,
        "cap": list(map(amounts.cap_as_json, report.headroom)),
        "total": with_money(report.total),
        "days": [{"day": day, **with_money(figures)} for day, figures in report.by_day.items()],
        **({} if reader.caller else {"models": models}),
        "callers": [],
    }
    # The callers are written one by one, into the list that ends the document.
    out.write(json.dumps(opening).removesuffix("]}"))
    for index, (caller, figures) in enumerate(report.top_callers(len(report.by_caller))):
        out.write((", " if index else "") + json.dumps({"caller": caller, **with_money(figures)}))
    out.write("]}\n")


def as_csv(reader: UsageReader, top: int, out: IO[str]) -> None:
    # All text is quoted, since spreadsheets in some languages also split on semicolons.
    writer, amounts = csv.writer(out, quoting=csv.QUOTE_NONNUMERIC), reader.amounts
    writer.writerow(["day", "caller", *reader.columns, *amounts.csv_headings("spent")])
    for day, rows in reader:
        for caller in sorted(rows):
            credits, *counts = rows[caller]
            writer.writerow([day, csv_text(caller), credits, *counts, *amounts.csv_cells(credits)])


def as_html(reader: UsageReader, top: int, out: IO[str]) -> None:
    report = build_report(reader)
    # The cap and the APIs' totals are the whole shop's, so one caller's charts leave them out.
    by_api = {} if reader.caller else {day: reader.usage.by_api(day) for day in reader.days}
    headroom = () if reader.caller else report.headroom
    charts = daily_charts(report.columns, report.by_day, by_api, headroom)
    page = templates(reader.amounts).get_template("report.html")
    context = {"report": report, "caller": reader.caller, "callers": report.top_callers(top)}
    out.writelines(page.generate(context, charts=charts))
    out.write("\n")


WRITERS: dict[str, Callable[[UsageReader, int, IO[str]], None]] = {
    "table": as_table,
    "json": as_json,
    "csv": as_csv,
    "html": as_html,
}
