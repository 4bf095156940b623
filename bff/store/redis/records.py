"""Records and the operator's changes, in Redis."""

import math
import secrets
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from typing import Any

from bff.errors import StoreError
from bff.store.base import Bounds
from bff.store.redis.client import Client, Script, now_ms
from bff.store.redis.connection import Connection
from bff.store.redis.keys import CHANGES, CHANGES_STAMP, PREFIX, RECORD, REPLY_BYTES
from bff.store.redis.replication import UnconfirmedError

AGREE = Script("agree")
CLAIM = Script("replicas", "memory", "claim")
END_CLAIM = Script("replicas", "end_claim")
KEEP_REPLY = Script("memory", "clock", "keep_reply")
REPLACE = Script("replicas", "replace")
EDIT_CHANGES = Script("replicas", "edit_changes")

# Redis may refuse a larger write for its size alone, so such a failure is not taken for an outage.
SMALL_WRITE_BYTES = 16 * 1024
# While it is being stored, a reply is in Redis's input buffer, the script's arguments and the key.
COPIES_OF_A_WRITE = 4


class RedisRecords:
    """The part of `RedisStore` that keeps short-lived records and the operator's changes."""

    _client: Client
    _bounds: Bounds
    _free_bytes: float = math.inf  # under Redis's `maxmemory`, as the last claim found it

    def agree(self, name: str, proposal: int, seconds: int) -> int:
        return int(self._client.run(AGREE, [f"{PREFIX}agreed:{name}"], [proposal, seconds]))

    def claim(
        self, key: str, value: str, seconds: float, *, heartbeat: tuple[str, float] | None = None
    ) -> str | None:
        keys: list[str] = [RECORD + key]
        arguments: list[str | int] = [value, _ms(seconds)]
        if heartbeat:
            keys.append(RECORD + heartbeat[0])
            arguments.append(_ms(heartbeat[1]))
        try:
            stored, most, used = self._confirmed(CLAIM, keys, arguments)
        except UnconfirmedError:
            with suppress(StoreError):
                self._client.run(REPLACE, [RECORD + key], [value, 1])
            raise
        self._free_bytes = most - used if most else math.inf
        return None if stored is None else str(stored)

    def end_claim(self, key: str, owner: str, value: str | None, seconds: float) -> None:
        arguments: list[str | int] = [owner, _ms(seconds), *([] if value is None else [value])]
        self._confirmed(END_CLAIM, [RECORD + key], arguments, wait=False)

    def keep_reply(self, key: str, owner: str, reply: str, seconds: float) -> bool:
        # Even to receive it would take a nearly full Redis past its limit, for every client.
        if len(reply) * COPIES_OF_A_WRITE > self._free_bytes:
            return False
        client, keys = self._client, [RECORD + key, REPLY_BYTES]
        arguments: list[str | int] = [
            owner,
            _ms(seconds),
            reply,
            self._bounds.reply_bytes,
            now_ms(),
        ]
        exchange = client.exchange if len(reply) <= SMALL_WRITE_BYTES else client.try_exchange
        return bool(exchange(keys[0], client.bind(KEEP_REPLY, keys, arguments)))

    def recall(self, key: str) -> str | None:
        stored: str | None = self._client.call("GET", RECORD + key)
        return stored

    def replace(self, key: str, expected: str, value: str | None, seconds: float) -> bool:
        arguments: list[str | int] = [expected, _ms(seconds), *([] if value is None else [value])]
        return bool(self._confirmed(REPLACE, [RECORD + key], arguments, wait=False))

    def remember(self, key: str, value: str, seconds: float) -> None:
        self._client.call("SET", RECORD + key, value, "PX", _ms(seconds))

    def changes(self) -> dict[str, str]:
        flat = self._client.call("HGETALL", CHANGES)
        return dict(zip(flat[::2], flat[1::2], strict=True))

    def edit_changes(self, add: Mapping[str, str], drop: Collection[str]) -> None:
        pairs = [part for pair in add.items() for part in pair]
        stamp = secrets.token_hex(8)
        self._confirmed(EDIT_CHANGES, [CHANGES, CHANGES_STAMP], [stamp, len(drop), *drop, *pairs])

    def changes_stamp(self) -> str:
        return self._client.call("GET", CHANGES_STAMP) or ""

    def _confirmed(
        self, script: Script, keys: list[str], arguments: Sequence[str | int], *, wait: bool = True
    ) -> Any:
        """The result of a script whose write a failover must not lose."""
        run = self._client.bind(script, keys, arguments)

        def operation(connection: Connection) -> tuple[Any, bool]:
            replicas, result = run(connection)
            return result, self._client.replication.confirms(connection, replicas, wait=wait)

        result, is_confirmed = self._client.exchange(keys[0], operation)
        if not is_confirmed:
            raise UnconfirmedError
        return result


def _ms(seconds: float) -> int:
    return max(1, round(seconds * 1000))
