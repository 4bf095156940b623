"""Turns raw values into `Settings`, or into one error that lists every problem."""

import re
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import TypeVar

from bff.errors import SettingsError
from bff.quota.ledger import Budgets
from bff.quota.periods import parse_budget
from bff.quota.pricing import PriceList, parse_prices
from bff.quota.rates import parse_rates
from bff.quota.tiers import Tiered
from bff.settings import reader as kinds
from bff.settings.images import read_schemes, read_snowcone
from bff.settings.model import (
    JwtSettings,
    PreviewSettings,
    Settings,
    TurnstileSettings,
    WidgetSettings,
)
from bff.settings.reader import Reader
from bff.settings.sources import Values
from bff.signing.signer import Scheme, Signer
from bff.store.location import RedisLocation, SqliteLocation, parse_location

Parsed = TypeVar("Parsed")

SHORT_SECRET_LENGTH = 16
MAX_GENERATE_CONCURRENCY = 4096
_TURNSTILE_TEST_SECRET = re.compile("[123]x0{31}AA")


def parse_settings(
    values: Values,
    *,
    instance_path: Path,
    more_schemes: Sequence[Scheme] = (),
    has_own_checks: bool = False,
) -> Settings:
    read = Reader(values)
    dev = read.defaulted("BFF_DEV", kinds.flag)
    secret_keys = _secret_keys(read)
    snowcone = read_snowcone(read)
    jwt = _jwt(read)
    metrics_dir = read.optional("BFF_METRICS_DIR", lambda path: Path(kinds.text(path)).absolute())
    settings = Settings(
        secret_keys=secret_keys,
        snowcone=snowcone,
        schemes=(*read_schemes(read, snowcone), *more_schemes),
        turnstile=_turnstile(read, dev),
        jwt=jwt,
        preview=_preview(read, jwt, dev, has_own_checks),
        widget=_widget(read),
        store=_store(read, instance_path),
        store_timeout=read.defaulted("BFF_STORE_TIMEOUT", kinds.seconds),
        guests=_guests(read),
        allowed_origins=frozenset(read.listed("BFF_ALLOWED_ORIGINS", kinds.origins) or ()),
        trusted_proxies=read.defaulted("BFF_TRUSTED_PROXIES", kinds.whole_number(0, 16)),
        rates={
            action: _tiered(read, f"BFF_LIMIT_{action.upper()}", parse_rates)
            for action in ("sign", "grant", "generate")
        },
        challenge_rates=read.defaulted("BFF_LIMIT_CHALLENGE_ADDRESS", parse_rates),
        budgets=Budgets(
            by_tier=_tiered(read, "BFF_BUDGET", parse_budget),
            all_guests=read.defaulted("BFF_BUDGET_ALL_GUESTS", parse_budget),
            cap=read.defaulted("BFF_SPEND_CAP", parse_budget),
        ),
        prices=PriceList(
            models=read.listed("BFF_GENERATE_PRICES", parse_prices),
            fields=read.listed("BFF_GENERATE_FIELDS", partial(parse_prices, bare=0)),
        ),
        generate_timeout=read.defaulted("BFF_GENERATE_TIMEOUT", kinds.seconds),
        generate_concurrency=read.defaulted(
            "BFF_GENERATE_CONCURRENCY", kinds.whole_number(1, MAX_GENERATE_CONCURRENCY)
        ),
        usage_days=read.defaulted("BFF_USAGE_DAYS", kinds.whole_number(1, 3660)),
        access_log=read.defaulted("BFF_ACCESS_LOG", kinds.flag),
        metrics_token=read.optional("BFF_METRICS_TOKEN", kinds.token),
        metrics_dir=metrics_dir or instance_path,
        dev=dev,
        warnings=tuple(read.warnings),
    )
    try:
        Signer(settings.schemes)
    except SettingsError as error:
        read.problems += error.problems
    if read.problems:
        raise SettingsError(read.problems)
    return settings


def _secret_keys(read: Reader) -> tuple[str, ...]:
    if not read.has("SECRET_KEY"):
        read.problems.append(
            "SECRET_KEY must be set, to 32 or more random characters. "
            "If there is no .env yet, `bff init` writes one that has it."
        )
    newest = read.optional("SECRET_KEY", str) or ""
    if 0 < len(newest) < SHORT_SECRET_LENGTH:
        read.warnings.append("SECRET_KEY is short: whoever guesses it can forge cookies.")
    return (*(read.listed("SECRET_KEY_FALLBACKS", tuple) or ()), newest)


def _turnstile(read: Reader, dev: bool) -> TurnstileSettings | None:
    read.require("TURNSTILE_SITE_KEY", "TURNSTILE_SECRET_KEY", when=["TURNSTILE_HOSTNAMES"])
    secret_key = read.optional("TURNSTILE_SECRET_KEY", kinds.token) or ""
    turnstile = TurnstileSettings(
        site_key=read.optional("TURNSTILE_SITE_KEY", kinds.token) or "",
        secret_key=secret_key,
        hostnames=read.listed("TURNSTILE_HOSTNAMES", kinds.hostnames),
        verify_url=read.defaulted("TURNSTILE_VERIFY_URL", kinds.secure_url()),
        script_url=read.defaulted("TURNSTILE_SCRIPT_URL", kinds.secure_url()),
        is_test_key=bool(_TURNSTILE_TEST_SECRET.fullmatch(secret_key)),
    )
    if turnstile.is_test_key and not dev:
        read.problems.append(
            "TURNSTILE_SECRET_KEY is one of Cloudflare's test keys, which check nothing. "
            "Use your widget's key, or set BFF_DEV=on."
        )
    if secret_key and secret_key == turnstile.site_key:
        read.problems.append("TURNSTILE_SITE_KEY is public, so it must not be the secret key.")
    return turnstile if secret_key else None


def _guests(read: Reader) -> str:
    has_keys = read.has("TURNSTILE_SITE_KEY", "TURNSTILE_SECRET_KEY")
    guests = read.optional("BFF_GUESTS", kinds.one_of("challenge", "open", "closed"))
    if guests == "challenge" and not has_keys:
        read.problems.append(
            "TURNSTILE_SITE_KEY and TURNSTILE_SECRET_KEY must be set, since BFF_GUESTS=challenge."
        )
    return guests or ("challenge" if has_keys else "closed")


def _jwt(read: Reader) -> JwtSettings | None:
    if read.has("JWT_SECRET") and read.has("JWT_JWKS_URL"):
        read.problems.append("JWT_SECRET and JWT_JWKS_URL are both set: remove one.")
    elif read.has("JWT_JWKS_URL"):
        # A provider's keys sign for its other customers too.
        read.require("JWT_JWKS_URL", "JWT_AUDIENCE", "JWT_ISSUER")
    elif not read.has("JWT_SECRET"):
        if read.has("JWT_AUDIENCE", "JWT_ISSUER", "JWT_COOKIE"):
            read.problems.append(
                "JWT_SECRET or JWT_JWKS_URL must be set, "
                "since JWT_AUDIENCE, JWT_ISSUER or JWT_COOKIE is."
            )
        return None
    return JwtSettings(
        secret=read.optional("JWT_SECRET", _shared_secret),
        jwks_url=read.optional("JWT_JWKS_URL", kinds.secure_url()),
        audience=read.listed("JWT_AUDIENCE", tuple),
        issuer=read.optional("JWT_ISSUER", kinds.text),
        cookie=read.optional("JWT_COOKIE", kinds.token),
    )


def _shared_secret(value: str) -> str:
    if value.startswith(("-----BEGIN", "ssh-")):
        raise ValueError("must be an HS256 secret; for a key pair, use JWT_JWKS_URL")
    return kinds.text(value)


def _preview(
    read: Reader, jwt: JwtSettings | None, dev: bool, has_own_checks: bool
) -> PreviewSettings | None:
    secret = read.secret("PREVIEW_TOKEN_SECRET")
    preview = PreviewSettings(
        secret=secret or (jwt.secret if jwt and dev else None),
        merchant_claim=read.defaulted("PREVIEW_MERCHANT_CLAIM", _claim),
        url_template=read.defaulted("PREVIEW_URL_TEMPLATE", _preview_template),
    )
    if secret and not jwt and not has_own_checks:
        read.problems.append(
            "JWT_SECRET or JWT_JWKS_URL must be set, since PREVIEW_TOKEN_SECRET is: "
            "merchants prove who they are with a JWT."
        )
    return preview if secret or jwt else None


def _claim(value: str) -> tuple[str, str]:
    name, _, wanted = (part.strip() for part in value.partition("="))
    if not name or not wanted:
        raise ValueError("must be claim=value, such as role=merchant")
    return name, wanted


def _preview_template(value: str) -> str:
    filled = value.replace("{slug}", "slug").replace("{token}", "token")
    if "{token}" not in value or "{" in filled or "}" in filled:
        raise ValueError("must contain {token}, may contain {slug}, and has no other fields")
    kinds.secure_url()(filled.partition("#")[0])
    return value


def _widget(read: Reader) -> WidgetSettings | None:
    read.require("NEUROON_SHOP_ID", "NEUROON_API_KEY")
    shop_id = read.optional("NEUROON_SHOP_ID", kinds.identifier)
    api_key = read.secret("NEUROON_API_KEY")
    return WidgetSettings(shop_id, api_key) if shop_id and api_key else None


def _store(read: Reader, instance_path: Path) -> SqliteLocation | RedisLocation:
    name = "BFF_STORE" if read.has("BFF_STORE") else "REDIS_URL"
    location = read.optional(name, lambda url: parse_location(kinds.text(url)))
    return location or SqliteLocation(instance_path / "bff.db")


def _tiered(read: Reader, family: str, parse: Callable[[str], Parsed]) -> Tiered[Parsed]:
    return Tiered(
        user=read.defaulted(f"{family}_USER", parse),
        guest=read.defaulted(f"{family}_GUEST", parse),
        address=read.defaulted(f"{family}_ADDRESS", parse),
        others=read.other_tiers(family, parse),
    )
