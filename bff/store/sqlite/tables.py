"""Runs the store's SQL behind the circuit breaker, and deletes rows that have expired."""

import sqlite3
import time
from collections.abc import Iterator
from contextlib import contextmanager

from bff.errors import SettingsError, StoreError
from bff.lifecycle import Lifecycle
from bff.settings.store import MemoryLocation, SqliteLocation
from bff.store.breaker import Alert, Breaker
from bff.store.sqlite.database import Database, MemoryDatabase, WrongFormatError
from bff.store.sqlite.schema import OLDEST_READER, SCHEMA, TABLES

SWEEP_SECONDS = 60
BATCH_ROWS = 1000  # the most that one transaction sweeps or counts, so the lock is held briefly


class Tables:
    """The store's database. Any method may raise `StoreError`."""

    def __init__(
        self,
        location: SqliteLocation | MemoryLocation,
        *,
        timeout: float,
        alert: Alert,
        lifecycle: Lifecycle,
    ) -> None:
        self._database = (
            Database(
                location.path,
                schema=SCHEMA,
                version=OLDEST_READER,
                timeout=timeout,
                lifecycle=lifecycle,
            )
            if isinstance(location, SqliteLocation)
            else MemoryDatabase(schema=SCHEMA, version=OLDEST_READER, lifecycle=lifecycle)
        )
        self._next_sweep = 0.0
        self.breaker = Breaker(self._probe, alert, lifecycle)
        try:
            self._database.check_format()
        except WrongFormatError as error:
            raise SettingsError([f"BFF_STORE cannot be used. {error}."]) from None
        except StoreError:
            pass  # an outage, which the first use reports

    def read(self, query: str, *parameters: object) -> list[sqlite3.Row]:
        with self.breaker:
            return self._database.read(query, *parameters)

    @contextmanager
    def write(self, *, durable: bool = False) -> Iterator[sqlite3.Connection]:
        with self.breaker, self._database.write(durable=durable) as db:
            if time.time() >= self._next_sweep:
                self._sweep(db)
            yield db

    def _probe(self) -> None:
        with self._database.write() as db:
            db.execute("REPLACE INTO agreed VALUES ('probe', random(), 0)")

    def _sweep(self, db: sqlite3.Connection) -> None:
        now = time.time()
        db.execute("DELETE FROM records WHERE expires < ?", [now])
        cleared = [
            db.execute(
                f"DELETE FROM {table} WHERE ({key}) IN"
                f" (SELECT {key} FROM {table} WHERE expires < ? LIMIT {BATCH_ROWS})",
                [now],
            ).rowcount
            for table, (key, _) in TABLES.items()
        ]
        self._next_sweep = now if BATCH_ROWS in cleared else now + SWEEP_SECONDS
