"""Reads an app's call records and totals, once it has written all that it had queued."""

from contextlib import suppress

from bff.billing.calls import CallRecords
from bff.billing.periods import current_periods
from bff.errors import StoreError
from bff.store import bounds_of


def _services(app):
    services = getattr(app, "application", app).extensions["bff"]
    services.paid_calls.writer.flush()
    return services


def calls_of(app, **filters):
    services = _services(app)
    settings = services.settings
    records = CallRecords(
        services.store, bounds_of(settings), call_seconds=settings.generate_timeout
    )
    return [record.fields() for record in records.find(**filters)]


def total_of(app, account="caller:user:1"):
    """Today's total, or None while the store is down."""
    with suppress(StoreError):
        return _services(app).store.spent(current_periods()[0].name, account)
