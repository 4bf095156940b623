"""The ledger in Redis."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import compress
from typing import Any

from bff.store.base import RANKED, Charge
from bff.store.recovery import Action, Entry, Posting, RecoveringLedger, Share, lines_of
from bff.store.redis.client import Client, Script, glob_escaped
from bff.store.redis.connection import FAILURES, Connection
from bff.store.redis.keys import LEDGER, RANKING, SHARES, STAMPS
from bff.store.redis.replication import UnconfirmedError

POST = Script("replicas", "shares", "post")
RESTORE = Script("shares", "restore")
RANK = Script("rank")


class RedisLedger(RecoveringLedger):
    _client: Client

    def spent(self, period: str, account: str) -> int:
        return int(self._client.call("HGET", LEDGER + period, account) or 0)

    def spending(self, period: str) -> dict[str, int]:
        return dict(self.scan_spending(period))

    def scan_spending(self, period: str, prefix: str = "") -> Iterator[tuple[str, int]]:
        given: set[str] = set()
        skip = len(prefix)
        for page in self._client.scan(LEDGER + period, glob_escaped(prefix) + "*"):
            yield from [(name[skip:], total) for name, total in page.items() if name not in given]
            given.update(page)

    def top_spending(self, period: str, prefix: str, limit: int) -> list[tuple[str, int]]:
        if not self._client.call("HEXISTS", SHARES + period, "ranked"):
            keys = [LEDGER + period, SHARES + period, *(_ranking(period, p) for p in RANKED)]
            cursor = self._client.run(RANK, keys, ["0", *RANKED])
            while cursor != "0":
                cursor = self._client.run(RANK, keys, [cursor, *RANKED])
        largest = ("+inf", "(0", "WITHSCORES", "LIMIT", 0, limit)
        flat = self._client.call("ZREVRANGEBYSCORE", _ranking(period, prefix), *largest)
        pairs = zip(flat[::2], flat[1::2], strict=True)
        return [(account.removeprefix(prefix), int(float(total))) for account, total in pairs]

    def _post(
        self, action: Action, entries: Sequence[Entry], latest: Mapping[str, Share]
    ) -> Posting:
        replication = self._client.replication

        def post(connection: Connection, action: Action, entries: Sequence[Entry]) -> Any:
            keys, arguments = _describe(entries, latest)
            return POST.run(connection, keys, [action, self._writer, *arguments])

        def operation(connection: Connection) -> tuple[Posting, bool]:
            replicas, *reply = post(connection, action, entries)
            posting = _posting(*reply)
            charged = list(compress(entries, (charge.accepted for charge in posting.charges)))
            if not (charged or posting.lost or posting.updates):
                return posting, not replication.has_just_lost_one(connection, replicas)
            is_confirmed = replication.confirms(connection, replicas, wait=bool(charged))
            if charged and not is_confirmed:
                with suppress(*FAILURES):  # on this server alone, as the next may never have it
                    post(connection, "refund", charged)
            return posting, is_confirmed

        posting, is_confirmed = self._client.exchange(LEDGER, operation)
        if is_confirmed:
            return posting
        if posting.lost or any(charge.accepted for charge in posting.charges):
            raise UnconfirmedError
        return posting._replace(updates=())  # or the next primary would seem to have lost it

    def _restore(self, period: str, shares: Sequence[Share], keep_until: int) -> None:
        arguments: list[str | int] = [keep_until]
        for share in shares:
            arguments += (share.account, share.writer, share.charged, share.refunded)
        self._client.run(RESTORE, _period_keys(period), arguments)


def _period_keys(period: str) -> list[str]:
    return [LEDGER + period, SHARES + period, STAMPS + period]


def _ranking(period: str, prefix: str) -> str:
    return f"{RANKING}{prefix}{period}"


def _describe(
    entries: Sequence[Entry], latest: Mapping[str, Share]
) -> tuple[list[str], list[str | int]]:
    """The keys and arguments that lua/post.lua takes for the accounts, and then the entries."""
    keys: list[str] = []
    arguments: list[str | int] = []
    places: dict[tuple[str, str], int] = {}
    for place, (period, account, _, keep_until, is_shared) in enumerate(lines_of(entries), 1):
        places[period, account] = place
        rankings = [_ranking(period, prefix) for prefix in RANKED if account.startswith(prefix)]
        keys += [*_period_keys(period), *(rankings or [LEDGER + period])]
        seen = latest.get(period) or Share(period, "", "", 0, 0, 0)
        arguments += (period, account, keep_until, int(is_shared), *seen[1:])
    for lines, credits in entries:
        arguments += (credits, len(lines))
        for period, account, ceiling, _, _ in lines:
            arguments += (places[period, account], -1 if ceiling is None else ceiling)
    return keys, arguments


def _posting(
    lost: list[str], outcomes: list[list[int]], updates: list[list[Any]], was_refilled: int
) -> Posting:
    charges = [Charge(bool(accepted), totals) for accepted, *totals in outcomes]
    return Posting(lost, charges, [Share(*share) for share in updates], bool(was_refilled))
