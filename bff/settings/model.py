"""The settings once they are checked. A feature that is switched off is None.

None of these classes has a generated repr, which would print its secrets in a traceback.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from bff.quota.ledger import Budgets
from bff.quota.pricing import PriceList
from bff.quota.rates import Rates
from bff.quota.tiers import Tiered
from bff.signing.recipe import Recipe
from bff.signing.signer import Scheme
from bff.store.location import RedisLocation, SqliteLocation


@dataclass(frozen=True, repr=False)
class SnowconeSettings:
    shop_id: str | None
    shop_secret: str | None
    generate_key: str | None
    grant_key: str | None
    image_origins: tuple[str, ...]
    api_base: str
    realtime_url: str
    recipe: Recipe


@dataclass(frozen=True, repr=False)
class TurnstileSettings:
    site_key: str
    secret_key: str
    hostnames: frozenset[str] | None
    verify_url: str
    script_url: str
    is_test_key: bool


@dataclass(frozen=True, repr=False)
class JwtSettings:
    secret: str | None
    jwks_url: str | None
    audience: tuple[str, ...] | None
    issuer: str | None
    cookie: str | None


@dataclass(frozen=True, repr=False)
class PreviewSettings:
    secret: str | None
    merchant_claim: tuple[str, str]
    url_template: str


@dataclass(frozen=True, repr=False)
class WidgetSettings:
    shop_id: str
    api_key: str


@dataclass(frozen=True, repr=False)
class Settings:
    secret_keys: tuple[str, ...]  # oldest first, as itsdangerous wants them
    snowcone: SnowconeSettings
    schemes: tuple[Scheme, ...]
    turnstile: TurnstileSettings | None
    jwt: JwtSettings | None
    preview: PreviewSettings | None
    widget: WidgetSettings | None
    store: SqliteLocation | RedisLocation
    store_timeout: float
    guests: str  # "challenge", "open" or "closed"
    allowed_origins: frozenset[str]
    trusted_proxies: int
    rates: Mapping[str, Tiered[Rates]]  # by action: "sign", "grant", "generate"
    challenge_rates: Rates
    budgets: Budgets
    prices: PriceList
    generate_timeout: float
    generate_concurrency: int
    usage_days: int
    access_log: bool
    metrics_token: str | None
    metrics_dir: Path
    dev: bool
    warnings: tuple[str, ...]
