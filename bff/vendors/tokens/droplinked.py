"""droplinked storefront preview tokens: `<payload>.<signature>`, good for ten minutes."""

import hmac
import json
import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta

from bff.finding import Finding, warning
from bff.log import log_event
from bff.settings import Reader, Setting, parsers
from bff.settings.gateway import Settings
from bff.signing import base64url
from bff.vendors.base import Vendor

LIFETIME = timedelta(minutes=10)
KIND = "storefront-preview"
MAX_TOKEN_LENGTH = 2048


@dataclass(frozen=True)
class Preview:
    """Permission to see one shop's draft storefront until `expires_at`."""

    shop_id: str
    expires_at: datetime
    token: str = field(repr=False)


def mint_preview_token(
    shop_id: str,
    secret: str,
    *,
    now: datetime | None = None,
    caller: str | None = None,
    request_id: str | None = None,
) -> Preview:
    """Make a preview token. They are made only here, so that each leaves an audit line."""
    if not secret:
        raise ValueError("A preview token needs a secret.")
    expiry = timestamp((now or datetime.now(UTC)) + LIFETIME)
    claims = {"shopId": shop_id, "expiresAt": expiry, "kind": KIND}
    payload = base64url.encode(json.dumps(claims, separators=(",", ":")).encode())
    log_event(
        logging.INFO,
        "preview_token_minted",
        request_id=request_id,
        caller=caller,
        shop_id=shop_id,
        expires_at=expiry,
    )
    token = f"{payload}.{_signature(payload, secret)}"
    return Preview(shop_id, datetime.fromisoformat(expiry), token)


def verify_preview_token(
    token: str | None,
    secret: str | Sequence[str],
    *,
    shop_id: str | None = None,
    now: datetime | None = None,
) -> Preview | None:
    """Return what `token` grants, or None if it is forged, expired or not for `shop_id`.

    During a rotation, pass the new secret and the old ones. Signatures are compared in constant
    time, and the payload is not read until one has matched.
    """
    secrets = [secret] if isinstance(secret, str) else list(secret or ())
    if not secrets or not all(secrets):
        raise ValueError("A preview token cannot be verified with an empty secret.")
    if not isinstance(token, str) or len(token) > MAX_TOKEN_LENGTH or not token.isascii():
        return None
    payload, _, signature = token.partition(".")
    if not any(hmac.compare_digest(signature, _signature(payload, key)) for key in secrets):
        return None
    try:
        claims = json.loads(base64url.decode(payload))
        preview = Preview(claims["shopId"], datetime.fromisoformat(claims["expiresAt"]), token)
        is_current = claims["kind"] == KIND and (now or datetime.now(UTC)) <= preview.expires_at
    except (ValueError, TypeError, KeyError):
        return None
    is_for_shop = isinstance(preview.shop_id, str) and shop_id in (None, preview.shop_id)
    return preview if is_current and is_for_shop else None


def timestamp(moment: datetime) -> str:
    """Format a time as JavaScript's `toISOString` writes it."""
    return moment.astimezone(UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")


def _signature(payload: str, secret: str) -> str:
    # Over the base64url text, not the JSON inside it: that is what storefronts verify.
    return base64url.encode(hmac.digest(secret.encode(), payload.encode(), "sha256"))


class DroplinkedVendor(Vendor):
    SETTINGS = (
        Setting("PREVIEW_TOKEN_SECRET", secret=True, chosen=True),
        Setting("PREVIEW_MERCHANT_CLAIM", "role=merchant"),
        Setting("PREVIEW_URL_TEMPLATE", "https://droplinked.io/{slug}/_preview?token={token}"),
    )

    def __init__(self, read: Reader, settings: Settings) -> None:
        self.has_jwt = settings.gate.jwt is not None
        self.secret = read.secret("PREVIEW_TOKEN_SECRET")
        self.merchant_claim = read.defaulted("PREVIEW_MERCHANT_CLAIM", _claim)
        self.url_template = read.defaulted("PREVIEW_URL_TEMPLATE", _url_template)
        if self.secret and not self.has_jwt and not settings.gate.has_own_checks:
            read.problems.append(
                "JWT_SECRET or JWT_JWKS_URL must be set, since PREVIEW_TOKEN_SECRET is: "
                "merchants prove who they are with a JWT."
            )
        if settings.dev and not self.secret:
            self.secret = read.optional("JWT_SECRET", str)
        self.features = ["preview tokens"] if self.secret else []

    def check(self) -> Iterator[Finding]:
        if self.secret and not self.has_jwt:
            yield warning(
                "PREVIEW_TOKEN_SECRET is set with no JWT settings, so `bff serve` will not start.",
                "Set JWT_SECRET or JWT_JWKS_URL, unless your Flask app's own check admits "
                "merchants.",
            )


def _claim(value: str) -> tuple[str, str]:
    name, _, wanted = (part.strip() for part in value.partition("="))
    if not name or not wanted:
        raise ValueError("must be claim=value, such as role=merchant")
    return name, wanted


def _url_template(value: str) -> str:
    filled = value.replace("{slug}", "slug").replace("{token}", "token")
    if "{token}" not in value or "{" in filled or "}" in filled:
        raise ValueError("must contain {token}, may contain {slug}, and has no other fields")
    parsers.secure_url()(filled.partition("#")[0])
    return value
