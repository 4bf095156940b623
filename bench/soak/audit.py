"""A stand-in API that keeps its own bill, and looks in the ledger to see what was paid for."""

import random
import threading
import time
from collections import Counter, defaultdict
from contextlib import suppress

import redis

from bench.stand_in import ARTWORK, Api
from bff.sandbox.standin import Reply, Request, error_reply
from bff.store.base import CALLER_PREFIX, EVERYONE
from bff.store.redis import LEDGER
from rig.machine import wait_until
from rig.redis_servers import RedisServer

PRICES = {"small": 1, "medium": 10, "large": 100, "huge": 1000}
REJECTED_PROMPT = "something that the API will not draw"
WORK_SECONDS = (0.05, 0.5)  # so that calls are in flight when something fails


class AuditingApi(Api):
    """A call's body names its model, its caller and its Idempotency-Key.

    The ledger is read on `heir`, the node that is or will next be the primary. That is the
    stricter test, since a charge which only the other held would be lost with it.
    """

    def __init__(self, heir: RedisServer) -> None:
        super().__init__()
        self.heir = heir
        self.checked_calls = self.unproven_calls = 0
        self.billed: Counter[str] = Counter()  # credits, by account
        self.bills: defaultdict[str, list[float]] = defaultdict(list)  # their times, by key
        self.credits_by_time: list[tuple[float, int]] = []
        self._is_checking = True
        self._month = time.strftime("%Y-%m", time.gmtime())
        self._lock = threading.Lock()

    def generate(self, request: Request) -> Reply:
        call = request.json
        accounts, price = (CALLER_PREFIX + call["caller"], EVERYONE), PRICES[call["model"]]
        with self._lock:
            if self._is_checking:
                self.checked_calls += 1
                self.unproven_calls += 1  # first, so that a ledger which cannot be read fails
                self.unproven_calls -= all(self.unbilled(name) >= price for name in accounts)
            if call["prompt"] == REJECTED_PROMPT:
                return error_reply(400, "invalid_argument", "The prompt is not allowed")
            self.billed.update(dict.fromkeys(accounts, price))
            self.bills[call["key"]].append(time.monotonic())
            self.credits_by_time.append((time.monotonic(), price))
        time.sleep(random.uniform(*WORK_SECONDS))
        return ARTWORK

    def stop_checking(self) -> dict[str, int]:
        """For a flush, which forgets callers' totals. Gives what each has charged over its bill."""
        with self._lock:
            self._is_checking = False
            return {account: self.unbilled(account) for account in self.billed}

    def unbilled(self, account: str) -> int:
        def read() -> list[str | None] | None:
            with suppress(redis.ConnectionError):  # it is restarting
                return self.heir.client.hmget(LEDGER + self._month, [account])

        [total] = wait_until(read, "the ledger")
        return int(total or 0) - self.billed[account]
