"""`bff calls`: the records of paid calls."""

import time
from collections.abc import Iterator
from datetime import UTC, datetime
from functools import partial
from pathlib import Path

import click

from bff.admin.amounts import Amounts
from bff.admin.operator import NEW_STORE
from bff.admin.reports import calls as formats
from bff.admin.reports.text import counted
from bff.billing.calls import CallRecords, api_name
from bff.billing.periods import recent_days
from bff.billing.usage import Usage
from bff.cli import reporting
from bff.cli.common import env_file_option, load_configuration, printable
from bff.settings.gateway import Settings
from bff.store import bounds_of
from bff.store.base import Store

TABLE_ROWS = 50


@click.command()
@click.option(
    "--caller",
    metavar="ID",
    callback=reporting.utf8_text,
    help="List only this caller's calls, such as user:42.",
)
@click.option(
    "--api",
    metavar="NAME",
    help="List only calls to this API: generate, grant, a table in BFF_APIS or a protected route.",
)
@click.option("--request", metavar="ID", help="Find the call whose reply had this X-Request-Id.")
@click.option(
    "--since",
    metavar="WHEN",
    help="Start at a UTC date or time, or go back 30m, 2h or 7d. Days are whole UTC days "
    "including today, as in `bff usage`.",
)
@click.option(
    "--limit",
    type=click.IntRange(1),
    metavar="N",
    help=f"List only the latest N calls. By default the table has {TABLE_ROWS}, and JSON and CSV "
    "have all.",
)
@reporting.format_option("json", "an array of records, with amounts in credits")
@reporting.format_option("csv", "a row for each call")
@env_file_option
def calls(
    *,
    caller: str | None,
    api: str | None,
    request: str | None,
    since: str | None,
    limit: int | None,
    env_file: Path | None,
    **outputs: str | None,
) -> None:
    """List paid calls, newest first, with what each was charged.

    A call's outcome is running, settled (its cost is known), refunded, or held (its cost is
    unknown, so it is charged what was held for it). Input, Cached and Output count tokens.
    """
    name, path = reporting.chosen_format(outputs)
    start = 0 if since is None else _start_time(since)
    settings = load_configuration(env_file).settings
    reporting.require_shared_store(settings)
    store, amounts = reporting.open_existing_store(settings), Amounts(settings.money)
    records = CallRecords(store, bounds_of(settings), call_seconds=settings.generate_timeout).find(
        caller=caller, api=api, request_id=request and request.strip(), since=start
    )
    writers = {
        "table": partial(formats.as_table, records, limit or TABLE_ROWS, amounts),
        "json": partial(formats.as_json, records[:limit]),
        "csv": partial(formats.as_csv, records[:limit], amounts),
    }
    reporting.write_report(writers[name], name, path)
    if not records:
        for line in _why_empty(store, settings, api=api, request=request):
            click.echo(printable(line), err=True)
        if caller:
            reporting.warn_if_unknown(store, caller)


def _start_time(since: str) -> float:
    if day := reporting.parse_first_day(since):
        return datetime(day.year, day.month, day.day, tzinfo=UTC).timestamp()
    if seconds := reporting.parse_duration(since):
        return time.time() - seconds
    try:
        moment = datetime.fromisoformat(since)
    except ValueError:
        message = "Write a date as 2026-06-14, a time as 2026-06-14T09:30, or a span as 2h or 7d."
        raise click.BadParameter(message, param_hint="--since") from None
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()


def _why_empty(
    store: Store, settings: Settings, *, api: str | None, request: str | None
) -> Iterator[str]:
    yield f"No calls were found in {settings.store}."
    if store.is_new():
        yield NEW_STORE
        return
    if not settings.call_records:
        yield "BFF_CALL_RECORDS is 0, so none are kept. The log has a paid_call line for each."
        return
    if api is not None:
        usage = Usage(store, keep_days=settings.quota.usage_days)
        names = {api_name(route) for day in recent_days(30) for route in usage.by_api(day)}
        if names and api_name(api) not in names:
            yield f"The APIs with spend in the last 30 days are: {', '.join(sorted(names))}."
    yield "A request that was free, refused, or answered from a stored reply has no record."
    if request is not None:
        yield "Give the whole request id, or search the gateway's log for it."
    yield (
        f"The store keeps the latest {counted(settings.call_records, 'record')} "
        f"(BFF_CALL_RECORDS), for {counted(settings.quota.usage_days, 'day')} (BFF_USAGE_DAYS)."
    )
