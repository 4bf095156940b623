"""The ledger in SQLite. lua/shares.lua and lua/post.lua take the same steps."""

import sqlite3
import time
from collections.abc import Iterator, Mapping, Sequence

from bff.store.base import Charge, LedgerLine
from bff.store.recovery import (
    UNKNOWN_WRITER,
    Action,
    Entry,
    Posting,
    RecoveringLedger,
    Share,
    lines_of,
)
from bff.store.sqlite.schema import ACCOUNTS_IN
from bff.store.sqlite.tables import BATCH_ROWS, Tables

_SPENT = "SELECT credits FROM ledger WHERE period = ? AND account = ?"
_NEWS = (
    "SELECT period, account, writer, charged, refunded, stamp FROM shares"
    " WHERE period = ? AND stamp > ?"
)
_LAST = "\U0010ffff"  # sorts after every other character


class SqliteLedger(RecoveringLedger):
    _tables: Tables

    def spent(self, period: str, account: str) -> int:
        rows = self._tables.read(_SPENT, period, account)
        return int(rows[0][0]) if rows else 0

    def spending(self, period: str) -> dict[str, int]:
        return dict(self.scan_spending(period))

    def scan_spending(self, period: str, prefix: str = "") -> Iterator[tuple[str, int]]:
        query = (
            "SELECT account, credits FROM ledger WHERE period = ? AND account >= ? AND account < ?"
            f" ORDER BY account LIMIT {BATCH_ROWS}"
        )
        first, skip = prefix, len(prefix)
        while rows := self._tables.read(query, period, first, prefix + _LAST):
            yield from [(account[skip:], credits) for account, credits in rows]
            first = rows[-1][0] + "\0"

    def top_spending(self, period: str, prefix: str, limit: int) -> list[tuple[str, int]]:
        index = "INDEXED BY callers_by_credits" if prefix == "caller:" else ""
        query = (
            f"SELECT account, credits FROM ledger {index} WHERE {ACCOUNTS_IN[prefix]}"
            " AND period = ? AND credits > 0 ORDER BY credits DESC, account DESC LIMIT ?"
        )
        rows = self._tables.read(query, period, limit)
        return [(account.removeprefix(prefix), credits) for account, credits in rows]

    def _post(
        self, action: Action, entries: Sequence[Entry], latest: Mapping[str, Share]
    ) -> Posting:
        shared = [line for line in lines_of(entries) if line.is_shared]
        with self._tables.write(durable=action == "charge") as db:
            if lost := [period for period, share in latest.items() if any(_missing(db, share))]:
                return Posting(lost)
            refills = [_reconcile(db, line) for line in shared]
            charges = [self._enter(db, action, *entry) for entry in entries]
            updates = [
                Share(*row)
                for period in {line.period for line in shared}
                for row in db.execute(
                    _NEWS, (period, latest[period].stamp if period in latest else 0)
                )
            ]
            return Posting((), charges, updates, any(refills))

    def _enter(
        self, db: sqlite3.Connection, action: Action, lines: Sequence[LedgerLine], credits: int
    ) -> Charge:
        totals = [_total(db, line) or 0 for line in lines]
        standing = list(zip(lines, totals, strict=True))
        accepted = action == "charge" and all(
            line.ceiling is None or total + credits <= line.ceiling for line, total in standing
        )
        for line, total in standing:
            refunded = min(credits, total) if action == "refund" else 0
            if accepted or refunded:
                charged = credits if accepted else 0
                _set_total(db, line, total + charged - refunded)
                if line.is_shared and credits:  # a share that has not grown proves nothing
                    _add_to_share(db, line, self._writer, charged, refunded)
        return Charge(accepted, totals)

    def _restore(self, period: str, shares: Sequence[Share], keep_until: int) -> None:
        with self._tables.write(durable=True) as db:
            for account in {share.account for share in shares}:
                line = LedgerLine(period, account, None, keep_until)
                _reconcile(db, line)
                for share in shares:
                    if share.account == account and any(missing := _missing(db, share)):
                        _add_to_share(db, line, share.writer, *missing)
                _set_total(db, line, max(0, _sum_of_shares(db, line)))


def _total(db: sqlite3.Connection, line: LedgerLine) -> int | None:
    row = db.execute(_SPENT, (line.period, line.account)).fetchone()
    return int(row[0]) if row else None


def _set_total(db: sqlite3.Connection, line: LedgerLine, total: int) -> None:
    db.execute(
        "INSERT INTO ledger VALUES (?, ?, ?, ?)"
        " ON CONFLICT (period, account) DO UPDATE SET credits = excluded.credits",
        (line.period, line.account, total, line.keep_until),
    )


def _sum_of_shares(db: sqlite3.Connection, line: LedgerLine) -> int:
    query = "SELECT sum(charged - refunded) FROM shares WHERE period = ? AND account = ?"
    return int(db.execute(query, (line.period, line.account)).fetchone()[0] or 0)


def _missing(db: sqlite3.Connection, share: Share) -> tuple[int, int]:
    """How much of what this share has charged, and has refunded, the store lacks."""
    query = "SELECT charged, refunded FROM shares WHERE period = ? AND account = ? AND writer = ?"
    charged, refunded = db.execute(query, share[:3]).fetchone() or (0, 0)
    return max(0, share.charged - charged), max(0, share.refunded - refunded)


def _add_to_share(
    db: sqlite3.Connection, line: LedgerLine, writer: str, charged: int, refunded: int
) -> None:
    [(last,)] = db.execute("SELECT max(stamp) FROM shares WHERE period = ?", [line.period])
    stamp = max(time.time_ns() // 1000, (last or 0) + 1)
    db.execute(
        "INSERT INTO shares VALUES (?, ?, ?, ?, ?, ?, ?) ON CONFLICT (period, account, writer)"
        " DO UPDATE SET charged = charged + excluded.charged,"
        " refunded = refunded + excluded.refunded, stamp = excluded.stamp",
        (line.period, line.account, writer, charged, refunded, stamp, line.keep_until),
    )


def _reconcile(db: sqlite3.Connection, line: LedgerLine) -> bool:
    """Make a total and its shares agree. Says whether the total had gone."""
    total, known = _total(db, line), _sum_of_shares(db, line)
    if total is None and known > 0:
        _set_total(db, line, known)
        return True
    if drift := (total or 0) - known:
        _add_to_share(db, line, UNKNOWN_WRITER, max(0, drift), max(0, -drift))
    return False
