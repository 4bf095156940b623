"""The ledger in Redis. lua/post.lua does the counting."""

from collections.abc import Iterator, Sequence
from typing import Any

import msgspec

from bff.store.base import EVERYONE, PROTECTED_SECONDS, RANKED, Bounds, Charge, Entry, LedgerLine
from bff.store.recovery import MARKS, RANKED_AT, PeriodState, Posting, RecoveringLedger, View
from bff.store.redis.client import Client, Script, glob_escaped, now_ms
from bff.store.redis.connection import Connection
from bff.store.redis.keys import CALL_TIMES, CALLS, LEDGER, RANKING
from bff.store.redis.replication import UnconfirmedError

POST = Script("replicas", "period", "post")
RANK = Script("rank")


class RedisLedger(RecoveringLedger):
    """The ledger part of `RedisStore`."""

    _client: Client
    _bounds: Bounds

    def spent(self, period: str, account: str) -> int:
        return int(self._client.call("HGET", LEDGER + period, account) or 0)

    def spending(self, period: str) -> dict[str, int]:
        return dict(self.scan_spending(period))

    def scan_spending(self, period: str, prefix: str = "") -> Iterator[tuple[str, int]]:
        given = set(MARKS)
        skip = len(prefix)
        for page in self._client.scan_numbers(LEDGER + period, glob_escaped(prefix) + "*"):
            yield from [(name[skip:], total) for name, total in page.items() if name not in given]
            given.update(page)

    def top_spending(self, period: str, prefix: str, limit: int) -> list[tuple[str, int]]:
        ranked_at, total = self._read(period, (RANKED_AT, EVERYONE))
        if ranked_at != total:  # a worker of an earlier release has written
            cursor = self._client.run(RANK, _period_keys(period), ["0", *RANKED])
            while cursor != "0":
                cursor = self._client.run(RANK, _period_keys(period), [cursor, *RANKED])
        largest = ("+inf", "(0", "WITHSCORES", "LIMIT", 0, limit)
        flat = self._client.call("ZREVRANGEBYSCORE", f"{RANKING}{prefix}{period}", *largest)
        return [(account.removeprefix(prefix), total) for account, total in _pairs(flat).items()]

    def call_records(self, id_suffix: str = "") -> Iterator[tuple[str, str]]:
        for page in self._client.scan(CALLS, "*" + glob_escaped(id_suffix)):
            yield from [(call_id, text.split(" ", 2)[2]) for call_id, text in page.items()]

    def _read(self, period: str, accounts: Sequence[str]) -> list[int]:
        return [int(total or 0) for total in self._client.call("HMGET", LEDGER + period, *accounts)]

    def _post(self, periods: Sequence[PeriodState], entries: Sequence[Entry]) -> Posting:
        keys = [
            CALLS,
            CALL_TIMES,
            *(key for period in periods for key in _period_keys(period.name)),
        ]
        run = self._client.bind(POST, keys, [self._describe(periods, entries)])

        def operation(connection: Connection) -> tuple[Posting, bool]:
            replicas, charges, views, found_loss = run(connection)
            posting = Posting(
                [Charge(bool(accepted), totals) for accepted, *totals in charges],
                {
                    period.name: View(epoch, turnover, _pairs(totals))
                    for period, (epoch, turnover, *totals) in zip(periods, views, strict=True)
                },
                bool(found_loss),
            )
            moved_credits = any(charge.accepted and charge.totals for charge in posting.charges)
            replication = self._client.replication
            return posting, replication.confirms(connection, replicas, wait=moved_credits)

        posting, is_confirmed = self._client.exchange(LEDGER, operation)
        if is_confirmed:
            return posting
        if posting.found_loss or any(charge.accepted for charge in posting.charges):
            raise UnconfirmedError
        # Unconfirmed totals are not remembered, or the next primary would seem to have lost them.
        return posting._replace(views={})

    def _describe(self, periods: Sequence[PeriodState], entries: Sequence[Entry]) -> str:
        """The argument that lua/post.lua takes."""
        numbers = {period.name: number for number, period in enumerate(periods, 1)}
        now = now_ms()

        def described(lines: Sequence[LedgerLine]) -> list[tuple[int, str, int]]:
            return [
                (numbers[period], account, -1 if ceiling is None else ceiling)
                for period, account, ceiling, _ in lines
            ]

        return msgspec.json.encode(
            [
                [(period.keep_until, period.new_epoch, *period.seen) for period in periods],
                [
                    (
                        entry.call_id,
                        entry.step,
                        entry.credits,
                        entry.confirmed,
                        entry.confirmed_step,
                        described(entry.lines),
                        described([entry.allowance] if entry.allowance else []),
                        entry.record,
                        now if entry.is_final else now + PROTECTED_SECONDS * 1000,
                    )
                    for entry in entries
                ],
                now,
                self._bounds.call_records,
                self._bounds.record_seconds,
            ]
        ).decode()


def _period_keys(period: str) -> list[str]:
    return [LEDGER + period, *(f"{RANKING}{prefix}{period}" for prefix in RANKED)]


def _pairs(flat: list[Any]) -> dict[str, int]:
    """Names and totals, from a reply in which they alternate."""
    return {name: int(float(total)) for name, total in zip(flat[::2], flat[1::2], strict=True)}
