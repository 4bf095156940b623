"""Neuroon widget tokens."""

import hmac

from bff.signing import base64url

LIFETIME_SECONDS = 24 * 3600


def mint_widget_token(shop_id: str, api_key: str, signed_at: int) -> str:
    """The token for a Unix time in seconds. The same inputs always give the same token."""
    message = f"{shop_id}:{signed_at}"
    signature = hmac.digest(api_key.encode(), message.encode(), "sha256").hex()
    return base64url.encode(f"{message}:{signature}".encode())
