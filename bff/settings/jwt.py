"""The JWT settings: whose tokens are accepted, and how they are read."""

import base64
import re
from dataclasses import dataclass

from bff.settings import Reader, Setting, parsers

SETTINGS = (
    Setting("JWT_SECRET", secret=True, chosen=True),
    Setting("JWT_SECRET_ENCODING", "text"),
    Setting("JWT_JWKS_URL"),
    Setting("JWT_AUDIENCE"),
    Setting("JWT_AUDIENCE_CLAIM", "aud"),
    Setting("JWT_ISSUER"),
    Setting("JWT_TIER_CLAIM", "tier"),
    Setting("JWT_COOKIE"),
)


@dataclass(frozen=True, repr=False)
class JwtSettings:
    """The keys, issuer and claims of the JWTs that are accepted."""

    secret: bytes | None
    jwks_url: str | None
    audience: tuple[str, ...]
    audience_claim: str
    issuers: tuple[str, ...]
    tier_claim: str
    role_tiers: frozenset[str]  # the tiers that a list of roles may give
    cookie: str | None


def read_jwt(read: Reader) -> JwtSettings | None:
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
    audience_claim = read.defaulted("JWT_AUDIENCE_CLAIM", parsers.token)
    if audience_claim != "aud" and not read.has("JWT_JWKS_URL"):
        read.require("JWT_AUDIENCE", when=["JWT_AUDIENCE_CLAIM"])
    is_base64 = read.defaulted("JWT_SECRET_ENCODING", parsers.one_of("text", "base64")) == "base64"
    return JwtSettings(
        secret=read.optional("JWT_SECRET", _base64_secret if is_base64 else _text_secret),
        jwks_url=read.optional("JWT_JWKS_URL", parsers.secure_url()),
        audience=read.listed("JWT_AUDIENCE", tuple) or (),
        audience_claim=audience_claim,
        issuers=read.listed("JWT_ISSUER", lambda names: tuple(map(parsers.text, names))) or (),
        tier_claim=read.defaulted("JWT_TIER_CLAIM", parsers.token),
        role_tiers=read.named_tiers() if read.has("JWT_TIER_CLAIM") else frozenset(),
        cookie=read.optional("JWT_COOKIE", parsers.token),
    )


def _text_secret(value: str) -> bytes:
    if value.startswith(("-----BEGIN", "ssh-")):
        raise ValueError("must be an HS256 secret; for a key pair, use JWT_JWKS_URL")
    return parsers.text(value).encode()


def _base64_secret(value: str) -> bytes:
    """Decode base64 in either alphabet, padded or not, and wrapped as `openssl rand` prints it."""
    digits = re.sub("[\r\n]", "", value).rstrip("=")
    if len(digits) % 4 == 1 or not re.fullmatch("[A-Za-z0-9+/_-]+", digits):
        raise ValueError("is not base64, which JWT_SECRET_ENCODING says it is")
    return base64.b64decode(digits.replace("-", "+").replace("_", "/") + "==")
