"""Amounts, written as credits or as money, and the rate that converts one to the other."""

import math
import re
from decimal import Decimal
from typing import NamedTuple

DEFAULT_CREDIT_VALUE = Decimal("0.0001")
MAX_CREDITS = 10**9  # in one price

_SYMBOLS = {"$": "USD", "€": "EUR", "£": "GBP"}
_NUMBER = r"[0-9]{1,12}(?:\.[0-9]{1,12})?|\.[0-9]{1,12}"
_AMOUNT = re.compile(
    rf"(?:(?P<before>[$€£]|[A-Za-z]{{3}})\s*)?(?P<number>{_NUMBER})\s*(?P<after>[$€£]|[A-Za-z]{{3}})?"
)
_NOT_CURRENCIES = {"DAY", "PER", "MIN", "MAX", "SEC"}


class Amount(NamedTuple):
    """A number of credits or, with a currency, a sum of money."""

    number: Decimal
    currency: str | None = None


class BareAmountError(ValueError):
    """A number of credits where the shop counts in money, so it may have been meant as money."""


def parse_amount(value: object) -> Amount:
    """Read `40`, `"40"`, `"$0.15"` or `"0.15 USD"`. Raises `ValueError`."""
    if type(value) is int or (isinstance(value, Decimal) and value.is_finite()):
        if value >= 0:
            return Amount(Decimal(value))
    elif isinstance(value, str) and (match := _AMOUNT.fullmatch(value.strip())):
        marks = filter(None, (match["before"], match["after"]))
        currencies = {_SYMBOLS.get(mark, mark.upper()) for mark in marks}
        if len(currencies) < 2 and not currencies & _NOT_CURRENCIES:
            return Amount(Decimal(match["number"]), next(iter(currencies), None))
    raise ValueError("must be credits, such as 40, or money, such as 0.15 USD")


class Money:
    """One shop's currency and the value of its credit.

    Every amount in the settings is converted through `credits`, which remembers how it was
    written. Once all are read, `problems` says whether they agree with each other.
    """

    def __init__(self, credit_value: Amount | None = None) -> None:
        self.has_credit_value = credit_value is not None  # BFF_CREDIT_VALUE is set
        self.credit_value = credit_value.number if credit_value else DEFAULT_CREDIT_VALUE
        self._currencies: dict[str, str] = {}  # each, with the first setting that uses it
        self._bare: dict[str, None] = {}
        if credit_value and credit_value.currency:
            self._currencies[credit_value.currency] = "BFF_CREDIT_VALUE"

    @property
    def currency(self) -> str | None:
        """The shop's currency, or None if it counts only in credits."""
        return next(iter(self._currencies), None)

    @property
    def refuses_bare_amounts(self) -> bool:
        return self.currency is not None and not self.has_credit_value

    def credits(self, amount: Amount, name: str) -> Decimal:
        """A setting's amount in credits, not rounded. `name` is what a message calls it."""
        if amount.currency:
            self._currencies.setdefault(amount.currency, name)
            return amount.number / self.credit_value
        if amount.number:
            self._bare[name] = None
        return amount.number

    def price(self, value: object, name: str) -> int:
        """A setting's price for one call, in whole credits. Money rounds up."""
        amount = parse_amount(value)
        return _whole(amount, self.credits(amount, name))

    def price_at_run_time(self, value: object) -> int:
        """A price from the host's code or from an API's reply, in whole credits.

        Raises `ValueError`, or `BareAmountError`. Text must be money: "2" is likely a caller's.
        """
        amount = parse_price(value)
        if amount.currency is None:
            if amount.number and self.refuses_bare_amounts:
                raise BareAmountError(
                    f"This shop counts in {self.currency}, so write money, as in "
                    f'"0.02 {self.currency}", or set BFF_CREDIT_VALUE to allow credits.'
                )
            return int(amount.number)
        if amount.currency != self.currency:
            counts_in = self.currency or "credits"
            raise ValueError(
                f"This shop counts in {counts_in}, not in {amount.currency}. "
                f"Write BFF_SPEND_CAP or BFF_CREDIT_VALUE in {amount.currency} to change that."
            )
        return _whole(amount, amount.number / self.credit_value)

    def problems(self) -> list[str]:
        if len(self._currencies) > 1:
            uses = ", and ".join(f"{name} is in {code}" for code, name in self._currencies.items())
            return [f"A shop has one currency, but {uses}."]
        if self.has_credit_value and not self.currency:
            return ["BFF_CREDIT_VALUE must name its currency, as in 0.01 USD."]
        if self.currency and self.refuses_bare_amounts and self._bare:
            return [
                f"{self._currencies[self.currency]} is in {self.currency}, but these are in "
                f"credits: {', '.join(self._bare)}. Write them in {self.currency} too, or set "
                f"BFF_CREDIT_VALUE to what one credit is worth, as in 0.01 {self.currency}."
            ]
        return []

    def figure(self, credits: int) -> str:
        """The exact sum that credits are worth, such as 0.0151, with no currency."""
        places = max(2, -int(self.credit_value.normalize().as_tuple().exponent))
        return f"{credits * self.credit_value:.{places}f}"

    def show(self, credits: int) -> str:
        """An amount for a person to read: "$0.0151", "2.50 EUR" or "151 credits"."""
        if self.currency is None:
            return f"{credits:,} credit{'' if credits == 1 else 's'}"
        whole, _, fraction = self.figure(credits).partition(".")
        text = f"{int(whole):,}.{fraction.rstrip('0').ljust(2, '0')}"
        return f"${text}" if self.currency == "USD" else f"{text} {self.currency}"

    def short(self, credits: int) -> str:
        """Like `show`, but credits are a bare number: "$2.50" or "250"."""
        return self.show(credits) if self.currency else f"{credits:,}"


def parse_price(value: object) -> Amount:
    """Read a price that code gave: whole credits as an `int`, or money as text."""
    if type(value) is int and 0 <= value <= MAX_CREDITS:
        return Amount(Decimal(value))
    try:
        if isinstance(value, str) and (amount := parse_amount(value)).currency:
            return amount
    except ValueError:
        pass
    raise ValueError(
        f'Credits must be a whole number from 0 to {MAX_CREDITS:,}, and money text such as "$0.15".'
    )


def _whole(amount: Amount, credits: Decimal) -> int:
    if amount.currency is None and credits != int(credits):
        raise ValueError("must be whole credits, or money such as 0.15 USD")
    if credits > MAX_CREDITS:
        raise ValueError(f"must be {MAX_CREDITS:,} credits at most")
    return math.ceil(credits)
