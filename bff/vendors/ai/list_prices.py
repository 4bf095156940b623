"""Vendors' list prices, from the optional `genai-prices` package. Only commands use them."""

from datetime import UTC, datetime, timedelta
from decimal import Decimal
from importlib.util import find_spec

_NAMES = {
    "input": "input_mtok",
    "output": "output_mtok",
    "cache_read": "cache_read_mtok",
    "cache_write": "cache_write_mtok",
    "each": "requests_kcount",
}


def has_list_prices() -> bool:
    return find_spec("genai_prices") is not None


def list_price(kind: str, model: str, base_url: str) -> dict[str, Decimal] | None:
    """A language model's price in USD, under the keys of `models`, or None if it is not known.

    The server is told by `base_url`, or else taken for the kind's own vendor. A price that varies
    with the hour is given at its highest, and one that rises for a very long prompt at its lowest.
    """
    if not has_list_prices():
        return None
    from genai_prices import Usage, calc_price

    try:
        info = calc_price(Usage(input_tokens=1), model, provider_api_url=base_url).model
    except LookupError:
        try:
            info = calc_price(Usage(input_tokens=1), model, provider_id=kind).model
        except LookupError:
            return None

    found: dict[str, Decimal] = {}
    for hours in range(24):
        prices = info.get_prices(datetime.now(UTC) + timedelta(hours=hours))
        for key, name in _NAMES.items():
            if (price := getattr(prices, name, None)) is not None:
                dollars = getattr(price, "base", price) / (1000 if key == "each" else 1)
                found[key] = max(found.get(key, dollars), dollars)
    return found if found.keys() >= {"input", "output"} else None


def in_dollars(amount: Decimal) -> str:
    """An amount as it is written in the file, such as $0.60."""
    whole, _, fraction = f"{amount.normalize():f}".partition(".")
    return f"${whole}.{fraction.ljust(2, '0')}"
