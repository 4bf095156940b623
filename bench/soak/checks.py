"""What must be true of a soak."""

import math
from collections import Counter
from collections.abc import Collection, Iterator
from statistics import median
from typing import NamedTuple

from bench.gateway import count_events
from bench.soak import scenario
from bench.soak.deployment import Deployment
from bench.soak.scenario import Record
from bench.soak.traffic import MIX, NO_REPLY, OK, OVER_BUDGET, PAID, Exchange
from bff.billing.controls import POLL_SECONDS
from bff.store.base import EVERYONE

MAX_RECOVERY_SECONDS = 15
MAX_GROWTH_PERCENT = 5
EARLY, LATE = (0.4, 0.5), (0.9, 1.0)  # shares of the run; by the first, the new worker is warm
FLUSHES = (scenario.FLUSHED, scenario.FLUSHED_WHEN_SPENT)
UNAVAILABLE, REPLY_LOST = "503 store_unavailable", "409 already_charged"
# For each event: the requests that may fail after it, and how.
EXCUSED = {
    scenario.WORKER_KILLED: (MIX, {NO_REPLY, REPLY_LOST}),
    scenario.PLANNED_FAILOVER: (PAID, {UNAVAILABLE, REPLY_LOST}),
    scenario.PRIMARY_KILLED: (PAID, {UNAVAILABLE, REPLY_LOST}),
    scenario.RESTARTED: (PAID, {UNAVAILABLE, REPLY_LOST}),
    scenario.RESTARTED_AGAIN: (PAID, {UNAVAILABLE, REPLY_LOST}),
}


class Check(NamedTuple):
    claim: str
    found: str
    passed: bool


class Outage(NamedTuple):
    began: float
    ended: float
    kinds: Collection[str]
    outcomes: Collection[str]

    def excuses(self, exchange: Exchange) -> bool:
        return (
            exchange.kind in self.kinds
            and exchange.outcome in self.outcomes
            and exchange.ended_at >= self.began
            and exchange.sent_at <= self.ended
        )


def check_all(record: Record, deployment: Deployment) -> list[Check]:
    gateways = range(len(deployment.gateways))
    outages = {event: _outage(record, event, gateways) for event in EXCUSED}
    return [
        _no_faults(record, deployment),
        _right_answers(record, outages.values()),
        *_charged_first(record, deployment),
        _billed_once(record, deployment),
        *_within_the_cap(record, deployment),
        *(_recovery(event, outage) for event, outage in outages.items()),
        *(_level_memory(record, gateway) for gateway in gateways),
    ]


def median_megabytes(record: Record, gateway: int, start: float, end: float) -> float:
    sizes = [sizes[gateway] for share, sizes in record.memory if start <= share < end]
    return median(sizes) if sizes else math.nan


def _outage(record: Record, event: str, gateways: range) -> Outage:
    """Until every gateway has done the work again, for a request sent after the last refusal."""
    (kinds, outcomes), moment = EXCUSED[event], record.moments[event]
    later = [e for e in record.exchanges if e.kind in kinds and e.sent_at > moment.after]
    next_events = (each.before for each in record.moments.values() if each.before > moment.after)
    soon = min(moment.after + MAX_RECOVERY_SECONDS, *next_events) - 1
    failures = (e.sent_at for e in later if e.outcome in outcomes and e.sent_at < soon)
    last_failure = max(failures, default=moment.after)
    successes = [e for e in later if e.outcome == OK and e.sent_at > last_failure]
    ended = max(
        min((e.ended_at for e in successes if e.gateway == gateway), default=math.inf)
        for gateway in gateways
    )
    return Outage(moment.before, ended, kinds, outcomes)


def _no_faults(record: Record, deployment: Deployment) -> Check:
    errors = sum(exchange.outcome.startswith("500") for exchange in record.exchanges)
    faults = sum(count_events(gateway, "fault") for gateway in deployment.gateways)
    found = f"{errors} in {len(record.exchanges):,} requests; {faults} logged"
    return Check("No 500, and no fault in the logs", found, not (errors or faults))


def _right_answers(record: Record, outages: Collection[Outage]) -> Check:
    wrong = Counter(
        f"{exchange.kind}: {exchange.outcome}"
        for exchange in record.exchanges
        if not exchange.is_expected and not any(outage.excuses(exchange) for outage in outages)
    )
    found = "; ".join(f"{count} of {what}" for what, count in wrong.most_common())
    return Check("Only the outages cause wrong answers", found or "no others", not wrong)


def _charged_first(record: Record, deployment: Deployment) -> Iterator[Check]:
    api, unbilled = deployment.api, record.unbilled_before_flush
    yield Check(
        "Until the flush, each call was in the ledger when it arrived",
        f"{api.checked_calls - api.unproven_calls:,} of {api.checked_calls:,}",
        api.checked_calls > 0 and not api.unproven_calls,
    )
    short = sum(credits < 0 for credits in unbilled.values())
    yield Check(
        "No failover or restart lost a charge",
        f"{short} of {len(unbilled)} accounts short; {unbilled[EVERYONE]} credits over-counted",
        not short,
    )
    lost = sum(count_events(gateway, "refund_lost") for gateway in deployment.gateways)
    yield Check("Refunds that a worker gave up on", str(lost), not lost)


def _billed_once(record: Record, deployment: Deployment) -> Check:
    """A flush forgets the keys, so a call that was billed before it may be made once more."""
    flushes = [record.moments[event] for event in FLUSHES]
    repeated = [times for times in deployment.api.bills.values() if len(times) > 1]
    across_a_flush = sum(
        len(times) == 2
        and any(times[0] < after + 1 and before < times[1] for before, after in flushes)
        for times in repeated
    )
    others = len(repeated) - across_a_flush
    found = f"{others} of {len(deployment.api.bills):,}; {across_a_flush} sent again across a flush"
    return Check("Calls billed twice", found, not others)


def _within_the_cap(record: Record, deployment: Deployment) -> Iterator[Check]:
    billed, cap = deployment.api.billed[EVERYONE], deployment.cap
    noticed = sum(count_events(gateway, "ledger_lost") for gateway in deployment.gateways)
    yield Check("Each flush is noticed", f"{noticed} log lines", noticed >= len(FLUSHES))
    last = [e for e in record.exchanges if e.sent_at > record.moments[FLUSHES[-1]].after]
    was_reached = {e.outcome for e in last if e.kind in PAID} & {OK, OVER_BUDGET} == {OVER_BUDGET}
    # A recovery may forget what is spent before the worker with the best view looks again.
    flushes = [record.moments[event] for event in FLUSHES]
    forgettable = sum(
        credits
        for at, credits in deployment.api.credits_by_time
        if any(before < at < after + POLL_SECONDS for before, after in flushes)
    )
    yield Check(
        "Credits billed past the cap are within the recovery's bound",
        f"{max(0, billed - cap)}, of a possible {forgettable}: {billed:,} of {cap:,}",
        was_reached and billed <= cap + forgettable,
    )


def _recovery(event: str, outage: Outage) -> Check:
    seconds = outage.ended - outage.began
    found = f"{seconds:.1f} s" if math.isfinite(seconds) else "never"
    claim = f"{event}, and all works within {MAX_RECOVERY_SECONDS} s"
    return Check(claim, found, seconds <= MAX_RECOVERY_SECONDS)


def _level_memory(record: Record, gateway: int) -> Check:
    early, late = (median_megabytes(record, gateway, *span) for span in (EARLY, LATE))
    return Check(
        f"Gateway {gateway + 1}'s worker grows by at most {MAX_GROWTH_PERCENT}%",
        f"{early:.1f} MB, then {late:.1f} MB",
        0 < late <= early * (1 + MAX_GROWTH_PERCENT / 100),
    )
