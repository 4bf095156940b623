"""The gate's settings. No class here has a generated repr, which would print its secrets."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from bff.settings import Reader, Setting, parsers
from bff.settings import jwt as jwt_settings
from bff.settings.jwt import JwtSettings, read_jwt
from bff.settings.limits import Rates, parse_rates
from bff.settings.strength import is_guessable

_TURNSTILE = "https://challenges.cloudflare.com/turnstile/v0"
_TURNSTILE_TEST_SECRET = re.compile("[123]x0{31}AA")
_USERS_OWN_DATA = re.compile(r"(^|\.)(user_metadata|unsafe_?metadata)\.", re.IGNORECASE)

SETTINGS = (
    Setting("SECRET_KEY", secret=True, chosen=True),
    Setting("SECRET_KEY_FALLBACKS", secret=True),
    Setting("TURNSTILE_SITE_KEY"),
    Setting("TURNSTILE_SECRET_KEY", secret=True),
    Setting("TURNSTILE_HOSTNAMES"),
    Setting("TURNSTILE_VERIFY_URL", f"{_TURNSTILE}/siteverify"),
    Setting("TURNSTILE_SCRIPT_URL", f"{_TURNSTILE}/api.js"),
    *jwt_settings.SETTINGS,
    Setting("BFF_SESSION_URL"),
    Setting("BFF_SESSION_COOKIES"),
    Setting("BFF_SESSION_ID", "user.id"),
    Setting("BFF_SESSION_TIER"),
    Setting("BFF_LIMIT_SESSION_ADDRESS", "120/minute"),
    Setting("BFF_FLASK_SESSION_SECONDS", str(31 * 24 * 3600)),
    Setting("BFF_GUESTS"),
    Setting("BFF_ALLOWED_ORIGINS"),
    Setting("BFF_TRUSTED_PROXIES", "0"),
    Setting("BFF_CLIENT_ADDRESS_HEADER"),
    Setting("BFF_PROXY_SECRET", secret=True, chosen=True),
)


@dataclass(frozen=True, repr=False)
class TurnstileSettings:
    """The keys and options for Cloudflare's Turnstile challenge."""

    site_key: str
    secret_key: str
    hostnames: frozenset[str] | None
    verify_url: str
    script_url: str
    is_test_key: bool


@dataclass(frozen=True, repr=False)
class ShopSessionSettings:
    """Where and how to ask the shop's own server who is signed in."""

    url: str
    cookies: tuple[str, ...]
    id_path: str
    tier_path: str | None
    named_tiers: frozenset[str]
    rates: Rates


@dataclass(frozen=True, repr=False)
class GateSettings:
    """Everything that decides who is admitted, and from which address and origin."""

    secret_keys: tuple[str, ...]  # oldest first, as itsdangerous wants them
    turnstile: TurnstileSettings | None
    jwt: JwtSettings | None
    shop_session: ShopSessionSettings | None
    flask_session_seconds: int
    named_tiers: frozenset[str]
    guests: str  # "challenge", "open" or "closed"
    allowed_origins: frozenset[str]
    trusted_proxies: int
    address_header: str | None
    proxy_secret: str | None
    has_own_checks: bool
    dev: bool


def read_gate(read: Reader, *, dev: bool, has_own_checks: bool) -> GateSettings:
    gate = GateSettings(
        secret_keys=_secret_keys(read),
        turnstile=_turnstile(read, dev),
        jwt=read_jwt(read),
        shop_session=_shop_session(read),
        flask_session_seconds=read.defaulted(
            "BFF_FLASK_SESSION_SECONDS", parsers.whole_number(0, 999_999_999)
        ),
        named_tiers=read.named_tiers(),
        guests=_guests(read),
        allowed_origins=frozenset(read.listed("BFF_ALLOWED_ORIGINS", parsers.origins) or ()),
        trusted_proxies=read.defaulted("BFF_TRUSTED_PROXIES", parsers.whole_number(0, 16)),
        address_header=read.optional("BFF_CLIENT_ADDRESS_HEADER", _address_header),
        proxy_secret=read.optional("BFF_PROXY_SECRET", parsers.token),
        has_own_checks=has_own_checks,
        dev=dev,
    )
    _check_tiers(read, gate)
    return gate


def _secret_keys(read: Reader) -> tuple[str, ...]:
    if not read.has("SECRET_KEY"):
        read.problems.append(
            "SECRET_KEY must be set, to 32 or more random characters. "
            "If there is no .env yet, `bff init` writes one that has it."
        )
    newest = read.optional("SECRET_KEY", str) or ""
    older: Sequence[str] = read.listed("SECRET_KEY_FALLBACKS", tuple) or ()
    if guessable := [str(place) for place, key in enumerate(older, 1) if is_guessable(key)]:
        read.dangers.append(
            f"SECRET_KEY_FALLBACKS has a key that could be guessed (number {', '.join(guessable)} "
            f"of {len(older)}), which the gateway ignores. Remove it. A comma ends a key."
        )
    return (*(key for key in older if not is_guessable(key)), newest)


def _turnstile(read: Reader, dev: bool) -> TurnstileSettings | None:
    read.require("TURNSTILE_SITE_KEY", "TURNSTILE_SECRET_KEY", when=["TURNSTILE_HOSTNAMES"])
    secret_key = read.optional("TURNSTILE_SECRET_KEY", parsers.token) or ""
    turnstile = TurnstileSettings(
        site_key=read.optional("TURNSTILE_SITE_KEY", parsers.token) or "",
        secret_key=secret_key,
        hostnames=read.listed("TURNSTILE_HOSTNAMES", parsers.hostnames),
        verify_url=read.defaulted("TURNSTILE_VERIFY_URL", parsers.secure_url()),
        script_url=read.defaulted("TURNSTILE_SCRIPT_URL", parsers.secure_url()),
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
    guests = read.optional("BFF_GUESTS", parsers.one_of("challenge", "open", "closed"))
    if guests == "challenge" and not has_keys:
        read.problems.append(
            "TURNSTILE_SITE_KEY and TURNSTILE_SECRET_KEY must be set, since BFF_GUESTS=challenge."
        )
    return guests or ("challenge" if has_keys else "closed")


def _shop_session(read: Reader) -> ShopSessionSettings | None:
    details = ["BFF_SESSION_ID", "BFF_SESSION_TIER"]
    read.require("BFF_SESSION_URL", "BFF_SESSION_COOKIES", when=details)
    session = ShopSessionSettings(
        url=read.optional("BFF_SESSION_URL", parsers.secure_url()) or "",
        cookies=read.listed("BFF_SESSION_COOKIES", _cookie_names) or (),
        id_path=read.defaulted("BFF_SESSION_ID", parsers.token),
        tier_path=read.optional("BFF_SESSION_TIER", parsers.token),
        named_tiers=read.named_tiers(),
        rates=read.defaulted("BFF_LIMIT_SESSION_ADDRESS", parse_rates),
    )
    return session if session.url else None


def _cookie_names(names: Sequence[str]) -> tuple[str, ...]:
    if not all(re.fullmatch(r"[\w!#$%&'+.^`|~-]+", name, re.ASCII) for name in names):
        raise ValueError("must list cookies' names with commas between them, and no = or *")
    return tuple(names)


def _address_header(name: str) -> str:
    if not re.fullmatch("[A-Za-z][A-Za-z0-9-]*", name) or name.lower() == "forwarded":
        raise ValueError("must name one header that holds a bare address, such as Fly-Client-IP")
    return name


def _check_tiers(read: Reader, gate: GateSettings) -> None:
    paths = {
        "JWT_TIER_CLAIM": gate.jwt and gate.jwt.tier_claim,
        "BFF_SESSION_TIER": gate.shop_session and gate.shop_session.tier_path,
    }
    for name, path in paths.items():
        if path and _USERS_OWN_DATA.search(path):
            read.dangers.append(f"{name} reads data that users can edit: they pick their tier.")
    if gate.named_tiers and not gate.has_own_checks and not any(paths.values()):
        tiers = sorted({tier.removeprefix("TIER_") for tier in gate.named_tiers})
        read.warnings.append(
            f"The settings for the tier {', '.join(tiers)} apply to no one: "
            "only a JWT, BFF_SESSION_TIER or a check of your own gives a tier. "
            "BFF_SPEND_CAP is the budget for everyone together."
        )
