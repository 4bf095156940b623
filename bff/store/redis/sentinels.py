"""Asks the Sentinels who the primary is, and whether they are replacing it."""

from typing import Any

from redis import Redis
from redis.sentinel import Sentinel

from bff.settings.store import RedisLocation
from bff.store.redis.connection import FAILURES, connection_options

Address = tuple[str, int]


class Sentinels:
    """The Sentinels of one Redis primary, and the pool of connections to that primary."""

    def __init__(self, location: RedisLocation, timeout: float) -> None:
        options = connection_options(location, timeout)
        options["ssl"] = location.tls
        login = {
            name: location.options.get(f"sentinel_{name}") for name in ("username", "password")
        }
        self._options: dict[str, Any] = options | login
        self._service = location.service
        self._listed = Sentinel(location.nodes, sentinel_kwargs=self._options)
        self._peers: dict[Address, Redis] = {}
        self._primary = self._listed.master_for(location.service, db=location.database, **options)
        self.pool = self._primary.connection_pool

    def confirm(self, address: Address, acknowledged: int) -> bool:
        """Whether a write that the server at `address` has just taken will outlive a failover.

        Sentinel promotes a replica first, and tells the old primary some ten seconds later. Until
        then it takes writes, which are thrown away. So this is asked after the write.
        """
        for sentinel in list(self._listed.sentinels):  # the last to find the primary comes first
            if (state := self._state_by(sentinel)) is None:
                continue
            if not _is_settled_on(address, state):
                return False
            if acknowledged >= max(1, state["num-slaves"]):
                return True  # whichever is promoted has the write
            # At first, only the Sentinel that leads a failover knows of it.
            peers = self._peers_of(sentinel) if state["num-other-sentinels"] else []
            states = filter(None, map(self._state_by, peers))
            return all(_is_settled_on(address, state) for state in states)
        return acknowledged > 0

    def close(self) -> None:
        for sentinel in (*self._listed.sentinels, *self._peers.values()):
            sentinel.connection_pool.disconnect(inuse_connections=False)

    def _state_by(self, sentinel: Any) -> dict[str, Any] | None:
        try:
            return _fields(_ask(sentinel, "MASTER", self._service))
        except FAILURES:
            return None

    def _peers_of(self, sentinel: Any) -> list[Redis]:
        """The other live Sentinels, which the URL need not list."""
        try:
            found = map(_fields, _ask(sentinel, "SENTINELS", self._service))
        except FAILURES:
            return [*self._listed.sentinels, *self._peers.values()]
        addresses = [(peer["ip"], peer["port"]) for peer in found if "s_down" not in peer["flags"]]
        known = self._peers
        peers = self._peers = {at: known.get(at) or Redis(*at, **self._options) for at in addresses}
        return list(peers.values())


def _ask(sentinel: Any, *question: str) -> Any:
    return sentinel.execute_command("SENTINEL", *question)


def _fields(flat: list[str]) -> dict[str, Any]:
    fields: dict[str, Any] = dict(zip(flat[::2], flat[1::2], strict=True))
    numbers = fields.keys() & {"port", "num-slaves", "num-other-sentinels"}
    return fields | {name: int(fields[name]) for name in numbers}


def _is_settled_on(address: Address, state: dict[str, Any]) -> bool:
    return (state["ip"], state["port"]) == address and "failover_in_progress" not in state["flags"]
