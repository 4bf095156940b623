"""What `bff doctor` says of each table, and of its prices."""

import json
from collections.abc import Iterator
from dataclasses import asdict
from decimal import Decimal

from bff.billing.model_prices import MILLION, Price
from bff.body import MAX_PAID_BYTES, MIB
from bff.finding import Finding, ok, warning
from bff.settings.gateway import Settings
from bff.settings.limits import setting_suffix
from bff.vendors.ai.list_prices import in_dollars, list_price
from bff.vendors.ai.provider import Provider

SHORT_BODY_BYTES = 1000


def check_table(api: Provider, settings: Settings) -> Iterator[Finding]:
    for name, price in api.prices.items():
        if price.rates or price.each is not None:
            yield _check_hold(api, name, price, settings)
        if price.edit is not None:
            yield _check_hold(api, f"{name}, for an edit", Price(each=price.edit), settings)
        yield from _check_against_list_price(api, name, price)
    for tier in api.unknown_tiers:
        yield warning(
            f"No setting names the tier {json.dumps(tier)}, which [{api.name}] admits. "
            'Callers are in "user" or "guest" unless their sign-in gives another tier.',
            f"Correct `tiers` or, if it is right, set BFF_BUDGET_{setting_suffix(tier)}.",
        )
    yield from api.check()


def _check_hold(api: Provider, name: str, price: Price, settings: Settings) -> Finding:
    """Warn if no budget covers a short call. One that refuses a huge body is doing its job."""
    show, by_tier = settings.money.show, _most_for_one_call(api, settings)
    covered = max(by_tier.values())
    short = api.full_hold(price, SHORT_BODY_BYTES, 1)
    dearest = api.full_hold(price, MAX_PAID_BYTES, api.MAX_COUNT)
    text, extremes = f"[{api.name}] {name}: one call holds {show(short)}", []
    if price.rates:
        text += f", with a body of {SHORT_BODY_BYTES:,} bytes and all the output allowed"
        extremes.append(f"a body of {MAX_PAID_BYTES // MIB} MiB")
    if api.MAX_COUNT > 1:
        extremes.append(f"{api.MAX_COUNT} results")
    if extremes:
        text += f". The dearest, with {' and '.join(extremes)}, holds {show(dearest)}"
    if short > covered:
        return warning(
            f"{text}. No caller's budget covers even one: the largest allows {show(covered)}.",
            "Raise BFF_BUDGET_USER or BFF_SPEND_CAP, or lower the price or max_output_tokens.",
        )
    if dearest > covered:
        text += f". Budgets refuse any that holds over {show(covered)}"
    if short > by_tier.get("guest", short):
        text += f". No guest can make one, since a guest's budget is {show(by_tier['guest'])}"
    return ok(f"{text}.")


def _check_against_list_price(api: Provider, model: str, price: Price) -> Iterator[Finding]:
    if price.rates is None or api.money.currency != "USD":
        return
    ours = {key: Decimal(rate) / MILLION for key, rate in asdict(price.rates).items()}
    ours["each"] = Decimal(price.each or 0)
    listed = list_price(api.kind, model, api.base_url) or {}
    if price.rates.cache_write == price.rates.input and api.kind == "anthropic":
        listed.pop("cache_write", None)  # nothing is written to its cache unasked
    low = [key for key, dollars in listed.items() if ours[key] * api.money.credit_value < dollars]
    if low:
        written = ", ".join(f'{key} = "{in_dollars(listed[key])}"' for key in low)
        yield warning(
            f"[{api.name}] {model} is priced below the vendor's list price, as the genai-prices "
            "package has it, so the cap would not hold.",
            f"Check the vendor's price and, if the package is right, write {written}.",
        )


def _most_for_one_call(api: Provider, settings: Settings) -> dict[str, int]:
    """The largest hold that the budgets allow each tier that may call."""
    budgets = settings.quota.budgets
    by_tier = budgets.by_tier
    guests = ["guest"] if settings.gate.guests == "challenge" else []
    tiers = api.tiers or {"user", *by_tier.others, *guests}

    def most_for(tier: str) -> int:
        shared = [by_tier.address, budgets.all_guests] if tier == "guest" else []
        return min(min(budget.values()) for budget in (by_tier.of(tier), budgets.cap, *shared))

    return {tier: most_for(tier) for tier in tiers}
