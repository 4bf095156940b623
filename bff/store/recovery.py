"""Notices a ledger that was emptied, replaced or rolled back, and restores the shop's totals.

A worker remembers the shop's totals as it last saw them, and sends that view with every write.
Beside the totals, each period has two numbers that show a loss whatever refunds have done:

- its epoch, a random number that is chosen when the period is first written, or is restored;
- its turnover, the sum of all the credits ever charged or given back in it, which only grows.

If the epoch has changed or the turnover has fallen, the store raises each total to the worker's.
Taking the larger of two figures can be repeated by any number of workers, in any order, and never
counts a charge twice. Its price is that spend between a loss and the restore may be forgotten.
"""

import logging
import secrets
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from itertools import islice
from typing import NamedTuple

from bff.log import log_event
from bff.settings.store import Location
from bff.store.base import EVERYONE, Charge, Entry
from bff.store.batcher import Batcher
from bff.store.breaker import Alert

# These are stored among a period's accounts, so that they can only be lost together with them.
EPOCH, TURNOVER, RESTORED, RANKED_AT = "~epoch", "~turnover", "~restored", "~ranked"
MARKS = frozenset({EPOCH, TURNOVER, RESTORED, RANKED_AT})

MAX_PERIODS = 8


class View(NamedTuple):
    """One period as a worker last saw it. `totals` has the shop's accounts, and no caller's."""

    epoch: int = 0  # 0 until the period is written
    turnover: int = 0
    totals: Mapping[str, int] = {}


class PeriodState(NamedTuple):
    """What a write tells the store about one period."""

    name: str
    keep_until: int
    seen: View
    new_epoch: int  # for the store to use if it needs one


class Posting(NamedTuple):
    """The result of one trip to the ledger."""

    charges: Sequence[Charge]  # one for each entry
    views: Mapping[str, View]  # by period, after the entries
    found_loss: bool


class _Request(NamedTuple):
    entries: Sequence[Entry]
    periods: Mapping[str, int]  # each with its expiry


class RecoveringLedger(ABC):
    """Base class for a store's ledger. It batches writes, and keeps this worker's views."""

    def __init__(self, location: Location, alert: Alert) -> None:
        self._location = location
        self._alert = alert
        self._views: dict[str, View] = {}
        self._requests = Batcher(self._send)  # one trip at a time, so a view is never out of order

    def post(self, entries: Sequence[Entry]) -> Sequence[Charge]:
        lines = [line for entry in entries for line in (*entry.lines, entry.allowance) if line]
        periods = {line.period: line.keep_until for line in lines}
        return self._requests.submit(_Request(entries, periods))

    def check_ledger(self, periods: Mapping[str, int]) -> None:
        # Hosted Redis bills each command, so an unchanged period costs one plain read.
        for period in periods:
            epoch, turnover, totals = self._views.get(period, View())
            stored = self._read(period, (EPOCH, TURNOVER, EVERYONE))
            if stored != [epoch, turnover, totals.get(EVERYONE, 0)]:
                self._requests.submit(_Request((), periods))
                return

    @abstractmethod
    def _read(self, period: str, accounts: Sequence[str]) -> list[int]:
        """The totals of these accounts, in one command."""

    @abstractmethod
    def _post(self, periods: Sequence[PeriodState], entries: Sequence[Entry]) -> Posting:
        """Restore any period that is behind its view, then apply the entries. Atomic."""

    def _send(self, requests: list[_Request]) -> list[Sequence[Charge]]:
        expiries = {name: end for request in requests for name, end in request.periods.items()}
        new_epoch = secrets.randbits(48) + 1
        posting = self._post(
            [
                PeriodState(name, keep_until, self._views.get(name, View()), new_epoch)
                for name, keep_until in expiries.items()
            ],
            [entry for request in requests for entry in request.entries],
        )
        for period, view in posting.views.items():
            self._views.pop(period, None)  # keeps them in the order of their last use
            self._views[period] = view
        while len(self._views) > MAX_PERIODS:
            del self._views[next(iter(self._views))]
        if posting.found_loss:
            self._report_loss()
        charges = iter(posting.charges)
        return [list(islice(charges, len(request.entries))) for request in requests]

    def _report_loss(self) -> None:
        message = (
            f"The ledger, in {self._location}, was emptied, replaced or rolled back. The shop's "
            "totals have been restored as they were last seen. Callers' own budgets have not."
        )
        log_event(logging.ERROR, "ledger_lost", store=str(self._location), message=message)
        self._alert("ledger_lost", message)
