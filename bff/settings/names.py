"""The names of the settings, their defaults, and what to make of a name that is nearly one."""

import re
from collections.abc import Container
from difflib import SequenceMatcher, get_close_matches

from bff.signing.snowcone import IMAGE_BASE

_TURNSTILE = "https://challenges.cloudflare.com/turnstile/v0"

DEFAULTS: dict[str, str | None] = {
    "SECRET_KEY": None,
    "SECRET_KEY_FALLBACKS": None,
    "SNOWCONE_SHOP_ID": None,
    "SNOWCONE_SHOP_SECRET": None,
    "SNOWCONE_SHOP_KEY": None,
    "SNOWCONE_API_KEY": None,
    "SNOWCONE_IMAGE_BASE": IMAGE_BASE,
    "SNOWCONE_API_BASE": "https://api.snowcone.app",
    "SNOWCONE_REALTIME_URL": "wss://cdn.snowcone.app/realtime",
    "SNOWCONE_SIGNATURE": "sha256-hex",
    "SNOWCONE_ALLOWED_SOURCES": None,
    "THUMBOR_URL": None,
    "THUMBOR_SECURITY_KEY": None,
    "THUMBOR_ALLOWED_SOURCES": None,
    "IMGPROXY_URL": None,
    "IMGPROXY_KEY": None,
    "IMGPROXY_SALT": None,
    "IMGPROXY_ALLOWED_SOURCES": None,
    "IMGPROXY_SIGNATURE_SIZE": "32",
    "IMGIX_URL": None,
    "IMGIX_TOKEN": None,
    "IMGIX_ALLOWED_SOURCES": None,
    "TURNSTILE_SITE_KEY": None,
    "TURNSTILE_SECRET_KEY": None,
    "TURNSTILE_HOSTNAMES": None,
    "TURNSTILE_VERIFY_URL": f"{_TURNSTILE}/siteverify",
    "TURNSTILE_SCRIPT_URL": f"{_TURNSTILE}/api.js",
    "JWT_SECRET": None,
    "JWT_JWKS_URL": None,
    "JWT_AUDIENCE": None,
    "JWT_ISSUER": None,
    "JWT_COOKIE": None,
    "PREVIEW_TOKEN_SECRET": None,
    "PREVIEW_MERCHANT_CLAIM": "role=merchant",
    "PREVIEW_URL_TEMPLATE": "https://droplinked.io/{slug}/_preview?token={token}",
    "NEUROON_SHOP_ID": None,
    "NEUROON_API_KEY": None,
    "REDIS_URL": None,
    "BFF_STORE": None,
    "BFF_STORE_TIMEOUT": "1",
    "BFF_GUESTS": None,
    "BFF_ALLOWED_ORIGINS": None,
    "BFF_TRUSTED_PROXIES": "0",
    "BFF_LIMIT_SIGN_USER": "3000/minute",
    "BFF_LIMIT_SIGN_GUEST": "600/minute",
    "BFF_LIMIT_SIGN_ADDRESS": "3000/minute",
    "BFF_LIMIT_GRANT_USER": "30/minute",
    "BFF_LIMIT_GRANT_GUEST": "10/minute",
    "BFF_LIMIT_GRANT_ADDRESS": "60/minute",
    "BFF_LIMIT_GENERATE_USER": "10/minute",
    "BFF_LIMIT_GENERATE_GUEST": "3/minute",
    "BFF_LIMIT_GENERATE_ADDRESS": "10/minute",
    "BFF_LIMIT_CHALLENGE_ADDRESS": "20/minute",
    "BFF_BUDGET_USER": "50/day",
    "BFF_BUDGET_GUEST": "5/day",
    "BFF_BUDGET_ADDRESS": "20/day",
    "BFF_BUDGET_ALL_GUESTS": "200/day",
    "BFF_SPEND_CAP": "1000/day;20000/month",
    "BFF_GENERATE_PRICES": None,
    "BFF_GENERATE_FIELDS": None,
    "BFF_GENERATE_TIMEOUT": "120",
    "BFF_GENERATE_CONCURRENCY": "256",
    "BFF_USAGE_DAYS": "90",
    "BFF_ACCESS_LOG": "off",
    "BFF_METRICS_TOKEN": None,
    "BFF_METRICS_DIR": None,
    "BFF_DEV": "off",
}

# These can also come from a file, as NAME_FILE.
SECRETS = (
    "SECRET_KEY",
    "SECRET_KEY_FALLBACKS",
    "SNOWCONE_SHOP_SECRET",
    "SNOWCONE_SHOP_KEY",
    "SNOWCONE_API_KEY",
    "THUMBOR_SECURITY_KEY",
    "IMGPROXY_KEY",
    "IMGPROXY_SALT",
    "IMGIX_TOKEN",
    "TURNSTILE_SECRET_KEY",
    "JWT_SECRET",
    "PREVIEW_TOKEN_SECRET",
    "NEUROON_API_KEY",
    "REDIS_URL",
    "BFF_STORE",
    "BFF_METRICS_TOKEN",
)

_TIERED = re.compile(r"(BFF_LIMIT_(?:SIGN|GRANT|GENERATE)|BFF_BUDGET)_([A-Z0-9_]+)")
_BUILT_IN_TIERS = ("USER", "GUEST", "ADDRESS", "ALL_GUESTS")
_WHO = {"USER", "USERS", "GUEST", "GUESTS", "ADDRESS", "ADDR", "IP", "ALL", "TOTAL"}
_HOW_OFTEN = {"PER", "EACH", "MINUTE", "HOUR", "DAY", "DAILY", "MONTH", "MONTHLY"}
_KNOWN = (*DEFAULTS, *(f"{name}_FILE" for name in SECRETS))
# Kubernetes sets these for any Service called "bff".
_SERVICE_LINK = re.compile(r"BFF_(\w+_)?(PORT(_\d+_\w+)?|SERVICE_(HOST|PORT\w*))")


def is_setting(name: str) -> bool:
    return name in _KNOWN or tier_named_by(name) is not None


def tier_named_by(name: str) -> tuple[str, str] | None:
    """The family and the operator's own tier in a name such as BFF_BUDGET_PRO.

    BFF_BUDGET_GUESTS and BFF_BUDGET_PER_USER are taken for slips, not for tiers that no caller
    will ever have.
    """
    match = _TIERED.fullmatch(name)
    if not match or get_close_matches(match[2], _BUILT_IN_TIERS, cutoff=0.75):
        return None
    words = set(match[2].split("_"))
    return None if words & _WHO and words <= _WHO | _HOW_OFTEN else (match[1], match[2])


def meant_instead_of(name: str, already_set: Container[str]) -> tuple[str, bool] | None:
    """The setting that an unknown name resembles, and whether it surely is a slip.

    The environment is shared with other software, so a looser likeness is only worth a warning.
    """
    name = re.sub("[-.]", "_", name)
    is_ours = name.startswith("BFF_") and not _SERVICE_LINK.fullmatch(name)
    candidates = [
        known
        for known in _KNOWN
        if (is_ours or known.removesuffix("_FILE") not in already_set)
        and known.endswith("_FILE") == ("_FIL" in name)
    ]
    matches = get_close_matches(name, candidates, n=1, cutoff=0 if is_ours else 0.8)
    if not matches:
        return None
    likeness = SequenceMatcher(None, name, matches[0]).ratio()
    guards_money = name.startswith(("BFF_LIMIT", "BFF_BUDGET", "BFF_SPEND", "BFF_GENERATE"))
    return matches[0], guards_money or likeness >= (0.8 if is_ours else 0.9)
