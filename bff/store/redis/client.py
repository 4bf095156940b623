"""The store's way into Redis: behind the breaker, with errors that hold no password."""

import hashlib
import re
from collections.abc import Callable, Iterator, Sequence
from importlib.resources import files
from typing import Any, TypeVar

from redis.exceptions import NoScriptError, ResponseError

from bff.errors import StoreError
from bff.lifecycle import Lifecycle
from bff.settings.store import RedisLocation
from bff.store.breaker import Alert, Breaker
from bff.store.redis.connection import FAILURES, Connection, error_text
from bff.store.redis.keys import LEDGER
from bff.store.redis.replication import Replication
from bff.store.redis.topology import Cluster, topology_at

Result = TypeVar("Result")


class CrossSlotError(Exception):
    """Nothing ran, since the keys lie in several slots. `Client.is_sharded` is now true."""


class Script:
    """The named files of lua/, one after another."""

    def __init__(self, *names: str) -> None:
        folder = files("bff.store.redis") / "lua"
        self._source = "".join((folder / f"{name}.lua").read_text("utf-8") for name in names)
        self._sha = hashlib.sha1(self._source.encode(), usedforsecurity=False).hexdigest()

    def run(
        self, connection: Connection, keys: Sequence[str], arguments: Sequence[str | int]
    ) -> Any:
        try:
            return connection.call("EVALSHA", self._sha, len(keys), *keys, *arguments)
        except NoScriptError:  # nothing ran: the cache was flushed, or this is a new primary
            return connection.call("EVAL", self._source, len(keys), *keys, *arguments)


class Client:
    def __init__(
        self, location: RedisLocation, *, timeout: float, alert: Alert, lifecycle: Lifecycle
    ) -> None:
        self._location = location
        self._timeout = timeout
        self._topology = topology_at(location, timeout)
        self.is_sharded = location.mode == "cluster"
        self.replication = Replication(self._topology, timeout)
        self.breaker = Breaker(self._probe, alert, lifecycle)
        lifecycle.on_close(lambda: self._topology.close())

    def call(self, command: str, key: str, *arguments: str | int) -> Any:
        return self.exchange(key, lambda connection: connection.call(command, key, *arguments))

    def run(self, script: Script, keys: Sequence[str], arguments: Sequence[str | int]) -> Any:
        return self.exchange(keys[0], lambda connection: script.run(connection, keys, arguments))

    def exchange(self, key: str, operation: Callable[[Connection], Result]) -> Result:
        with self.breaker:
            try:
                return self._route(key, operation)
            except FAILURES as error:
                raise self._failure(error) from None

    def scan(self, key: str, pattern: str = "*") -> Iterator[dict[str, int]]:
        """A hash of numbers, page by page. A field may come again on a later page."""
        cursor = "0"
        while True:
            cursor, page = self.call("HSCAN", key, cursor, "MATCH", pattern, "COUNT", 2000)
            yield dict(zip(page[::2], map(int, page[1::2]), strict=True))
            if cursor == "0":
                return

    def _route(self, key: str, operation: Callable[[Connection], Result]) -> Result:
        """A plain URL may lead to a cluster, or to a proxy for one. Its refusals say so."""
        topology = self._topology
        try:
            return topology.exchange(key, operation)
        except ResponseError as error:
            text = error_text(error)
            if text.startswith("CROSSSLOT") and not key.startswith(LEDGER):
                self.is_sharded = True
                raise CrossSlotError from None
            if isinstance(topology, Cluster) or not re.match("(MOVED|ASK) ", text):
                raise
        if self._topology is topology:
            self._topology, self.is_sharded = Cluster(self._location, self._timeout), True
        return self._topology.exchange(key, operation)

    def _probe(self) -> None:
        try:
            self._route(
                LEDGER, lambda connection: connection.call("SET", LEDGER + "probe", 1, "EX", 60)
            )
            self._topology.on_each_primary(lambda connection: connection.call("PING"))
        except FAILURES as error:
            raise self._failure(error) from None

    def _failure(self, error: Exception) -> StoreError:
        self._topology.forget()
        reason = f"Redis: {type(error).__name__}: {error}"
        for password in self._location.passwords:
            reason = reason.replace(password, "[redacted]")
        return StoreError(reason[:300])


def glob_escaped(text: str) -> str:
    return re.sub(r"[][*?\\]", r"\\\g<0>", text)
