"""The Redis client that the store uses. Its errors never hold a password."""

import hashlib
import re
import time
from collections.abc import Callable, Iterator, Sequence
from importlib.resources import files
from typing import Any, TypeVar

from redis.exceptions import NoScriptError, ResponseError

from bff.errors import StoreError
from bff.lifecycle import Lifecycle
from bff.settings.store import RedisLocation
from bff.store.breaker import Alert, Breaker
from bff.store.redis.connection import FAILURES, Connection, error_text
from bff.store.redis.keys import PROBES
from bff.store.redis.replication import Replication
from bff.store.redis.topology import Cluster, topology_at

Result = TypeVar("Result")


class CrossSlotError(Exception):
    """Nothing ran, since the keys lie in several slots. `Client.is_sharded` is now true."""


class Script:
    """A Lua script, made of the named files of lua/ in order."""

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


PROBE = Script("probe")


class Client:
    """Sends commands to the right Redis node, behind the breaker and under the shop's prefix."""

    def __init__(
        self, location: RedisLocation, *, timeout: float, alert: Alert, lifecycle: Lifecycle
    ) -> None:
        self._location = location
        self._timeout = timeout
        self._topology = topology_at(location, timeout)
        self.prefix = location.prefix
        self.is_sharded = location.mode == "cluster"
        self.replication = Replication(self._topology, timeout)
        self.breaker = Breaker(self._probe, alert, lifecycle)
        lifecycle.on_close(lambda: self._topology.close())

    def call(self, command: str, key: str, *arguments: str | int) -> Any:
        name = self.prefix + key
        return self.exchange(key, lambda connection: connection.call(command, name, *arguments))

    def run(self, script: Script, keys: Sequence[str], arguments: Sequence[str | int]) -> Any:
        return self.exchange(keys[0], self.bind(script, keys, arguments))

    def bind(
        self, script: Script, keys: Sequence[str], arguments: Sequence[str | int]
    ) -> Callable[[Connection], Any]:
        """An operation that runs the script."""
        names = [self.prefix + key for key in keys] if self.prefix else keys
        return lambda connection: script.run(connection, names, arguments)

    def exchange(self, key: str, operation: Callable[[Connection], Result]) -> Result:
        """Run `operation` on the node that holds `key`. A failure opens the breaker."""
        with self.breaker:
            try:
                return self._route(key, operation)
            except FAILURES as error:
                raise self._failure(error) from None

    def try_exchange(self, key: str, operation: Callable[[Connection], Result]) -> Result | None:
        """Like `exchange`, for a write that a healthy Redis may refuse. A failure gives None."""
        self.breaker.fail_if_down()
        try:
            return self._route(key, operation)
        except FAILURES:
            return None

    def scan(self, key: str, pattern: str = "*") -> Iterator[dict[str, str]]:
        """A hash, page by page. A field may come again on a later page."""
        cursor = "0"
        while True:
            cursor, page = self.call("HSCAN", key, cursor, "MATCH", pattern, "COUNT", 2000)
            yield dict(zip(page[::2], page[1::2], strict=True))
            if cursor == "0":
                return

    def scan_numbers(self, key: str, pattern: str) -> Iterator[dict[str, int]]:
        for page in self.scan(key, pattern):
            yield dict(zip(page, map(int, page.values()), strict=True))

    def _route(self, key: str, operation: Callable[[Connection], Result]) -> Result:
        """Run `operation`. If a refusal shows that the URL leads to a cluster, use it as one."""
        topology, name = self._topology, self.prefix + key
        try:
            return topology.exchange(name, operation)
        except ResponseError as error:
            text = error_text(error)
            if text.startswith("CROSSSLOT") and "{ledger}" not in key:
                self.is_sharded = True
                raise CrossSlotError from None
            if isinstance(topology, Cluster) or not re.match("(MOVED|ASK) ", text):
                raise
        if self._topology is topology:
            self._topology, self.is_sharded = Cluster(self._location, self._timeout), True
        return self._topology.exchange(name, operation)

    def _probe(self) -> None:
        """Raise `StoreError` unless Redis takes every command that a paid call needs."""
        try:
            refused = self._route(PROBES[0], self.bind(PROBE, PROBES, []))
            self._topology.on_each_primary(lambda connection: connection.call("PING"))
        except FAILURES as error:
            raise self._failure(error) from None
        if refused:
            command, reason = refused
            raise self._failure(ResponseError(f"{command} is refused: {reason}"))

    def _failure(self, error: Exception) -> StoreError:
        self._topology.forget()
        reason = f"Redis: {type(error).__name__}: {error}"
        for password in self._location.passwords:
            reason = reason.replace(password, "[redacted]")
        return StoreError(reason[:300])


def now_ms() -> int:
    return int(time.time() * 1000)


def glob_escaped(text: str) -> str:
    return re.sub(r"[][*?\\]", r"\\\g<0>", text)
