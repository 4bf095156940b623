"""What `bff doctor` says of each model's and route's price."""

from collections.abc import Iterator

from bff.body import MAX_PAID_BYTES, MIB
from bff.finding import Finding, ok, warning
from bff.settings.gateway import Settings
from bff.vendors.ai.provider import Provider

SHORT_BODY_BYTES = 1000


def check_prices(api: Provider, settings: Settings) -> Iterator[Finding]:
    """A budget that refuses a huge body is doing its job. One that refuses a short one is not."""
    covered = _most_for_one_call(api, settings)
    for name, price in api.prices.items():
        short = api.full_hold(price, SHORT_BODY_BYTES, 1)
        dearest = api.full_hold(price, MAX_PAID_BYTES, api.MAX_COUNT)
        text, extremes = f"[{api.name}] {name}: one call holds {short:,} credits", []
        if price.each is None:
            text += f", with a body of {SHORT_BODY_BYTES:,} bytes and all the output allowed"
            extremes.append(f"a body of {MAX_PAID_BYTES // MIB} MiB")
        if api.MAX_COUNT > 1:
            extremes.append(f"{api.MAX_COUNT} results")
        if extremes:
            text += f". The dearest, with {' and '.join(extremes)}, holds {dearest:,}"
        if short > covered:
            yield warning(
                f"{text}. No caller's budget covers even one: the largest allows {covered:,}.",
                "Raise BFF_BUDGET_USER or BFF_SPEND_CAP, or lower the price or max_output_tokens.",
            )
        elif dearest > covered:
            yield ok(f"{text}. Budgets refuse any that holds over {covered:,}.")
        else:
            yield ok(f"{text}.")


def _most_for_one_call(api: Provider, settings: Settings) -> int:
    budgets = settings.quota.budgets
    by_tier = budgets.by_tier
    guests = ["guest"] if settings.gate.guests == "challenge" else []
    tiers = api.tiers or {"user", *by_tier.others, *guests}

    def most_for(tier: str) -> int:
        shared = [by_tier.address, budgets.all_guests] if tier == "guest" else []
        return min(min(budget.values()) for budget in (by_tier.of(tier), budgets.cap, *shared))

    return max(map(most_for, tiers))
