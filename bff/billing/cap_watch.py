"""Notices when the spend cap is nearly, or wholly, used up."""

import logging
from collections.abc import Callable

from bff.billing.periods import Period
from bff.log import log_event
from bff.settings.limits import Budget
from bff.settings.money import Money

WARN_AT_PERCENT = 80


class CapWatch:
    """Logs and alerts at 80% and at 100% of the cap."""

    def __init__(
        self, cap: Budget, money: Money, *, alert: Callable[[Period, int, int, str], None]
    ) -> None:
        self._cap = cap
        self._money = money
        self._alert = alert
        self._logged: dict[tuple[str, int], str] = {}  # by unit and percent, the last period

    def see(self, period: Period, before: int, credits: int, *, accepted: bool) -> None:
        """Note a charge that was made, or that only the cap refused, and the total before it."""
        cap = self._cap.get(period.unit)
        if cap is None:
            return
        spent = before + credits if accepted else before
        if cap and spent * 100 >= cap * WARN_AT_PERCENT:
            # Only the charge that crosses the line logs it, so the workers write one line in all.
            is_news = before * 100 < cap * WARN_AT_PERCENT
            self._report(period, WARN_AT_PERCENT, "is spent", spent, cap, is_news=is_news)
        # The total can stop short of the cap, so a refusal also counts as reaching it.
        if spent >= cap if accepted else credits <= cap < before + credits:
            self._report(period, 100, "is reached: calls are refused", spent, cap, is_news=True)

    def _report(
        self, period: Period, percent: int, state: str, spent: int, cap: int, *, is_news: bool
    ) -> None:
        message = f"{percent}% of BFF_SPEND_CAP for the {period.unit} {state}."
        if is_news and self._logged.get((period.unit, percent)) != period.name:
            self._logged[period.unit, percent] = period.name
            figures = {"period": period.name, "spent": spent, "cap": cap}
            log_event(logging.WARNING, "spend_cap", percent=percent, message=message, **figures)
        share = f"{self._money.short(spent)} of {self._money.show(cap)}"
        self._alert(period, cap, percent, f"{message} That is {share}.")
