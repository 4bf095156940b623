"""Settings for the rate limits, the budgets and the spend cap."""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Generic, TypeVar

from limits import RateLimitItem, parse_many

from bff.settings import Reader, Setting, parsers
from bff.settings.money import Money, parse_amount

Value = TypeVar("Value")


@dataclass(frozen=True)
class Tiered(Generic[Value]):
    """A limit or budget, with a value for each tier of caller."""

    user: Value
    guest: Value
    address: Value  # shared by the guests at one address
    others: Mapping[str, Value] = field(default_factory=dict)  # by their settings' suffix

    def of(self, tier: str) -> Value:
        if tier == "user":
            return self.user
        if tier == "guest":
            return self.guest
        return self.others.get(setting_suffix(tier), self.user)


def setting_suffix(tier: str) -> str:
    """Spell a tier as it appears in a setting's name."""
    return tier.upper().replace("-", "_").replace(" ", "_")


Rates = Sequence[RateLimitItem]
GUESTS_PER_ADDRESS = 5  # an address may do this many times what one guest may
MAX_AMOUNT = 10**12  # well within what Lua's floating-point numbers count exactly


def parse_rates(text: str) -> Rates:
    """Read limits such as "10/minute;100/hour", and return them shortest window first."""
    try:
        rates = parse_many(text)
    except ValueError:
        rates = []
    # The library would read "3,000/minute" or "5/0 minutes" as something else, or not at all.
    if not rates or len(rates) != len(re.split("[,;|]", text)) or re.search(r"(/|per)\s*0", text):
        raise ValueError("must look like 100/minute, with second, minute, hour, day or month")
    if any(rate.amount > MAX_AMOUNT or rate.get_expiry() > 10**9 for rate in rates):
        raise ValueError("is too large")
    return sorted(set(rates), key=lambda rate: (rate.get_expiry(), rate.amount))


def parse_megabyte_rates(text: str) -> Rates:
    """Read limits in megabytes, such as "500/day". The unit may be written, as in "500 MB/day"."""
    if re.search(r"(?i)\d\s*[kgt]i?b", text):
        raise ValueError("must be in megabytes, such as 500/day")
    return parse_rates(re.sub(r"(?i)(?<=\d)\s*mi?b", " ", text))


def for_each_caller(rates: Rates) -> Tiered[Rates]:
    """Give every tier the same limits, and an address a multiple of them."""
    by_address = [type(rate)(rate.amount * GUESTS_PER_ADDRESS, rate.multiples) for rate in rates]
    return Tiered(user=rates, guest=rates, address=by_address)


Budget = Mapping[str, int]  # credits by unit: "day", "month"
_BUDGET_PART = re.compile(r"(.+?)\s*(?:/|per)\s*(day|month)s?", re.IGNORECASE)


def parse_budget(text: str, *, money: Money, name: str) -> Budget:
    """Read "50/day;1000/month" or "5 USD/day". Money rounds down to whole credits."""
    budget: dict[str, int] = {}
    for part in re.split("[;,]", text):
        match = _BUDGET_PART.fullmatch(part.strip())
        try:
            if not match or match[2].lower() in budget:
                raise ValueError
            amount = parse_amount(match[1])
            if not amount.currency and not match[1].isdecimal():
                raise ValueError
        except ValueError:
            raise ValueError(
                "must be whole credits by day, month or both, such as 50/day;1000/month, "
                "or money, such as 5 USD/day"
            ) from None
        budget[match[2].lower()] = math.floor(money.credits(amount, name))
    if max(budget.values()) >= MAX_AMOUNT:
        raise ValueError("is too large")
    return budget


@dataclass(frozen=True)
class Budgets:
    """How many credits each caller, all guests and the whole shop may spend."""

    by_tier: Tiered[Budget]
    all_guests: Budget
    cap: Budget
    refunds_a_day: int


Parsed = TypeVar("Parsed")

# The budgets that are left unset under a cap in money. The defaults in credits have these shares.
THOUSANDTHS_OF_CAP = {
    "BFF_BUDGET_USER": 50,
    "BFF_BUDGET_GUEST": 5,
    "BFF_BUDGET_ADDRESS": 20,
    "BFF_BUDGET_ALL_GUESTS": 200,
}

SETTINGS = (
    Setting("BFF_LIMIT_SIGN_USER", "3000/minute", guard=True, tiered=True),
    Setting("BFF_LIMIT_SIGN_GUEST", "600/minute"),
    Setting("BFF_LIMIT_SIGN_ADDRESS", "3000/minute"),
    Setting("BFF_LIMIT_GRANT_USER", "30/minute", tiered=True),
    Setting("BFF_LIMIT_GRANT_GUEST", "10/minute"),
    Setting("BFF_LIMIT_GRANT_ADDRESS", "60/minute"),
    Setting("BFF_LIMIT_GENERATE_USER", "10/minute", tiered=True),
    Setting("BFF_LIMIT_GENERATE_GUEST", "3/minute"),
    Setting("BFF_LIMIT_GENERATE_ADDRESS", "10/minute"),
    Setting("BFF_LIMIT_UPLOAD_USER", "500/day", tiered=True, has_lookalikes=True),
    Setting("BFF_LIMIT_UPLOAD_GUEST", "100/day", has_lookalikes=True),
    Setting("BFF_LIMIT_UPLOAD_ADDRESS", "300/day", has_lookalikes=True),
    Setting("BFF_LIMIT_UPLOAD_ALL_GUESTS", "2000/day", has_lookalikes=True),
    Setting("BFF_UPLOAD_CAP", "10000/day", guard=True, has_lookalikes=True),
    Setting("BFF_LIMIT_CHALLENGE_ADDRESS", "20/minute"),
    Setting("BFF_BUDGET_USER", "50/day", guard=True, tiered=True),
    Setting("BFF_BUDGET_GUEST", "5/day"),
    Setting("BFF_BUDGET_ADDRESS", "20/day"),
    Setting("BFF_BUDGET_ALL_GUESTS", "200/day"),
    Setting("BFF_SPEND_CAP", "1000/day;20000/month", guard=True),
    Setting("BFF_CREDIT_VALUE"),
    Setting("BFF_REFUNDS_A_DAY", "50", guard=True),
    Setting("BFF_USAGE_DAYS", "90"),
)


@dataclass(frozen=True)
class QuotaSettings:
    """The shop's rate limits, upload limits and budgets."""

    rates: Mapping[str, Tiered[Rates]]  # by action: "sign", "grant", "generate", "upload"
    upload_all_guests: Rates  # in megabytes, as are the cap and the rates for "upload"
    upload_cap: Rates
    challenge_rates: Rates
    budgets: Budgets
    usage_days: int


def read_quota(read: Reader) -> QuotaSettings:
    rates = {
        action: _tiered(read, f"BFF_LIMIT_{action.upper()}", parse_rates)
        for action in ("sign", "grant", "generate")
    }
    return QuotaSettings(
        rates=rates | {"upload": _tiered(read, "BFF_LIMIT_UPLOAD", parse_megabyte_rates)},
        upload_all_guests=read.defaulted("BFF_LIMIT_UPLOAD_ALL_GUESTS", parse_megabyte_rates),
        upload_cap=read.defaulted("BFF_UPLOAD_CAP", parse_megabyte_rates),
        challenge_rates=read.defaulted("BFF_LIMIT_CHALLENGE_ADDRESS", parse_rates),
        budgets=_budgets(read),
        usage_days=read.defaulted("BFF_USAGE_DAYS", parsers.whole_number(1, 3660)),
    )


def _budgets(read: Reader) -> Budgets:
    def parser(name: str) -> Callable[[str], Budget]:
        return partial(parse_budget, money=read.money, name=name)

    name = "BFF_SPEND_CAP"
    cap = read.defaulted(name, parser(name if read.has(name) else f"the default {name}"))
    is_cap_money = read.optional(name, lambda text: not re.match(r"\s*\d+\s*(/|per)", text, re.I))

    def budget(name: str) -> Budget:
        if read.has(name):
            return read.optional(name, parser(name)) or {"day": 0}
        if is_cap_money:
            unit = "day" if "day" in cap else "month"
            return {unit: cap[unit] * THOUSANDTHS_OF_CAP[name] // 1000}
        return read.defaulted(name, partial(parse_budget, money=Money(), name=name))

    return Budgets(
        by_tier=Tiered(
            user=budget("BFF_BUDGET_USER"),
            guest=budget("BFF_BUDGET_GUEST"),
            address=budget("BFF_BUDGET_ADDRESS"),
            others=read.other_tiers("BFF_BUDGET", parser),
        ),
        all_guests=budget("BFF_BUDGET_ALL_GUESTS"),
        cap=cap,
        refunds_a_day=read.defaulted("BFF_REFUNDS_A_DAY", parsers.whole_number(0, 999_999_999)),
    )


def _tiered(read: Reader, family: str, parse: Callable[[str], Parsed]) -> Tiered[Parsed]:
    return Tiered(
        user=read.defaulted(f"{family}_USER", parse),
        guest=read.defaulted(f"{family}_GUEST", parse),
        address=read.defaulted(f"{family}_ADDRESS", parse),
        others=read.other_tiers(family, lambda name: parse),
    )
