"""Amounts as the operator reads and writes them: money if the shop has a currency, or credits."""

import math
from collections.abc import Mapping
from contextlib import suppress
from decimal import Decimal

from bff.admin.reports.text import abbreviated
from bff.billing.ledger import Headroom
from bff.errors import GatewayError
from bff.settings.money import Amount, Money, parse_amount

MAX_CREDITS = 999_999_999


class Amounts:
    """Formats credits for reports. Money is never rounded, so that all reports add up."""

    def __init__(self, money: Money) -> None:
        self._money = money
        self.currency = money.currency
        self.heading = "Spent" if money.currency else "Credits"

    def with_unit(self, credits: int) -> str:
        """Such as "$2.50" or "250 credits"."""
        return self._money.show(credits)

    def short(self, credits: int) -> str:
        """Such as "$2.50" or "250"."""
        return self._money.short(credits)

    def in_column(self, credits: int) -> str:
        """Such as "$2.5000" or "250". Money keeps every decimal place, so that figures line up."""
        if not self.currency:
            return f"{credits:,}"
        figure = f"{Decimal(self._money.figure(credits)):,f}"
        return f"${figure}" if self.currency == "USD" else f"{figure} {self.currency}"

    def on_axis(self, credits: int) -> str:
        return self._money.show(credits) if self.currency else abbreviated(credits)

    def csv_headings(self, *names: str) -> list[str]:
        """The columns that a CSV file gains in a shop that counts in money."""
        return [*names, "currency"] if self.currency else []

    def csv_cells(self, *credits: int) -> list[object]:
        if not self.currency:
            return []
        return [*(Decimal(self._money.figure(amount)) for amount in credits), self.currency]

    def json_fields(self, **credits: int) -> Mapping[str, object]:
        """The `money` field that a JSON object gains, shaped like that of GET /api/usage."""
        if not self.currency:
            return {}
        figures = {name: self._money.figure(amount) for name, amount in credits.items()}
        return {"money": {"currency": self.currency, **figures}}

    def cap_as_json(self, headroom: Headroom) -> Mapping[str, object]:
        period, spent, cap = headroom
        credits = {"cap": cap, "spent": spent, "left": max(0, cap - spent)}
        return {"period": period.name, **credits, **self.json_fields(**credits)}

    def cap_as_text(self, headroom: Headroom) -> str:
        period, spent, cap = headroom
        return (
            f"Spend cap for {period.name}: {self.short(spent)} of {self.short(cap)} spent, "
            f"{self.short(max(0, cap - spent))} left"
        )

    def parse_extra_budget(self, written: int | str) -> int:
        """Convert what `bff credit` was given to credits. It is a budget, so money rounds down."""
        money, amount = self._money, _parsed(written)
        if amount and amount.currency:
            if amount.currency != self.currency:
                counts_in = self.currency or "credits"
                raise GatewayError(f"This shop counts in {counts_in}, not in {amount.currency}.")
            credits = math.floor(amount.number / money.credit_value)
            if not 0 < credits <= MAX_CREDITS:
                raise GatewayError(f"Give from {money.show(1)} to {money.show(MAX_CREDITS)}.")
            return credits
        if money.refuses_bare_amounts:
            # No example repeats the number: a shell turns an unquoted $15 into 5.
            raise GatewayError(
                f"This shop counts in {self.currency}, so write the amount with its currency, "
                f"as in 0.50 {self.currency}. In a shell, a $ sign needs single quotes."
            )
        if amount is None or not 0 < amount.number <= MAX_CREDITS or amount.number % 1:
            or_money = f", or money such as 0.50 {self.currency}" if self.currency else ""
            raise GatewayError(
                f"Give a whole number of credits, from 1 to {MAX_CREDITS:,}{or_money}."
            )
        return int(amount.number)


def _parsed(written: int | str) -> Amount | None:
    with suppress(ValueError):
        return parse_amount(written)
    with suppress(ValueError):  # such as 1_000
        if isinstance(written, str) and abs(number := int(written)) <= MAX_CREDITS:
            return Amount(Decimal(number))
    return None
