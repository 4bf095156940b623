"""What must be true of a soak."""

import math
from collections import Counter
from collections.abc import Iterator
from statistics import median
from typing import NamedTuple

from bench.gateway import count_events
from bench.soak.audit import AuditingApi
from bench.soak.deployment import Deployment
from bench.soak.scenario import KILL_PRIMARY_AT, VICTIM, Kill, Record
from bench.soak.traffic import NO_REPLY, OK, Exchange
from bff.quota.ledger import EVERYONE

MAX_RECOVERY_SECONDS = 10
MAX_GROWTH_PERCENT = 5
# As shares of the run. By the first, the new worker has warmed up; the failover lies between.
EARLY, LATE = (0.4, KILL_PRIMARY_AT), (0.9, 1.0)


class Check(NamedTuple):
    claim: str
    found: str
    passed: bool


class Outage(NamedTuple):
    """From a kill until one gateway first does the work again, for a request sent after it."""

    gateway: int
    began: float
    ended: float
    outcome: str  # what it excuses
    kind: str | None  # and for which requests; None for all

    def excuses(self, exchange: Exchange) -> bool:
        return (
            (exchange.gateway, exchange.outcome) == (self.gateway, self.outcome)
            and self.kind in (None, exchange.kind)
            and exchange.ended_at >= self.began
            and exchange.sent_at <= self.ended
        )


def check_all(record: Record, deployment: Deployment) -> list[Check]:
    gateways = range(len(deployment.gateways))
    no_worker = _outage(record, VICTIM, record.worker_kill, NO_REPLY, kind=None)
    no_store = [
        _outage(record, gateway, record.primary_kill, "503 store_unavailable", kind="generate")
        for gateway in gateways
    ]
    return [
        _no_faults(record, deployment),
        _right_answers(record, [no_worker, *no_store]),
        *_charged_first(deployment.api),
        _recovery("The killed worker's gateway answers", [no_worker]),
        _recovery("Both gateways generate after the failover", no_store),
        *(_level_memory(record, gateway) for gateway in gateways),
    ]


def _outage(record: Record, gateway: int, kill: Kill, outcome: str, kind: str | None) -> Outage:
    successes = (
        exchange.ended_at
        for exchange in record.exchanges
        if (exchange.gateway, exchange.outcome) == (gateway, OK)
        and kind in (None, exchange.kind)
        and exchange.sent_at > kill.after
    )
    return Outage(gateway, kill.before, min(successes, default=math.inf), outcome, kind)


def _no_faults(record: Record, deployment: Deployment) -> Check:
    errors = sum(exchange.outcome.startswith("500") for exchange in record.exchanges)
    faults = sum(count_events(gateway, "fault") for gateway in deployment.gateways)
    found = f"{errors} in {len(record.exchanges):,} requests; {faults} logged"
    return Check("No 500, and no fault in the logs", found, not (errors or faults))


def _right_answers(record: Record, outages: list[Outage]) -> Check:
    wrong = Counter(
        f"{exchange.kind}: {exchange.outcome}"
        for exchange in record.exchanges
        if not exchange.is_expected and not any(outage.excuses(exchange) for outage in outages)
    )
    found = "; ".join(f"{count} of {what}" for what, count in wrong.most_common())
    return Check("Only the kills cause wrong answers", found or "no others", not wrong)


def _charged_first(api: AuditingApi) -> Iterator[Check]:
    yield Check(
        "Each call was in the ledger when it arrived",
        f"{api.calls - api.unproven_calls:,} of {api.calls:,}",
        api.calls > 0 and not api.unproven_calls,
    )
    short = sum(api.charged(account) < billed for account, billed in api.billed.items())
    yield Check(
        "The ledger covers every billed call at the end",
        f"{api.charged(EVERYONE):,} charged, {api.billed[EVERYONE]:,} billed; "
        f"{short} of {len(api.billed)} accounts short",
        bool(api.billed) and not short,
    )


def _recovery(claim: str, outages: list[Outage]) -> Check:
    seconds = max(outage.ended - outage.began for outage in outages)
    found = f"{seconds:.2f} s" if math.isfinite(seconds) else "never"
    return Check(f"{claim} within {MAX_RECOVERY_SECONDS} s", found, seconds <= MAX_RECOVERY_SECONDS)


def _level_memory(record: Record, gateway: int) -> Check:
    early, late = (
        median(sizes[gateway] for share, sizes in record.memory if start <= share < end)
        for start, end in (EARLY, LATE)
    )
    return Check(
        f"Gateway {gateway + 1}'s worker grows by at most {MAX_GROWTH_PERCENT}%",
        f"{early:.1f} MB, then {late:.1f} MB",
        0 < late <= early * (1 + MAX_GROWTH_PERCENT / 100),
    )
