"""Notices a ledger that has been emptied, replaced or rolled back, and puts the totals back.

Beside each of the shop's totals, a store keeps every worker's share of it: what that worker has
charged, and what it has refunded. Both only grow, so a share that has shrunk proves a loss,
whatever refunds do to the total. Any number of workers can put the same share back, in any order:
the store keeps the larger figures, and moves the total by the difference.
"""

import logging
import os
import threading
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Literal, NamedTuple

from bff.errors import StoreError
from bff.lifecycle import Lifecycle
from bff.log import log_event
from bff.settings.store import Location
from bff.store.base import Charge, LedgerLine
from bff.store.batcher import Batcher
from bff.store.breaker import Alert

Action = Literal["charge", "refund", "check"]

UNKNOWN_WRITER = "-"  # has the share of the first release's workers, which keep none
MAX_PERIODS = 8
MAX_MENDS = 3


class Share(NamedTuple):
    period: str
    account: str
    writer: str
    charged: int
    refunded: int
    stamp: int  # grows with each change to the period's shares


class Entry(NamedTuple):
    """One request's charge or refund."""

    lines: Sequence[LedgerLine]
    credits: int


class Posting(NamedTuple):
    """What one trip to the ledger found. If any period is `lost`, it changed nothing."""

    lost: Sequence[str] = ()
    charges: Sequence[Charge] = ()  # one for each entry
    updates: Sequence[Share] = ()
    was_refilled: bool = False  # a total had gone, and the store rebuilt it from its own shares


@dataclass
class _Seen:
    latest: Share  # while the store has this one, it has all that came before
    shares: dict[tuple[str, str], Share] = field(default_factory=dict)


class RecoveringLedger(ABC):
    def __init__(self, location: Location, alert: Alert, lifecycle: Lifecycle) -> None:
        self._location = location
        self._alert = alert
        self._name_writer()
        lifecycle.in_child(self._name_writer)
        self._seen: dict[str, _Seen] = {}
        self._seeing = threading.Lock()
        self._reported: Mapping[str, Share] = {}
        self._charges = Batcher(partial(self._post_and_mend, "charge"))
        self._refunds = Batcher(partial(self._post_and_mend, "refund"))

    def charge(self, lines: Sequence[LedgerLine], credits: int) -> Charge:
        return self._charges.submit(Entry(lines, credits))

    def refund(self, lines: Sequence[LedgerLine], credits: int) -> None:
        self._refunds.submit(Entry(lines, credits))

    def check_ledger(self, lines: Sequence[LedgerLine]) -> None:
        self._post_and_mend("check", [Entry(lines, 0)])

    @abstractmethod
    def _post(
        self, action: Action, entries: Sequence[Entry], latest: Mapping[str, Share]
    ) -> Posting:
        """Atomically: see that `latest` stands, act on each entry in turn, give newer shares."""

    @abstractmethod
    def _restore(self, period: str, shares: Sequence[Share], keep_until: int) -> None:
        """Atomically raise the stored shares to these, and move the totals with them."""

    def _name_writer(self) -> None:
        self._writer = os.urandom(8).hex()

    def _post_and_mend(self, action: Action, entries: Sequence[Entry]) -> Sequence[Charge]:
        lines = lines_of(entries)
        keep_until = {line.period: line.keep_until for line in lines if line.is_shared}
        for _ in range(MAX_MENDS):
            with self._seeing:
                latest = {p: self._seen[p].latest for p in keep_until if p in self._seen}
            posting = self._post(action, entries, latest)
            if posting.was_refilled or (posting.lost and latest != self._reported):
                self._reported = latest
                self._report()
            if not posting.lost:
                self._note(posting.updates)
                return posting.charges
            for period in posting.lost:
                self._mend(period, keep_until[period])
        raise StoreError(f"The ledger, in {self._location}, is lost as fast as it is put back")

    def _note(self, updates: Sequence[Share]) -> None:
        with self._seeing:
            for share in updates:
                seen = self._seen[share.period] = self._seen.pop(share.period, _Seen(share))
                known = seen.shares.get((share.account, share.writer), share)
                seen.shares[share.account, share.writer] = share._replace(
                    charged=max(share.charged, known.charged),
                    refunded=max(share.refunded, known.refunded),
                )
                if share.stamp >= seen.latest.stamp:
                    seen.latest = share
            while len(self._seen) > MAX_PERIODS:
                del self._seen[next(iter(self._seen))]

    def _mend(self, period: str, keep_until: int) -> None:
        with self._seeing:
            if (seen := self._seen.get(period)) is None:
                return
            shares = list(seen.shares.values())
        self._restore(period, shares, keep_until)
        with self._seeing:
            seen.latest = seen.latest._replace(stamp=0)  # read all again: the clock may differ
            self._reported = {}

    def _report(self) -> None:
        message = (
            f"The ledger, in {self._location}, was emptied, replaced or rolled back. The shop's "
            "totals are being put back as they were last seen. Callers' own budgets are not."
        )
        log_event(logging.ERROR, "ledger_lost", store=str(self._location), message=message)
        self._alert("ledger_lost", message)


def lines_of(entries: Sequence[Entry]) -> list[LedgerLine]:
    """One for each account and period that they touch."""
    return list({line[:2]: line for entry in entries for line in entry.lines}.values())
