"""Budgets and the spend cap: which accounts a call is charged to, and how much each allows."""

import math
import time
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple

from bff.billing.cap_watch import CapWatch
from bff.billing.periods import DAY_SECONDS, Period, current_periods, period_named
from bff.caller import Caller
from bff.errors import Refusal
from bff.settings.limits import Budget, Budgets
from bff.settings.money import Money
from bff.store.base import (
    ADDRESS_PREFIX,
    ALL_GUESTS,
    API_PREFIX,
    CALLER_PREFIX,
    EVERYONE,
    MODEL_PREFIX,
    REFUNDS_PREFIX,
    Charge,
    LedgerLine,
    Store,
)

_BUDGET_NAMES = {
    CALLER_PREFIX: "Your budget",
    ADDRESS_PREFIX: "Your network's guest budget",
    ALL_GUESTS: "The guests' budget",
    EVERYONE: "The shop's budget",
}


class Headroom(NamedTuple):
    """How much of the cap is spent in one period."""

    period: Period
    spent: int
    cap: int


class ExtraCredits(NamedTuple):
    """What the operator added to one caller's budgets on one day."""

    credits: int
    spent_before: int  # by that caller on that day, when the first of them was given


class Ledger:
    """The shop's accounts and their budgets.

    `extra_credits` gives what the operator has added for a caller's id, by the day's name.
    """

    def __init__(
        self,
        store: Store,
        budgets: Budgets,
        *,
        keep_days: int,
        money: Money | None = None,
        extra_credits: Callable[[str], Mapping[str, ExtraCredits]] = lambda caller_id: {},
        watch: CapWatch | None = None,
    ) -> None:
        self._store = store
        self._budgets = budgets
        self._keep_seconds = keep_days * DAY_SECONDS
        self._money = money or Money()
        self._extra_credits = extra_credits
        self._watch = watch
        self._spent_on_past_day = lru_cache(maxsize=1024)(store.spent)

    def lines(
        self, caller: Caller, address: str | None, *, api: str, model: str | None = None
    ) -> list[LedgerLine]:
        """Every total that one call adds to, with its ceiling."""
        accounts = self._own_budgets(caller, address)
        if caller.is_guest:
            accounts[ALL_GUESTS] = self._budgets.all_guests
        accounts[API_PREFIX + api] = {}
        if model:
            accounts[MODEL_PREFIX + model] = {}
        accounts[EVERYONE] = self._budgets.cap
        # Days and months are both always counted, so a budget added later starts out right.
        periods = current_periods()
        return [
            LedgerLine(period.name, account, budget.get(period.unit), self._expiry(period))
            for account, budget in accounts.items()
            for period in periods
        ]

    def refund_allowance(self, caller: Caller) -> LedgerLine:
        today, most = current_periods()[0], self._budgets.refunds_a_day
        return LedgerLine(today.name, REFUNDS_PREFIX + caller.id, most, self._expiry(today))

    def check_charge(
        self, lines: Sequence[LedgerLine], credits: int, charge: Charge, *, may_cost_less: bool
    ) -> None:
        """Tell the cap's watch of a hold, and raise a 429 if the store refused it."""
        totals = dict(zip(lines, charge.totals, strict=True))
        exceeded = [
            line
            for line in lines
            if line.ceiling is not None and totals[line] + credits > line.ceiling
        ]
        # A caller who asks for more than its own budget holds says nothing about the cap.
        if self._watch and all(line.account == EVERYONE for line in exceeded):
            for line in lines:
                if line.account == EVERYONE:
                    period = period_named(line.period)
                    self._watch.see(period, totals[line], credits, accepted=charge.accepted)
        if not charge.accepted:
            raise self._over_budget(exceeded, credits, may_cost_less=may_cost_less)

    def check_for_loss(self) -> None:
        """Read the shop's totals, and restore them if they are lost. Raises `StoreError`."""
        self._store.check_ledger({p.name: self._expiry(p) for p in current_periods()})

    def credits_left(self, caller: Caller, address: str | None) -> int:
        """What the caller's own budgets still allow. The shop's figures stay private."""
        return min(
            max(0, budget[period.unit] - self._store.spent(period.name, account))
            for account, budget in self._own_budgets(caller, address).items()
            for period in current_periods()
            if period.unit in budget
        )

    def headroom(self) -> list[Headroom]:
        return [
            Headroom(period, self._store.spent(period.name, EVERYONE), cap)
            for period in current_periods()
            if (cap := self._budgets.cap.get(period.unit)) is not None
        ]

    def _expiry(self, period: Period) -> int:
        return period.ends + self._keep_seconds

    def _own_budgets(self, caller: Caller, address: str | None) -> dict[str, Budget]:
        by_tier = self._budgets.by_tier
        budgets = {CALLER_PREFIX + caller.id: by_tier.of(caller.tier)}
        if address is not None:
            budgets[ADDRESS_PREFIX + address] = by_tier.address
        if not (extras := self._extra_credits(caller.id)):
            return budgets
        return {
            account: {unit: budget[unit] + self._extra(caller, extras, unit) for unit in budget}
            for account, budget in budgets.items()
        }

    def _extra(self, caller: Caller, extras: Mapping[str, ExtraCredits], unit: str) -> int:
        """Today's extra credits and, for a month, those of its earlier days that were used."""
        today, month = current_periods()
        total = extras[today.name].credits if today.name in extras else 0
        for day, (credits, spent_before) in extras.items():
            if unit == "month" and month.name < day < today.name:
                if self._expiry(period_named(day)) <= time.time():  # that day's total is gone
                    total += credits
                else:
                    spent = self._spent_on_past_day(day, CALLER_PREFIX + caller.id)
                    total += min(credits, max(0, spent - spent_before))
        return total

    def _over_budget(
        self, exceeded: Sequence[LedgerLine], credits: int, *, may_cost_less: bool
    ) -> Refusal:
        # Name the budget that keeps the caller waiting longest.
        too_small = [line for line in exceeded if credits > (line.ceiling or 0)]
        line = max(too_small or exceeded, key=lambda line: period_named(line.period).ends)
        period = period_named(line.period)
        budget = next(name for key, name in _BUDGET_NAMES.items() if line.account.startswith(key))
        cost = f"{'could cost up to' if may_cost_less else 'costs'} {self._money.show(credits)}"
        if too_small:
            advice, retry_after = "That is more than all of it, so waiting will not help.", None
        else:
            resets = "at midnight UTC" if period.unit == "day" else "on the first of the month, UTC"
            advice, retry_after = (
                f"It resets {resets}.",
                max(1, math.ceil(period.ends - time.time())),
            )
        return Refusal(
            429,
            "budget_exceeded",
            f"{budget} for the {period.unit} does not cover this call, which {cost}. {advice}",
            retry_after=retry_after,
            cause=f"{line.account}: {line.ceiling}/{period.unit}",
        )
