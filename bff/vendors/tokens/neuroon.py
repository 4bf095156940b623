"""Tokens for Neuroon's widget."""

import hmac
import threading
import time
from collections.abc import Callable, Mapping
from typing import NamedTuple

from bff.errors import SettingsError, StoreError
from bff.services import Services
from bff.settings import Reader, Setting, parsers
from bff.settings.gateway import Settings
from bff.signing import base64url
from bff.store.base import Store
from bff.vendors.base import Vendor

NEEDS = "NEUROON_SHOP_ID and NEUROON_API_KEY"
LIFETIME_SECONDS = 24 * 3600
USE_SECONDS = LIFETIME_SECONDS - 5 * 60
LOCAL_SECONDS = 30  # a token signed during a store outage is used for this long


class NeuroonVendor(Vendor):
    SETTINGS = (Setting("NEUROON_SHOP_ID"), Setting("NEUROON_API_KEY", secret=True))

    def __init__(self, read: Reader, settings: Settings) -> None:
        read.require("NEUROON_SHOP_ID", "NEUROON_API_KEY")
        shop_id = read.optional("NEUROON_SHOP_ID", parsers.identifier)
        api_key = read.secret("NEUROON_API_KEY")
        self._account = (shop_id, api_key) if shop_id and api_key else None
        self.tokens: WidgetTokens | None = None
        self.features = ["widget tokens"] if self._account else []

    def attach(self, services: Services) -> None:
        if self._account:
            self.tokens = WidgetTokens(*self._account, store=services.store)

    def template_globals(self, services: Services) -> Mapping[str, Callable[..., str]]:
        def neuroon_token() -> str:
            if self.tokens is None:
                raise SettingsError([f"`neuroon_token` needs {NEEDS}."])
            return self.tokens.current().token

        return {"neuroon_token": neuroon_token}


def mint_widget_token(shop_id: str, api_key: str, signed_at: int) -> str:
    """Make the token for a Unix time in seconds. The same inputs always give the same token."""
    message = f"{shop_id}:{signed_at}"
    signature = hmac.digest(api_key.encode(), message.encode(), "sha256").hex()
    return base64url.encode(f"{message}:{signature}".encode())


class WidgetToken(NamedTuple):
    token: str
    expires_at: int  # Unix seconds


class WidgetTokens:
    """Gives every worker the same current token.

    Workers share only the time of signing, so the store never holds a token. The entry is named
    by a fingerprint of shop and key, so a rotated key takes effect at once.
    """

    def __init__(self, shop_id: str, api_key: str, *, store: Store) -> None:
        self._shop_id = shop_id
        self._api_key = api_key
        self._store = store
        key, purpose = api_key.encode(), f"bff widget entry {shop_id}"
        self._entry = f"widget:{hmac.digest(key, purpose.encode(), 'sha256').hex()[:16]}"
        self._lock = threading.Lock()
        self._current = WidgetToken("", 0)
        self._use_until = 0

    def current(self) -> WidgetToken:
        with self._lock:
            now = int(time.time())
            if now >= self._use_until:
                signed_at, self._use_until = self._signing_time(now)
                token = mint_widget_token(self._shop_id, self._api_key, signed_at)
                self._current = WidgetToken(token, signed_at + LIFETIME_SECONDS)
            return self._current

    def _signing_time(self, now: int) -> tuple[int, int]:
        """Return the signing time that the workers agree on, and until when to use the token."""
        try:
            signed_at = self._store.agree(self._entry, now, USE_SECONDS)
            if now >= signed_at + USE_SECONDS:  # the store's clock is behind ours
                signed_at = self._store.agree(f"{self._entry}:{signed_at}", now, USE_SECONDS)
        except StoreError:
            return now, now + LOCAL_SECONDS
        if now >= signed_at + USE_SECONDS:
            return now, now + LOCAL_SECONDS
        return signed_at, signed_at + USE_SECONDS
