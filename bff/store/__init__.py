"""Shared state, in SQLite or Redis."""

from bff.lifecycle import Lifecycle
from bff.settings.store import Location, RedisLocation
from bff.store.base import Store
from bff.store.breaker import Alert


def open_store(
    location: Location,
    *,
    timeout: float,
    alert: Alert | None = None,
    lifecycle: Lifecycle | None = None,
) -> Store:
    """A store that connects when it is first used, so a gateway can start without it.

    `alert(event, message)` is told of "store_down" and "ledger_lost". It must not block.
    """
    alert = alert or (lambda event, message: None)
    lifecycle = lifecycle or Lifecycle()
    if isinstance(location, RedisLocation):
        from bff.store.redis import RedisStore

        return RedisStore(location, timeout=timeout, alert=alert, lifecycle=lifecycle)

    from bff.store.sqlite import SqliteStore

    return SqliteStore(location, timeout=timeout, alert=alert, lifecycle=lifecycle)
