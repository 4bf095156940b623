"""The ledger in SQLite. For Redis, lua/period.lua and lua/post.lua take the same steps."""

import sqlite3
import time
from collections.abc import Iterator, Sequence

from bff.store.base import (
    ALL_GUESTS,
    API_PREFIX,
    CALLER_PREFIX,
    EVERYONE,
    MODEL_PREFIX,
    PROTECTED_SECONDS,
    Bounds,
    Charge,
    Entry,
    LedgerLine,
)
from bff.store.recovery import (
    EPOCH,
    MARKS,
    RESTORED,
    TURNOVER,
    PeriodState,
    Posting,
    RecoveringLedger,
    View,
)
from bff.store.sqlite.schema import ACCOUNTS_IN
from bff.store.sqlite.tables import BATCH_ROWS, Tables

_SPENT = "SELECT credits FROM ledger WHERE period = ? AND account = ?"
_SHOP_TOTALS = " UNION ALL ".join(
    f"SELECT account, credits FROM ledger WHERE period = :period AND {accounts}"
    for accounts in (
        f"account IN ('{EVERYONE}', '{ALL_GUESTS}', '{EPOCH}', '{TURNOVER}')",
        ACCOUNTS_IN[API_PREFIX],
        ACCOUNTS_IN[MODEL_PREFIX],
    )
)
_TRIM = """
    DELETE FROM calls WHERE id IN (
        SELECT id FROM calls WHERE trim_after <= ?
        ORDER BY trim_after DESC, id DESC LIMIT ? OFFSET ?
    )
"""
_LAST = "\U0010ffff"  # sorts after every other character


class SqliteLedger(RecoveringLedger):
    """The ledger part of `SqliteStore`."""

    _tables: Tables
    _bounds: Bounds
    _calls_until_trim = 0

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
            yield from [(name[skip:], credits) for name, credits in rows if name not in MARKS]
            first = rows[-1][0] + "\0"

    def top_spending(self, period: str, prefix: str, limit: int) -> list[tuple[str, int]]:
        index = "INDEXED BY callers_by_credits" if prefix == CALLER_PREFIX else ""
        query = (
            f"SELECT account, credits FROM ledger {index} WHERE {ACCOUNTS_IN[prefix]}"
            " AND period = ? AND credits > 0 ORDER BY credits DESC, account DESC LIMIT ?"
        )
        rows = self._tables.read(query, period, limit)
        return [(account.removeprefix(prefix), credits) for account, credits in rows]

    def call_records(self, id_suffix: str = "") -> Iterator[tuple[str, str]]:
        query = "SELECT id, record FROM calls WHERE id > ? AND id LIKE ? ORDER BY id LIMIT ?"
        last = ""
        while rows := self._tables.read(query, last, "%" + id_suffix, BATCH_ROWS):
            yield from [(call_id, record) for call_id, record in rows]
            last = rows[-1][0]

    def _read(self, period: str, accounts: Sequence[str]) -> list[int]:
        query = "SELECT account, credits FROM ledger WHERE period = ? AND account IN ({})"
        rows = self._tables.read(query.format(", ".join("?" * len(accounts))), period, *accounts)
        totals = {account: credits for account, credits in rows}  # noqa: C416
        return [totals.get(account, 0) for account in accounts]

    def _post(self, periods: Sequence[PeriodState], entries: Sequence[Entry]) -> Posting:
        # Losing a refund in a power cut only over-counts, so only a charge waits for the disk.
        is_charge = any(entry.credits > entry.confirmed for entry in entries)
        with self._tables.write(durable=is_charge) as db:
            totals = {state.name: _Totals(db, state) for state in periods}
            losses = [period.restore() for period in totals.values()]
            charges = [self._apply(db, totals, entry) for entry in entries]
            self._trim(db, sum(entry.is_final for entry in entries))
            return Posting(charges, {name: totals[name].view() for name in totals}, any(losses))

    def _apply(self, db: sqlite3.Connection, totals: dict[str, "_Totals"], entry: Entry) -> Charge:
        def fits(lines: Sequence[LedgerLine], credits: int) -> bool:
            return all(
                ceiling is None or totals[period][account] + credits <= ceiling
                for period, account, ceiling, _ in lines
            )

        def add(lines: Sequence[LedgerLine], credits: int) -> None:
            for period, account, _, _ in lines:
                totals[period][account] = max(0, totals[period][account] + credits)
            for period in {line.period for line in lines}:
                totals[period][TURNOVER] += abs(credits)

        before = [totals[line.period][line.account] for line in entry.lines]
        stored = db.execute("SELECT step, credits FROM calls WHERE id = ?", [entry.call_id])
        step, credits = stored.fetchone() or (-1, entry.confirmed)
        if step >= entry.step:
            return Charge(True, before)
        change = entry.credits - (credits if step >= entry.confirmed_step else entry.confirmed)
        allowances = [entry.allowance] if entry.allowance and change < 0 else []
        if (change > 0 and not fits(entry.lines, change)) or not fits(allowances, 1):
            return Charge(False, before)
        if change:
            add(entry.lines, change)
            add(allowances, 1)
        now = time.time()
        trim_after = now if entry.is_final else now + PROTECTED_SECONDS
        expires = int(now) + self._bounds.record_seconds
        db.execute(
            "REPLACE INTO calls VALUES (?, ?, ?, ?, ?, ?)",
            (entry.call_id, entry.step, entry.credits, trim_after, entry.record, expires),
        )
        return Charge(True, before)

    def _trim(self, db: sqlite3.Connection, ended_calls: int) -> None:
        """Delete the oldest calls. That walks the whole index, so it waits for 1% more of them."""
        self._calls_until_trim -= ended_calls
        if self._calls_until_trim < 0:
            most = self._bounds.call_records
            deleted = db.execute(_TRIM, (time.time(), BATCH_ROWS, most)).rowcount
            self._calls_until_trim = 0 if deleted == BATCH_ROWS else most // 100


class _Totals:
    """One period's totals by account, inside a transaction."""

    def __init__(self, db: sqlite3.Connection, state: PeriodState) -> None:
        self._db = db
        self._state = state
        self._known: dict[str, int] = {}

    def __getitem__(self, account: str) -> int:
        if account not in self._known:
            row = self._db.execute(_SPENT, (self._state.name, account)).fetchone()
            self._known[account] = row[0] if row else 0
        return self._known[account]

    def __setitem__(self, account: str, total: int) -> None:
        self._known[account] = total
        self._db.execute(
            "INSERT INTO ledger VALUES (?, ?, ?, ?)"
            " ON CONFLICT (period, account) DO UPDATE SET credits = excluded.credits",
            (self._state.name, account, total, self._state.keep_until),
        )

    def restore(self) -> bool:
        """Raise the shop's totals to the worker's view, if the store has lost what that saw.

        Says whether this is news: the first report of the loss, or a total that was still too low.
        """
        seen = self._state.seen
        is_same_epoch = self[EPOCH] == seen.epoch
        if not seen.epoch or (is_same_epoch and self[TURNOVER] >= seen.turnover):
            return False
        is_news = is_same_epoch or not self[RESTORED]
        self[RESTORED] = 1
        if is_same_epoch:  # so that every other worker checks its view too
            self[EPOCH] = self._state.new_epoch
        for account, total in seen.totals.items():
            if total > self[account]:
                self[TURNOVER] += total - self[account]
                self[account] = total
                is_news = True
        return is_news

    def view(self) -> View:
        if not self[EPOCH] and (self[TURNOVER] or self[EVERYONE] or self[RESTORED]):
            self[EPOCH] = self._state.new_epoch
        totals = dict(self._db.execute(_SHOP_TOTALS, {"period": self._state.name}).fetchall())
        return View(totals.pop(EPOCH, 0), totals.pop(TURNOVER, 0), totals)
