"""Keeps an SDK's own retry from paying for a call whose reply it never saw.

The SDKs send a call again after a time-out or a lost connection, when no header of ours can reach
them, and they send no Idempotency-Key. So a note in the store, named after the caller and the
request's content, says that it has been paid for.
"""

import hashlib
import re
from abc import ABC, abstractmethod
from contextlib import suppress
from typing import Literal

from bff.billing.hold import Hold
from bff.billing.idempotency import KEEP_SECONDS, digest
from bff.context import RequestContext
from bff.errors import Refusal, StoreError
from bff.store.base import Records
from bff.vendors.ai.relay import Call

TRY_NUMBER = "HTTP_X_STAINLESS_RETRY_COUNT"
RESEND_SECONDS = 3  # fal's client resends after about one
PASS_SECONDS = 30  # the SDKs wait 10 at most before a retry that we allow
MAX_UNSEEN_TRIES = 2
MAX_RACES = 32


class RetryGuard(ABC):
    """Base class for telling one client's retries from its new calls."""

    def __init__(self, store: Records, context: RequestContext, call: Call) -> None:
        content = hashlib.sha256(call.body or b"").hexdigest()
        self._store = store
        self._environ = context.environ
        self._name = (
            f"tried:{digest(context.log_fields['caller'], context.route, call.url, content)}"
        )

    @abstractmethod
    def before_sending(self, hold: Hold, call_seconds: float) -> None:
        """Raises `Refusal` if this is a retry of a call that was charged."""

    def allow_next(self) -> None:  # noqa: B027
        """Let the next try through, since this one cost nothing."""


class NumberedRetryGuard(RetryGuard):
    """The guard for OpenAI's and Anthropic's SDKs, which number their tries in a header.

    Identical calls share the note, so none may remove it. A try that cost nothing leaves a pass
    for the next instead, and each pass lets one retry through.
    """

    def __init__(self, store: Records, context: RequestContext, call: Call) -> None:
        super().__init__(store, context, call)
        stated = context.environ[TRY_NUMBER]
        self._number = int(stated) if re.fullmatch("[0-9]{1,4}", stated) else 1
        # The tries just before this one may never have arrived, so their passes count too.
        passes = range(self._number, 0, -1)[: MAX_UNSEEN_TRIES + 1]
        self._is_unpaid = not self._number or any(self._add_pass(n, -1) for n in passes)

    def before_sending(self, hold: Hold, call_seconds: float) -> None:
        seconds = call_seconds + KEEP_SECONDS
        if self._is_unpaid:
            self._store.remember(self._name, "paid", seconds)
        elif self._store.claim(self._name, "paid", seconds) is not None:
            raise _already_charged()
        self._is_unpaid = True

    def allow_next(self) -> None:
        if self._is_unpaid:
            with suppress(StoreError):
                self._add_pass(self._number + 1, 1)

    def _add_pass(self, number: int, change: Literal[1, -1]) -> bool:
        """Leaves one for the try of this number, or takes one. Says whether it could."""
        name = f"{self._name}:{number}"
        for _ in range(MAX_RACES):
            if change > 0:
                count = self._store.claim(name, "1", PASS_SECONDS)
            else:
                count = self._store.recall(name)
            if count is None:
                return change > 0
            left = int(count) + change
            if self._store.replace(name, count, str(left) if left else None, PASS_SECONDS):
                return True
        return False


class UnmarkedRetryGuard(RetryGuard):
    """The guard for fal's client: the same request, just after a lost connection, is a retry."""

    def before_sending(self, hold: Hold, call_seconds: float) -> None:
        def note() -> None:
            if not hold.is_refunded:
                with suppress(StoreError):
                    self._store.remember(self._name, "paid", RESEND_SECONDS)

        if self._store.recall(self._name) is not None:
            raise _already_charged()
        self._environ["bff.when_gone"](note)


def _already_charged() -> Refusal:
    message = "An earlier try of this call was charged, and its reply was lost. Make a new call."
    return Refusal(409, "already_charged", message)
