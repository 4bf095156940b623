"""Finds the Redis primary that holds a key: single, behind Sentinel, or in a cluster."""

from collections.abc import Callable
from typing import Any, Protocol, TypeVar

from redis import ConnectionPool, SSLConnection, UnixDomainSocketConnection
from redis.cluster import ClusterNode, RedisCluster
from redis.connection import Connection as TcpConnection
from redis.exceptions import AskError, MovedError

from bff.settings.store import RedisLocation
from bff.store.redis.connection import Connection, borrow, connection_options
from bff.store.redis.sentinels import Sentinels

Result = TypeVar("Result")


class Topology(Protocol):
    """The arrangement of Redis servers that a URL leads to."""

    sentinels: Sentinels | None

    def exchange(self, key: str, operation: Callable[[Connection], Result]) -> Result:
        """Run `operation` on a connection to the primary that holds `key`."""

    def on_each_primary(self, operation: Callable[[Connection], Result]) -> list[Result]:
        """Run `operation` once on every primary."""

    def forget(self) -> None:
        """After a failure: drop idle connections, and look for the primaries afresh."""

    def close(self) -> None:
        """Close the idle connections. The next use opens new ones."""


def topology_at(location: RedisLocation, timeout: float) -> Topology:
    if location.mode == "cluster":
        return Cluster(location, timeout)
    if location.mode == "sentinel":
        sentinels = Sentinels(location, timeout)
        return OnePrimary(sentinels.pool, sentinels)
    options = connection_options(location, timeout)
    options["db"] = location.database
    [(host, port)] = location.nodes
    if location.mode == "socket":
        return OnePrimary(ConnectionPool(UnixDomainSocketConnection, path=host, **options))
    kind = SSLConnection if location.tls else TcpConnection
    return OnePrimary(ConnectionPool(kind, host=host, port=port, **options))


class OnePrimary:
    """A single Redis primary, found directly or through Sentinel."""

    def __init__(self, pool: ConnectionPool, sentinels: Sentinels | None = None) -> None:
        self.sentinels = sentinels
        self._pool = pool

    def exchange(self, key: str, operation: Callable[[Connection], Result]) -> Result:
        return borrow(self._pool, operation)

    def on_each_primary(self, operation: Callable[[Connection], Result]) -> list[Result]:
        return [borrow(self._pool, operation)]

    def forget(self) -> None:
        self._pool.disconnect(inuse_connections=False)

    def close(self) -> None:
        self.forget()
        if self.sentinels:
            self.sentinels.close()


class Cluster:
    """A Redis Cluster. redis-py only maps its slots, since its commands resend a lost request."""

    def __init__(self, location: RedisLocation, timeout: float) -> None:
        self.sentinels: Sentinels | None = None
        self._seeds = list(location.nodes)
        self._options = connection_options(location, timeout)
        self._options["ssl"] = location.tls
        self._client: RedisCluster | None = None

    def exchange(self, key: str, operation: Callable[[Connection], Result]) -> Result:
        client = self._connected()
        try:
            return borrow(_pool_of(client, client.get_node_from_key(key)), operation)
        except AskError as redirect:  # the command did not run, so it can go to the named node
            has_moved = isinstance(redirect, MovedError)
            node = client.get_node(redirect.host, redirect.port)
            if has_moved or node is None:
                client.nodes_manager.initialize()
                node = client.get_node(redirect.host, redirect.port)
            if node is None:
                raise
            return borrow(_pool_of(client, node), operation, asking=not has_moved)

    def on_each_primary(self, operation: Callable[[Connection], Result]) -> list[Result]:
        client = self._connected()
        return [borrow(_pool_of(client, node), operation) for node in client.get_primaries()]

    def forget(self) -> None:
        client, self._client = self._client, None
        if client is not None:
            # Any node may be the one that still answers, and the first may be the one that hangs.
            known = [(node.host, node.port) for node in client.get_nodes()]
            self._seeds = list(dict.fromkeys([*self._seeds, *known]))[:64]
        self._seeds.append(self._seeds.pop(0))

    def close(self) -> None:
        client, self._client = self._client, None
        if client is not None:
            client.disconnect_connection_pools()

    def _connected(self) -> RedisCluster:
        client = self._client
        if client is None:
            seeds = [ClusterNode(host, port) for host, port in self._seeds]
            client = self._client = RedisCluster(startup_nodes=seeds, **self._options)
        return client


def _pool_of(client: RedisCluster, node: Any) -> ConnectionPool:
    return client.get_redis_connection(node).connection_pool
