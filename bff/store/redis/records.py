"""Records and the operator's changes, in Redis."""

import secrets
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from typing import Any

from bff.errors import StoreError
from bff.store.redis.client import Client, Script
from bff.store.redis.connection import Connection
from bff.store.redis.keys import CHANGES, CHANGES_STAMP, PREFIX, RECORD
from bff.store.redis.replication import UnconfirmedError

AGREE = Script("agree")
CLAIM, REPLACE, EDIT_CHANGES = (Script("replicas", n) for n in ("claim", "replace", "edit_changes"))


class RedisRecords:
    _client: Client

    def agree(self, name: str, proposal: int, seconds: int) -> int:
        return int(self._client.run(AGREE, [f"{PREFIX}agreed:{name}"], [proposal, seconds]))

    def claim(self, key: str, value: str, seconds: float) -> str | None:
        try:
            stored: str | None = self._confirmed(CLAIM, [RECORD + key], [value, _ms(seconds)])
        except UnconfirmedError:
            with suppress(StoreError):
                self._client.run(REPLACE, [RECORD + key], [value, 1])
            raise
        return stored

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

        def operation(connection: Connection) -> tuple[Any, bool]:
            replicas, result = script.run(connection, keys, arguments)
            return result, self._client.replication.confirms(connection, replicas, wait=wait)

        result, is_confirmed = self._client.exchange(keys[0], operation)
        if not is_confirmed:
            raise UnconfirmedError
        return result


def _ms(seconds: float) -> int:
    return max(1, round(seconds * 1000))
