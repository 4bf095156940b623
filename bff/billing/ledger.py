"""Budgets and the spend cap."""

import math
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import NamedTuple

from bff.billing.cap_watch import CapWatch
from bff.billing.periods import DAY_SECONDS, Period, current_periods
from bff.caller import Caller
from bff.errors import Refusal, StoreError
from bff.settings.limits import Budget, Budgets
from bff.store.base import LedgerLine, Store

EVERYONE = "all"
ALL_GUESTS = "guests"
# These keep any caller's id apart from the other accounts' names.
CALLER_PREFIX = "caller:"
ADDRESS_PREFIX = "address:"
API_PREFIX = "api:"
REFUNDS_PREFIX = "refunds:"  # counts refunds, where every other account counts credits


class Headroom(NamedTuple):
    period: Period
    spent: int
    cap: int


class _Account(NamedTuple):
    name: str
    budget: Budget
    described: str
    is_shared: bool = False


class Ledger:
    """Charges before the call, in one atomic step, so that a crash can only over-count.

    `granted` gives the credits that the operator has added to a caller's budgets for today.
    """

    def __init__(
        self,
        store: Store,
        budgets: Budgets,
        *,
        keep_days: int,
        granted: Callable[[str], int] = lambda caller_id: 0,
        watch: CapWatch | None = None,
    ) -> None:
        self._store = store
        self._budgets = budgets
        self._keep_seconds = keep_days * DAY_SECONDS
        self._granted = granted
        self._watch = watch

    def charge(
        self, caller: Caller, address: str | None, credits: int, *, api: str
    ) -> Sequence[LedgerLine]:
        """Charge every budget that covers the caller, or raise a 429 and charge none."""
        accounts = self._own_accounts(caller, address)
        if caller.is_guest:
            accounts += [_Account(ALL_GUESTS, self._budgets.all_guests, "The guests' budget", True)]
        accounts += [
            _Account(API_PREFIX + api, {}, "", True),
            _Account(EVERYONE, self._budgets.cap, "The shop's budget", True),
        ]
        # Days and months are both always counted, so a budget added later starts out right.
        periods = current_periods()
        entries = [(account, period) for account in accounts for period in periods]
        lines = [self._line(account, period) for account, period in entries]

        if not credits:  # a free call fits any budget, even one that is overspent
            lines = [line._replace(ceiling=None) for line in lines]
        accepted, totals = self._store.charge(lines, credits)
        exceeded = [
            (account, period)
            for (account, period), total in zip(entries, totals, strict=True)
            if total + credits > account.budget.get(period.unit, math.inf)
        ]
        # A caller who asks for more than its own budget holds says nothing about the cap.
        if self._watch and all(account.name == EVERYONE for account, _ in exceeded):
            for period, before in zip(periods, totals[-len(periods) :], strict=True):
                self._watch.see(period, before, credits, accepted=accepted)
        if not accepted:
            raise _over_budget(*max(exceeded, key=lambda entry: entry[1].ends), credits)
        return lines

    def amend(self, lines: Sequence[LedgerLine], credits: int) -> None:
        """Add to a charge, past any ceiling, or with a negative number take from it."""
        if credits > 0:
            self._store.charge([line._replace(ceiling=None) for line in lines], credits)
        elif credits < 0:
            self._store.refund(lines, -credits)

    def check(self) -> None:
        """See the shop's totals, and put them back if they are lost, though no one is spending."""
        shop = [_Account(name, {}, "", is_shared=True) for name in (EVERYONE, ALL_GUESTS)]
        with suppress(StoreError):  # the breaker has logged it
            self._store.check_ledger([self._line(a, p) for a in shop for p in current_periods()])

    def take_refund(self, caller: Caller) -> bool:
        """Use up one of the caller's refunds for today, if it has one left."""
        allowance = _Account(REFUNDS_PREFIX + caller.id, {"day": self._budgets.refunds_a_day}, "")
        return self._store.charge([self._line(allowance, current_periods()[0])], 1).accepted

    def credits_left(self, caller: Caller, address: str | None) -> int:
        """What the caller's own budgets still allow. The shop's figures stay private."""
        return min(
            max(0, account.budget[period.unit] - self._store.spent(period.name, account.name))
            for account in self._own_accounts(caller, address)
            for period in current_periods()
            if period.unit in account.budget
        )

    def headroom(self) -> list[Headroom]:
        return [
            Headroom(period, self._store.spent(period.name, EVERYONE), cap)
            for period in current_periods()
            if (cap := self._budgets.cap.get(period.unit)) is not None
        ]

    def _own_accounts(self, caller: Caller, address: str | None) -> list[_Account]:
        budgets, granted = self._budgets.by_tier, self._granted(caller.id)
        own = [(CALLER_PREFIX + caller.id, budgets.of(caller.tier), "Your budget")]
        if address is not None:
            own.append((ADDRESS_PREFIX + address, budgets.address, "Your network's guest budget"))
        return [
            _Account(name, {unit: most + granted for unit, most in budget.items()}, described)
            for name, budget, described in own
        ]

    def _line(self, account: _Account, period: Period) -> LedgerLine:
        ceiling, keep_until = account.budget.get(period.unit), period.ends + self._keep_seconds
        return LedgerLine(period.name, account.name, ceiling, keep_until, account.is_shared)


def _over_budget(account: _Account, period: Period, credits: int) -> Refusal:
    resets = "at midnight UTC" if period.unit == "day" else "on the first of the month, UTC"
    return Refusal(
        429,
        "budget_exceeded",
        f"{account.described} for the {period.unit} does not cover this call, which costs "
        f"{credits}. It resets {resets}.",
        retry_after=max(1, math.ceil(period.ends - time.time())),
        cause=f"{account.name}: {account.budget[period.unit]}/{period.unit}",
    )
