"""The default store: one file, exact across the workers of one machine."""

import sqlite3
import time
from collections.abc import Sequence

from bff.lifecycle import Lifecycle
from bff.settings.store import MemoryLocation, SqliteLocation
from bff.store.base import Bounds, Risk, announce
from bff.store.batcher import Batcher
from bff.store.breaker import Alert
from bff.store.sqlite.ledger import SqliteLedger
from bff.store.sqlite.records import SqliteRecords
from bff.store.sqlite.tables import Tables
from bff.store.sqlite.usage import SqliteUsage
from bff.store.window import Window, WindowLimit

_IS_USED = "SELECT 1 FROM marks WHERE name = 'opened' UNION ALL SELECT 1 FROM ledger LIMIT 1"
_WINDOW = "SELECT previous, current, began FROM windows WHERE key = ?"


class SqliteStore(SqliteLedger, SqliteUsage, SqliteRecords):
    """A `Store` in a SQLite file, or in memory."""

    def __init__(
        self,
        location: SqliteLocation | MemoryLocation,
        *,
        timeout: float,
        alert: Alert,
        lifecycle: Lifecycle,
        bounds: Bounds,
    ) -> None:
        super().__init__(location, alert)
        self._bounds = bounds
        self.lifecycle = lifecycle
        self._tables = Tables(location, timeout=timeout, alert=alert, lifecycle=lifecycle)
        self._hits = Batcher(self._write_hits)
        self.breaker = self._tables.breaker

    def hit(self, key: str, limit: int, seconds: int, cost: int) -> bool:
        return self._hits.submit((key, limit, seconds, cost))

    def hit_all(self, limits: Sequence[WindowLimit], cost: int) -> int | None:
        with self._tables.write() as db:
            now = time.time()
            for index, (key, limit, seconds) in enumerate(limits):
                window = _window(db.execute(_WINDOW, [key]).fetchall(), now, seconds)
                if not window.admits(cost, limit, seconds):
                    return index
            for key, limit, seconds in limits:
                _hit(db, now, key, limit, seconds, cost)
        return None

    def window(self, key: str, seconds: int) -> Window:
        return _window(self._tables.read(_WINDOW, key), time.time(), seconds)

    def clear_window(self, key: str) -> None:
        with self._tables.write() as db:
            db.execute("DELETE FROM windows WHERE key = ?", [key])

    def announce(self) -> None:
        announce(self._location, self.breaker, self._mark_opened)

    def is_new(self) -> bool:
        return not self._tables.read(_IS_USED)

    def _mark_opened(self) -> bool:
        with self._tables.write() as db:
            is_new = not db.execute(_IS_USED).fetchall()
            db.execute("INSERT OR IGNORE INTO marks VALUES ('opened', 1)")
        return is_new

    def risks(self) -> list[Risk]:
        return []

    def _write_hits(self, hits: list[tuple[str, int, int, int]]) -> list[bool]:
        with self._tables.write() as db:
            return [_hit(db, time.time(), *hit) for hit in hits]


def _hit(db: sqlite3.Connection, now: float, key: str, limit: int, seconds: int, cost: int) -> bool:
    window = _window(db.execute(_WINDOW, [key]).fetchall(), now, seconds)
    if not window.admits(cost, limit, seconds):
        return False
    began = now - window.elapsed
    db.execute(
        "REPLACE INTO windows VALUES (?, ?, ?, ?, ?)",
        (key, window.previous, window.current + cost, began, int(began) + 2 * seconds + 1),
    )
    return True


def _window(rows: list[sqlite3.Row], now: float, seconds: int) -> Window:
    if not rows:
        return Window()
    previous, current, began = rows[0]
    return Window(previous, current, now - began).rolled(seconds)
