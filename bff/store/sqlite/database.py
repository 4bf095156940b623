"""A SQLite file that several threads and processes write."""

import os
import sqlite3
import sys
import threading
import time
import weakref
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, suppress
from pathlib import Path

from bff.errors import StoreError
from bff.lifecycle import Lifecycle

APPLICATION_ID = 0x62666621  # "bff!"

Schema = Mapping[str, Sequence[str]]


class WrongFormatError(StoreError):
    """The file is not ours, or a later release wrote it. Waiting will not help."""


class Database:
    """One process's connection to a file. It is behind a lock, so only processes contend.

    `schema` maps a table's or an index's name to the statements to run on a file that lacks it.
    A change that older releases can ignore keeps `version`, so that they still open the file.
    """

    def __init__(
        self,
        path: Path,
        *,
        schema: Schema,
        version: int,
        timeout: float,
        lifecycle: Lifecycle,
    ) -> None:
        self.path = path
        self._schema = schema
        self._version = version
        self._timeout = timeout
        self._lock = threading.Lock()
        self._connection: sqlite3.Connection | None = None
        self._inode: int | None = None
        self._journal: int | None = None
        self._last_failure = (0.0, "")
        lifecycle.on_close(self.close)
        lifecycle.around_fork(self._closed)

    @contextmanager
    def write(self, *, durable: bool = False) -> Iterator[sqlite3.Connection]:
        """A transaction that holds the write lock from its start.

        A `durable` one is on disk when it ends. Others survive a crash, but not a power cut.
        """
        with self._connected() as connection:
            if durable:
                connection.execute("PRAGMA synchronous = FULL")
            with connection:
                connection.execute("BEGIN IMMEDIATE")
                yield connection
            if durable:
                connection.execute("PRAGMA synchronous = NORMAL")

    def read(self, query: str, *parameters: object) -> list[sqlite3.Row]:
        with self._connected() as connection:
            return connection.execute(query, parameters).fetchall()

    def check_format(self) -> None:
        """Create the file or check it, leaving nothing open for a fork to inherit."""
        with self._connected():
            self._close()

    def close(self) -> None:
        """Close the file. The next use opens it again."""
        with self._closed():
            pass

    @contextmanager
    def _closed(self) -> Iterator[None]:
        """Keep the file closed for a while. A connection that crosses a fork can corrupt it."""
        with self._lock:
            with suppress(OSError):
                if self._is_replaced():
                    discard_journal(self.path, self._journal)
            self._close()
            yield

    @contextmanager
    def _connected(self) -> Iterator[sqlite3.Connection]:
        asked_at = time.monotonic()
        with self._lock:
            failed_at, failure = self._last_failure
            if failed_at > asked_at:  # the thread ahead has just waited out the time-out
                raise StoreError(failure)
            try:
                if self._connection is None or self._is_replaced():
                    self._reconnect()
                assert self._connection is not None
                yield self._connection
            except (sqlite3.Error, OSError) as error:
                self._close()
                failure = f"SQLite at {self.path}: {error}"
                self._last_failure = (time.monotonic(), failure)
                if getattr(error, "sqlite_errorcode", None) == sqlite3.SQLITE_NOTADB:
                    raise WrongFormatError(failure) from None
                raise StoreError(failure) from None

    def _is_replaced(self) -> bool:
        """Whether another file has taken the place of the one that is open."""
        return self._connection is not None and self._inode != inode_of(self.path)

    def _reconnect(self) -> None:
        if self._is_replaced():
            discard_journal(self.path, self._journal)
        self._close()
        self._connection = self._open()
        self._inode, self._journal = inode_of(self.path), inode_of(f"{self.path}-wal")

    def _close(self) -> None:
        if self._connection is not None:
            self._connection.close()
            self._connection = None

    def _open(self) -> sqlite3.Connection:
        if not self.path.exists():
            self.path.parent.mkdir(parents=True, exist_ok=True)
            self.path.touch(mode=0o600)
        with closing(self._connect()) as connection:
            self._prepare(connection)
        connection = self._connect()
        connection.execute("PRAGMA synchronous = NORMAL")
        connection.execute("PRAGMA user_version")  # a first read, which opens the journal
        return connection

    def _connect(self) -> sqlite3.Connection:
        return sqlite3.connect(
            self.path, timeout=self._timeout, isolation_level=None, check_same_thread=False
        )

    def _prepare(self, connection: sqlite3.Connection) -> None:
        application, version, tables = connection.execute(
            "SELECT application_id, user_version, (SELECT count(*) FROM sqlite_master)"
            " FROM pragma_application_id, pragma_user_version"
        ).fetchone()
        if tables and application != APPLICATION_ID:
            raise WrongFormatError(f"{self.path} is another program's database")
        if version > self._version:
            raise WrongFormatError(
                f"{self.path} has format {version} and this release reads up to "
                f"{self._version}: upgrade sign-gateway"
            )
        self._enter_wal_mode(connection)
        if self._missing_statements(connection):
            with connection:
                connection.execute("BEGIN IMMEDIATE")
                # Asked again under the lock, since another worker may have just done this.
                for statement in self._missing_statements(connection):
                    connection.execute(statement)
                connection.execute(f"PRAGMA application_id = {APPLICATION_ID}")
                connection.execute(f"PRAGMA user_version = {self._version}")

    def _missing_statements(self, connection: sqlite3.Connection) -> list[str]:
        names = {name for (name,) in connection.execute("SELECT name FROM sqlite_master")}
        return [sql for name, steps in self._schema.items() if name not in names for sql in steps]

    def _enter_wal_mode(self, connection: sqlite3.Connection) -> None:
        # This pragma ignores the busy time-out when workers race to create the file.
        deadline = time.monotonic() + self._timeout
        while True:
            try:
                connection.execute("PRAGMA journal_mode = WAL")
                return
            except sqlite3.OperationalError as error:
                if error.sqlite_errorcode != sqlite3.SQLITE_BUSY or time.monotonic() > deadline:
                    raise
                time.sleep(0.01)


class MemoryDatabase(Database):
    """The same tables in no file. They last as long as their one connection, which never closes."""

    def __init__(self, *, schema: Schema, version: int, lifecycle: Lifecycle) -> None:
        super().__init__(
            Path(":memory:"), schema=schema, version=version, timeout=0, lifecycle=lifecycle
        )
        self._connection = self._connect()
        self._prepare(self._connection)
        weakref.finalize(self, self._connection.close)

    def _is_replaced(self) -> bool:
        return False

    def _close(self) -> None:
        pass


def inode_of(path: Path | str) -> int | None:
    try:
        return os.stat(path).st_ino
    except FileNotFoundError:
        return None


def discard_journal(database: Path, inode: int | None) -> None:
    """Remove the old file's log, whose pages SQLite would lay over the new file, corrupting it.

    The caller still has that log open, so no other can have taken its `inode`.
    """
    if sys.platform == "win32" or not database.parent.is_dir():  # Windows replaces no open file
        return
    import fcntl

    directory = os.open(database.parent, os.O_RDONLY)
    try:
        fcntl.flock(directory, fcntl.LOCK_EX)  # or a second worker could remove the new log
        if inode is not None and inode_of(f"{database}-wal") == inode:
            for suffix in ("-shm", "-wal"):
                Path(f"{database}{suffix}").unlink(missing_ok=True)
    finally:
        os.close(directory)
