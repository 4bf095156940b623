"""A cache of verified credentials, which makes a page's next request cheap."""

import threading
import time
from collections import OrderedDict
from typing import Generic, TypeVar

Value = TypeVar("Value")

MAX_ENTRIES = 8192
MAX_CREDENTIAL_LENGTH = 2048


class VerifiedCache(Generic[Value]):
    """Maps a credential's whole text to a value until it expires. The oldest entry goes first."""

    def __init__(self) -> None:
        self._entries: OrderedDict[str, tuple[Value, float]] = OrderedDict()
        self._lock = threading.Lock()

    def __len__(self) -> int:
        return len(self._entries)

    def get(self, credential: str) -> Value | None:
        entry = self._entries.get(credential)
        return entry[0] if entry and time.time() < entry[1] else None

    def put(self, credential: str, value: Value, *, until: float) -> None:
        if len(credential) <= MAX_CREDENTIAL_LENGTH:
            with self._lock:
                self._entries[credential] = (value, until)
                if len(self._entries) > MAX_ENTRIES:
                    self._entries.popitem(last=False)
