"""Each caller's counts in SQLite. Triggers keep each day's totals and leaders."""

import sqlite3
from collections.abc import Iterator, Sequence

from bff.store.base import MAX_LEADERS, UsageKey
from bff.store.sqlite.tables import BATCH_ROWS, Tables

_LEADERS = "FROM leaders WHERE day = ?1 AND counter = ?2 ORDER BY count DESC, caller DESC"


class SqliteUsage:
    """The usage part of `SqliteStore`."""

    _tables: Tables

    def add_usage(self, counts: dict[UsageKey, int], keep_until: int) -> None:
        keys = list(counts)
        for start in range(0, len(keys), BATCH_ROWS):
            batch = keys[start : start + BATCH_ROWS]
            with self._tables.write() as db:
                db.executemany(
                    "INSERT INTO usage VALUES (?, ?, ?, ?, ?) ON CONFLICT (day, caller, counter)"
                    " DO UPDATE SET count = count + excluded.count",
                    [(*key, counts[key], keep_until) for key in batch],
                )
                for day, counter in {(key.day, key.counter) for key in batch}:
                    _trim_leaders(db, day, counter)
            for key in batch:
                del counts[key]

    def usage(self, day: str) -> dict[UsageKey, int]:
        rows = self._tables.read("SELECT caller, counter, count FROM usage WHERE day = ?", day)
        return {UsageKey(day, caller, counter): count for caller, counter, count in rows}

    def usage_of(self, day: str, caller: str, counters: Sequence[str]) -> list[int]:
        query = "SELECT counter, count FROM usage WHERE day = ? AND caller = ?"
        found = {row[0]: row[1] for row in self._tables.read(query, day, caller)}
        return [found.get(counter, 0) for counter in counters]

    def scan_usage(self, day: str) -> Iterator[tuple[str, dict[str, int]]]:
        query = (
            "SELECT caller, counter, count FROM usage WHERE day = ? AND (caller, counter) > (?, ?)"
            f" ORDER BY caller, counter LIMIT {BATCH_ROWS}"
        )
        current, counter = "", ""
        counts: dict[str, int] = {}
        while rows := self._tables.read(query, day, current, counter):
            for caller, counter, count in rows:
                if caller != current:
                    if counts:
                        yield current, counts
                    current, counts = caller, {}
                counts[counter] = count
        if counts:
            yield current, counts

    def top_usage(self, day: str, counter: str, limit: int) -> list[tuple[str, int]]:
        self._sum_once(day)
        query = f"SELECT caller, count {_LEADERS} LIMIT ?3"
        rows = self._tables.read(query, day, counter, min(limit, MAX_LEADERS))
        return [(row[0], row[1]) for row in rows]

    def usage_totals(self, day: str) -> dict[str, int]:
        self._sum_once(day)
        rows = self._tables.read("SELECT counter, count FROM usage_totals WHERE day = ?", day)
        return {row[0]: row[1] for row in rows}

    def find_callers(self, day: str, text: str, limit: int) -> list[str]:
        query = (
            "SELECT DISTINCT caller FROM usage WHERE day = ? AND instr(lower(caller), lower(?))"
            " LIMIT ?"
        )
        return [row[0] for row in self._tables.read(query, day, text, limit)]

    def _sum_once(self, day: str) -> None:
        """Build the totals and leaders of a day that began in format 1."""
        if not self._tables.read("SELECT 1 FROM unsummed WHERE day = ?", day):
            return
        with self._tables.write() as db:
            db.execute("DELETE FROM unsummed WHERE day = ?", [day])
            db.execute(
                "REPLACE INTO usage_totals SELECT day, counter, sum(count), 0, max(expires)"
                " FROM usage WHERE day = ? GROUP BY counter",
                [day],
            )
            counters = db.execute("SELECT counter FROM usage_totals WHERE day = ?", [day])
            for (counter,) in counters.fetchall():
                db.execute(
                    "REPLACE INTO leaders SELECT day, counter, caller, count, expires FROM usage"
                    f" WHERE day = ? AND counter = ? ORDER BY count DESC LIMIT {MAX_LEADERS + 1}",
                    (day, counter),
                )
                _trim_leaders(db, day, counter)


def _trim_leaders(db: sqlite3.Connection, day: str, counter: str) -> None:
    """Drop all but the largest counts from the leaders.

    Counts only grow, so one who is dropped comes back on passing the floor.
    """
    query = f"SELECT caller, count {_LEADERS} LIMIT -1 OFFSET {MAX_LEADERS}"
    if dropped := db.execute(query, (day, counter)).fetchall():
        db.executemany(
            "DELETE FROM leaders WHERE day = ? AND counter = ? AND caller = ?",
            [(day, counter, caller) for caller, _ in dropped],
        )
        query = "UPDATE usage_totals SET floor = ? WHERE day = ? AND counter = ?"
        db.execute(query, (dropped[0][1], day, counter))
