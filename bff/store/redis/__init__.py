"""The shared store, for gateways on several machines."""

import time
from collections.abc import Sequence

from bff.lifecycle import Lifecycle
from bff.settings.store import RedisLocation
from bff.store.base import Bounds, Risk, announce
from bff.store.batcher import Batcher
from bff.store.breaker import Alert
from bff.store.redis.client import Client, CrossSlotError, Script, now_ms
from bff.store.redis.keys import LEDGER, OPENED, PREFIX
from bff.store.redis.ledger import RedisLedger
from bff.store.redis.records import RedisRecords
from bff.store.redis.risks import risks_of
from bff.store.redis.usage import RedisUsage
from bff.store.window import Window, WindowLimit

__all__ = ["LEDGER", "PREFIX", "RedisStore"]

HIT = Script("clock", "sliding", "hit")
HIT_ALL = Script("clock", "sliding", "hit_all")
WINDOW = Script("clock", "window")


class RedisStore(RedisLedger, RedisUsage, RedisRecords):
    """A `Store` in Redis: one server, Sentinel or a cluster."""

    def __init__(
        self,
        location: RedisLocation,
        *,
        timeout: float,
        alert: Alert,
        lifecycle: Lifecycle,
        bounds: Bounds,
    ) -> None:
        super().__init__(location, alert)
        self._bounds = bounds
        self.lifecycle = lifecycle
        self._client = Client(location, timeout=timeout, alert=alert, lifecycle=lifecycle)
        self._hits = Batcher(self._send_hits)
        self.breaker = self._client.breaker

    def hit(self, key: str, limit: int, seconds: int, cost: int) -> bool:
        hit = (PREFIX + key, f"{limit} {seconds} {cost}")
        if self._client.is_sharded:  # one script cannot reach the keys of several callers
            return self._send_hits([hit]) == "1"
        return self._hits.submit(hit) == "1"

    def hit_all(self, limits: Sequence[WindowLimit], cost: int) -> int | None:
        keys = [PREFIX + each.key for each in limits]
        arguments = [f"{each.limit} {each.seconds}" for each in limits]
        refused_by = int(self._client.run(HIT_ALL, keys, [cost, *arguments, now_ms()]))
        return refused_by - 1 if refused_by else None

    def window(self, key: str, seconds: int) -> Window:
        previous, current, elapsed_ms = self._client.run(WINDOW, [PREFIX + key], [now_ms()])
        return Window(previous, current, elapsed_ms / 1000).rolled(seconds)

    def clear_window(self, key: str) -> None:
        self._client.call("DEL", PREFIX + key)

    def announce(self) -> None:
        announce(self._location, self.breaker, self._mark_opened)

    def is_new(self) -> bool:
        now = time.time()
        months = {time.strftime("%Y-%m", time.gmtime(now - n * 86_400)) for n in range(0, 400, 20)}
        ledgers = (self._client.prefix + LEDGER + month for month in months)
        return not self._client.call("EXISTS", OPENED, *ledgers)

    def _mark_opened(self) -> bool:
        is_new = self.is_new()
        self._client.call("SET", OPENED, 1, "EX", 400 * 86_400)
        return is_new

    def risks(self) -> list[Risk]:
        return self._client.exchange(LEDGER, risks_of)

    def _send_hits(self, hits: list[tuple[str, str]]) -> str:
        """A character for each hit: "1" if it was admitted."""
        keys, arguments = zip(*hits, strict=True)
        try:
            return str(self._client.run(HIT, keys, [*arguments, now_ms()]))
        except CrossSlotError:
            return "".join(self._send_hits([hit]) for hit in hits)
