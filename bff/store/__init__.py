"""The state that workers share, in SQLite or Redis: counters, the ledger and short records."""

from bff.lifecycle import Lifecycle
from bff.settings.gateway import Settings
from bff.settings.store import Location, RedisLocation
from bff.store.base import Bounds, Store
from bff.store.breaker import Alert


def bounds_of(settings: Settings) -> Bounds:
    keep_seconds = settings.quota.usage_days * 86_400
    return Bounds(settings.call_records, keep_seconds, settings.replay_mb * 2**20)


def open_store(
    location: Location,
    *,
    timeout: float,
    alert: Alert | None = None,
    lifecycle: Lifecycle | None = None,
    bounds: Bounds | None = None,
) -> Store:
    """A store that connects when it is first used, so a gateway can start without it.

    `alert(event, message)` is told of "store_down" and "ledger_lost". It must not block.
    """
    alert = alert or (lambda event, message: None)
    lifecycle = lifecycle or Lifecycle()
    bounds = bounds or Bounds()
    if isinstance(location, RedisLocation):
        from bff.store.redis import RedisStore

        return RedisStore(
            location, timeout=timeout, alert=alert, lifecycle=lifecycle, bounds=bounds
        )

    from bff.store.sqlite import SqliteStore

    return SqliteStore(location, timeout=timeout, alert=alert, lifecycle=lifecycle, bounds=bounds)
