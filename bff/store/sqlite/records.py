"""Records and the operator's changes, in SQLite."""

import secrets
import time
from collections.abc import Collection, Mapping

from bff.store.sqlite.tables import Tables

_RECORD = "SELECT value FROM records WHERE key = ? AND expires > ?"


class SqliteRecords:
    _tables: Tables

    def agree(self, name: str, proposal: int, seconds: int) -> int:
        with self._tables.write() as db:
            now = int(time.time())
            db.execute("DELETE FROM agreed WHERE name = ? AND expires <= ?", (name, now))
            db.execute(
                "INSERT OR IGNORE INTO agreed VALUES (?, ?, ?)", (name, proposal, now + seconds)
            )
            return int(db.execute("SELECT value FROM agreed WHERE name = ?", [name]).fetchone()[0])

    def claim(self, key: str, value: str, seconds: float) -> str | None:
        with self._tables.write() as db:
            if stored := db.execute(_RECORD, (key, time.time())).fetchone():
                return str(stored[0])
            db.execute("REPLACE INTO records VALUES (?, ?, ?)", (key, time.time() + seconds, value))
            return None

    def recall(self, key: str) -> str | None:
        rows = self._tables.read(_RECORD, key, time.time())
        return rows[0][0] if rows else None

    def replace(self, key: str, expected: str, value: str | None, seconds: float) -> bool:
        with self._tables.write() as db:
            now = time.time()
            query = "DELETE FROM records WHERE key = ? AND expires > ? AND value = ?"
            stood = db.execute(query, (key, now, expected)).rowcount == 1
            if stood and value is not None:
                db.execute("INSERT INTO records VALUES (?, ?, ?)", (key, now + seconds, value))
            return stood

    def remember(self, key: str, value: str, seconds: float) -> None:
        with self._tables.write() as db:
            db.execute("REPLACE INTO records VALUES (?, ?, ?)", (key, time.time() + seconds, value))

    def changes(self) -> dict[str, str]:
        return {row[0]: row[1] for row in self._tables.read("SELECT id, text FROM changes")}

    def edit_changes(self, add: Mapping[str, str], drop: Collection[str]) -> None:
        with self._tables.write(durable=True) as db:
            db.executemany("DELETE FROM changes WHERE id = ?", [[name] for name in drop])
            db.executemany("REPLACE INTO changes VALUES (?, ?)", add.items())
            db.execute("REPLACE INTO marks VALUES ('changes', ?)", [secrets.token_hex(8)])

    def changes_stamp(self) -> str:
        rows = self._tables.read("SELECT value FROM marks WHERE name = 'changes'")
        return rows[0][0] if rows else ""
