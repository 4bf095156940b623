"""Records and the operator's changes, in SQLite."""

import secrets
import sqlite3
import time
from collections.abc import Collection, Mapping

from bff.store.base import Bounds
from bff.store.sqlite.tables import Tables

_RECORD = "SELECT value FROM records WHERE key = ? AND expires > ?"
_STORE = "REPLACE INTO records VALUES (?, ?, ?)"


class SqliteRecords:
    """The part of `SqliteStore` that keeps short-lived records and the operator's changes."""

    _tables: Tables
    _bounds: Bounds

    def agree(self, name: str, proposal: int, seconds: int) -> int:
        with self._tables.write() as db:
            now = int(time.time())
            db.execute("DELETE FROM agreed WHERE name = ? AND expires <= ?", (name, now))
            db.execute(
                "INSERT OR IGNORE INTO agreed VALUES (?, ?, ?)", (name, proposal, now + seconds)
            )
            return int(db.execute("SELECT value FROM agreed WHERE name = ?", [name]).fetchone()[0])

    def claim(
        self, key: str, value: str, seconds: float, *, heartbeat: tuple[str, float] | None = None
    ) -> str | None:
        with self._tables.write() as db:
            now = time.time()
            if stored := db.execute(_RECORD, (key, now)).fetchone():
                return str(stored[0])
            db.execute(_STORE, (key, now + seconds, value))
            if heartbeat:
                db.execute(_STORE, (heartbeat[0], now + heartbeat[1], ""))
            return None

    def end_claim(self, key: str, owner: str, value: str | None, seconds: float) -> None:
        with self._tables.write() as db:
            _end_claim(db, key, owner, value, seconds)

    def keep_reply(self, key: str, owner: str, reply: str, seconds: float) -> bool:
        with self._tables.write() as db:
            now = time.time()
            [(used,)] = db.execute("SELECT total(bytes) FROM reply_bytes WHERE expires > ?", [now])
            if used + len(reply) > self._bounds.reply_bytes:
                return False
            if _end_claim(db, key, owner, reply, seconds):
                minute = int(now + seconds) // 60 + 1  # by which it has expired
                db.execute(
                    "INSERT INTO reply_bytes VALUES (?, ?, ?)"
                    " ON CONFLICT (minute) DO UPDATE SET bytes = bytes + excluded.bytes",
                    (minute, len(reply), minute * 60),
                )
            return True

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
            db.execute(_STORE, (key, time.time() + seconds, value))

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


def _end_claim(
    db: sqlite3.Connection, key: str, owner: str, value: str | None, seconds: float
) -> bool:
    now = time.time()
    query = "DELETE FROM records WHERE key = ? AND expires > ? AND substr(value, 1, ?) = ?"
    was_owner = db.execute(query, (key, now, len(owner), owner)).rowcount == 1
    if was_owner and value is not None:
        db.execute(_STORE, (key, now + seconds, value))
    return was_owner
