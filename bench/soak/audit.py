"""A stand-in API that looks in the ledger to see whether each call was paid for."""

import random
import threading
import time
from collections import Counter

from bench.redis_server import RedisServer
from bench.stand_in import ARTWORK, Api
from bff.quota.ledger import CALLER_PREFIX, EVERYONE
from bff.sandbox.standin import Reply, Request, error_reply
from bff.store.redis import LEDGER

REJECTED_PROMPT = "something that the API will not draw"
WORK_SECONDS = (0.05, 0.5)  # so that calls are in flight when something is killed


class AuditingApi(Api):
    """Each call costs one credit, and its body names its caller.

    The ledger is read on the replica. That is the stricter test, since a charge which only the
    primary held would be lost with it; and after the failover, the replica is the primary.
    """

    def __init__(self, replica: RedisServer) -> None:
        super().__init__()
        self.calls = 0
        self.unproven_calls = 0
        self.billed: Counter[str] = Counter()  # by account
        self._replica = replica
        self._months = {_this_month()}
        self._lock = threading.Lock()

    def generate(self, request: Request) -> Reply:
        accounts = (CALLER_PREFIX + request.json["caller"], EVERYONE)
        is_rejected = request.json["prompt"] == REJECTED_PROMPT
        with self._lock:
            self.calls += 1
            self.unproven_calls += 1  # first, so that a ledger which cannot be read is a failure
            if all(self.charged(account) > self.billed[account] for account in accounts):
                self.unproven_calls -= 1
            if is_rejected:
                return error_reply(400, "invalid_argument", "The prompt is not allowed")
            self.billed.update(accounts)
        time.sleep(random.uniform(*WORK_SECONDS))
        return ARTWORK

    def charged(self, account: str) -> int:
        self._months.add(_this_month())
        totals = (self._replica.client.hget(LEDGER + month, account) for month in self._months)
        return sum(int(total or 0) for total in totals)


def _this_month() -> str:
    return time.strftime("%Y-%m", time.gmtime())
