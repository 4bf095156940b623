"""Writes call records as a table, JSON or CSV, for `bff calls`."""

import csv
import json
from collections.abc import Sequence
from datetime import UTC, datetime
from typing import IO

from bff.admin.amounts import Amounts
from bff.admin.reports.text import aligned, counted, csv_text, printable
from bff.billing.calls import CallRecord

_FIELDS = ("time", *CallRecord.__struct_fields__[1:])
_TEXT_COLUMNS = ("Time (UTC)", "Request", "Caller", "API", "Model", "Outcome")


def as_table(records: Sequence[CallRecord], limit: int, amounts: Amounts, out: IO[str]) -> None:
    """The first `limit` records, then the total of all. A column with no values is left out."""
    if not records:
        return
    rows = [_cells(record, amounts) for record in records[:limit]]
    headings = [name for name in rows[0] if any(row[name] for row in rows)]
    table = [headings, *([printable(row[name] or "-") for name in headings] for row in rows)]
    left = [index for index, name in enumerate(headings) if name in _TEXT_COLUMNS]
    charged = amounts.with_unit(sum(record.charged for record in records))
    summary = f"{counted(len(records), 'call')}, charged {charged} in all."
    if len(rows) < len(records):
        summary += f" The table has the latest {len(rows):,}; --limit shows more."
    out.write("\n".join([*aligned(table, left), "", summary, ""]))


def as_json(records: Sequence[CallRecord], out: IO[str]) -> None:
    out.write("[" + ",\n ".join(json.dumps(record.fields()) for record in records) + "]\n")


def as_csv(records: Sequence[CallRecord], amounts: Amounts, out: IO[str]) -> None:
    writer = csv.writer(out, quoting=csv.QUOTE_NONNUMERIC)
    writer.writerow([*_FIELDS, *amounts.csv_headings("held_money", "charged_money")])
    for record in records:
        values = record.fields().values()
        cells = [csv_text(value) if isinstance(value, str) else value for value in values]
        writer.writerow([*cells, *amounts.csv_cells(record.held, record.charged)])


def _cells(record: CallRecord, amounts: Amounts) -> dict[str, str | None]:
    started = datetime.fromtimestamp(record.started_ms // 1000, UTC)
    return {
        "Time (UTC)": f"{started:%Y-%m-%d %H:%M:%S}",
        "Request": record.request_id,
        "Caller": record.caller,
        "API": record.api,
        "Model": record.model,
        "Status": _number(record.status),
        "Outcome": record.outcome,
        "Held": amounts.in_column(record.held),
        "Charged": amounts.in_column(record.charged),
        "Input": _number(record.input_tokens),
        "Cached": _number(record.cached_tokens),
        "Output": _number(record.output_tokens),
        "ms": _number(record.ms),
    }


def _number(value: int | None) -> str | None:
    return None if value is None else f"{value:,}"
