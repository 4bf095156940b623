"""Shared state, in SQLite or Redis."""

from bff.store.base import Store
from bff.store.location import RedisLocation, SqliteLocation


def open_store(location: SqliteLocation | RedisLocation, *, timeout: float) -> Store:
    """A store that connects when it is first used, so a gateway can start without it."""
    if isinstance(location, SqliteLocation):
        from bff.store.sqlite import SqliteStore

        return SqliteStore(location.path, timeout=timeout)

    from bff.store.redis import RedisStore

    return RedisStore(location, timeout=timeout)
