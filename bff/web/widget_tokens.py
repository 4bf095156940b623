"""The current widget token, the same in every worker."""

import hmac
import threading
import time
from typing import NamedTuple

from bff.errors import StoreError
from bff.settings.model import WidgetSettings
from bff.signing.widget import LIFETIME_SECONDS, mint_widget_token
from bff.store.base import Store

USE_SECONDS = LIFETIME_SECONDS - 5 * 60
LOCAL_SECONDS = 30  # how long a token signed during an outage stands before we ask again


class WidgetToken(NamedTuple):
    token: str
    expires_at: int  # Unix seconds


class WidgetTokens:
    """Workers share only the time of signing, so the store never holds a token.

    The entry is named by a fingerprint of shop and key, so a rotated key starts afresh.
    """

    def __init__(self, settings: WidgetSettings, *, store: Store) -> None:
        self._settings = settings
        self._store = store
        key, purpose = settings.api_key.encode(), f"bff widget entry {settings.shop_id}"
        self._entry = f"widget:{hmac.digest(key, purpose.encode(), 'sha256').hex()[:16]}"
        self._lock = threading.Lock()
        self._current = WidgetToken("", 0)
        self._use_until = 0

    def current(self) -> WidgetToken:
        with self._lock:
            now = int(time.time())
            if now >= self._use_until:
                signed_at, self._use_until = self._signing_time(now)
                token = mint_widget_token(self._settings.shop_id, self._settings.api_key, signed_at)
                self._current = WidgetToken(token, signed_at + LIFETIME_SECONDS)
            return self._current

    def _signing_time(self, now: int) -> tuple[int, int]:
        """When to say that the token was signed, and until when to use it."""
        try:
            signed_at = self._store.agree(self._entry, now, USE_SECONDS)
            if now >= signed_at + USE_SECONDS:  # the store's clock is behind ours
                signed_at = self._store.agree(f"{self._entry}:{signed_at}", now, USE_SECONDS)
        except StoreError:
            return now, now + LOCAL_SECONDS
        if now >= signed_at + USE_SECONDS:
            return now, now + LOCAL_SECONDS
        return signed_at, signed_at + USE_SECONDS
