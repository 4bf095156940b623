"""Finds the Redis primary that holds a key: single, behind Sentinel, or in a cluster."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, Protocol, TypeVar, cast

from hiredis import pack_command
from redis import ConnectionPool, SSLConnection
from redis.backoff import NoBackoff
from redis.cluster import ClusterNode, RedisCluster
from redis.connection import Connection
from redis.exceptions import AskError, MovedError, RedisClusterException, RedisError
from redis.retry import Retry
from redis.sentinel import Sentinel

from bff.store.location import RedisLocation

Result = TypeVar("Result")

# A connection is only held for a round trip, so the server's threads are the real bound.
MAX_CONNECTIONS = 4096
FAILURES = (RedisError, RedisClusterException, OSError, UnicodeError)


class Link:
    """One connection, lent for one exchange. It never resends a command."""

    def __init__(self, connection: Any, *, asking: bool = False) -> None:
        self._connection = connection
        self._asking = asking

    def call(self, *command: str | int) -> Any:
        if self._asking:  # the key's slot is moving here, and each command must say it knows
            self._connection.send_command("ASKING")
            self._connection.read_response()
        # Packed in C, without the pass that redis-py first makes over each argument.
        self._connection.send_packed_command([pack_command(cast(Any, command))])
        return self._connection.read_response()


class Topology(Protocol):
    def exchange(self, key: str, talk: Callable[[Link], Result]) -> Result:
        """Run `talk` on a connection to the primary that holds `key`."""

    def on_each_primary(self, talk: Callable[[Link], Result]) -> list[Result]:
        """Run `talk` once on every primary."""

    def forget(self) -> None:
        """After a failure: drop idle connections, and look for the primaries afresh."""


def topology_at(location: RedisLocation, timeout: float) -> Topology:
    options = _connection_options(location, timeout)
    if location.mode == "cluster":
        return Cluster(location, options | {"ssl": location.tls})
    if location.mode == "sentinel":
        options["ssl"] = location.tls
        sentinel = Sentinel(
            location.nodes,
            sentinel_kwargs=options
            | {name: location.options.get(f"sentinel_{name}") for name in ("username", "password")},
        )
        primary = sentinel.master_for(location.service, db=location.database, **options)
        return OnePrimary(primary.connection_pool)
    [(host, port)] = location.nodes
    kind = SSLConnection if location.tls else Connection
    return OnePrimary(ConnectionPool(kind, host=host, port=port, db=location.database, **options))


class OnePrimary:
    def __init__(self, pool: ConnectionPool) -> None:
        self._pool = pool

    def exchange(self, key: str, talk: Callable[[Link], Result]) -> Result:
        return _borrow(self._pool, talk)

    def on_each_primary(self, talk: Callable[[Link], Result]) -> list[Result]:
        return [_borrow(self._pool, talk)]

    def forget(self) -> None:
        self._pool.disconnect(inuse_connections=False)


class Cluster:
    """Uses redis-py for the map of slots only, since its commands retry after a lost reply."""

    def __init__(self, location: RedisLocation, options: dict[str, Any]) -> None:
        self._seeds = list(location.nodes)
        self._options = options
        self._client: RedisCluster | None = None

    def exchange(self, key: str, talk: Callable[[Link], Result]) -> Result:
        client = self._connected()
        try:
            return _borrow(_pool_of(client, client.get_node_from_key(key)), talk)
        except AskError as redirect:  # the command did not run, so it can go to the named node
            has_moved = isinstance(redirect, MovedError)
            node = client.get_node(redirect.host, redirect.port)
            if has_moved or node is None:
                client.nodes_manager.initialize()
                node = client.get_node(redirect.host, redirect.port)
            if node is None:
                raise
            return _borrow(_pool_of(client, node), talk, asking=not has_moved)

    def on_each_primary(self, talk: Callable[[Link], Result]) -> list[Result]:
        client = self._connected()
        return [_borrow(_pool_of(client, node), talk) for node in client.get_primaries()]

    def forget(self) -> None:
        client, self._client = self._client, None
        if client is not None:
            # Any node may be the one that still answers, and the first may be the one that hangs.
            known = [(node.host, node.port) for node in client.get_nodes()]
            self._seeds = list(dict.fromkeys([*self._seeds, *known]))[:64]
        self._seeds.append(self._seeds.pop(0))

    def _connected(self) -> RedisCluster:
        client = self._client
        if client is None:
            seeds = [ClusterNode(host, port) for host, port in self._seeds]
            client = self._client = RedisCluster(startup_nodes=seeds, **self._options)
        return client


def _pool_of(client: RedisCluster, node: Any) -> ConnectionPool:
    return client.get_redis_connection(node).connection_pool


def _borrow(pool: Any, talk: Callable[[Link], Result], *, asking: bool = False) -> Result:
    connection = pool.get_connection()
    try:
        return talk(Link(connection, asking=asking))
    except BaseException:
        with suppress(*FAILURES):
            connection.disconnect()  # it may lead to a demoted primary, or hold an unread reply
        raise
    finally:
        pool.release(connection)


def _connection_options(location: RedisLocation, timeout: float) -> dict[str, Any]:
    options: dict[str, Any] = {
        "username": location.username,
        "password": location.password,
        "socket_timeout": timeout,
        "socket_connect_timeout": timeout,
        "retry": Retry(NoBackoff(), 0),
        "max_connections": MAX_CONNECTIONS,
        "decode_responses": True,
        "protocol": 2,
    }
    if location.tls:
        options |= {name: value for name, value in location.options.items() if "ssl_" in name}
        options["ssl_check_hostname"] = (
            options.get("ssl_check_hostname", "true").lower() not in ("false", "0", "no")
            and options.get("ssl_cert_reqs") != "none"
        )
    return options
