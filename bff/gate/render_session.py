"""The `render_session` cookie, which a guest gets by passing one challenge."""

import hashlib
import secrets
import time
from collections.abc import Sequence
from typing import NamedTuple

from itsdangerous import BadData, URLSafeTimedSerializer

from bff.caller import GUEST, Caller
from bff.context import RequestContext
from bff.gate.cache import VerifiedCache
from bff.gate.origin import is_cross_site
from bff.url import is_loopback

COOKIE = "render_session"
SALT = "bff.render-session.1"  # the number is the format's version
IDLE_SECONDS = 30 * 60
LONGEST_SECONDS = 24 * 3600
RENEW_AFTER_SECONDS = 60
MAX_COOKIE_LENGTH = 512


class _Session(NamedTuple):
    caller: Caller
    challenged_at: int
    issued_at: int

    @property
    def expires_at(self) -> int:
        return min(self.issued_at + IDLE_SECONDS, self.challenged_at + LONGEST_SECONDS)


class RenderSessionCheck:
    """Issues and renews the cookie, and admits the guest that it names.

    The cookie is signed with the newest key and verified with any. It has its own salt, so it
    and the host's session cannot be swapped. A renewal keeps the guest's id, and so its budget.
    """

    label = "cookie"

    def __init__(self, secret_keys: Sequence[str], *, dev: bool) -> None:
        self._serializer = URLSafeTimedSerializer(
            list(secret_keys),
            salt=SALT,
            signer_kwargs={"key_derivation": "hmac", "digest_method": hashlib.sha256},
        )
        self._dev = dev
        self._verified: VerifiedCache[_Session] = VerifiedCache()

    def __call__(self, context: RequestContext) -> Caller | None:
        for cookie in context.cookies(COOKIE):
            if session := self._verified.get(cookie) or self._verify(cookie):
                if time.time() - session.issued_at >= RENEW_AFTER_SECONDS:
                    self._issue(context, session.caller, session.challenged_at)
                return session.caller
        return None

    def start(self, context: RequestContext) -> Caller:
        """Admit a new guest, who has just passed the challenge."""
        caller = Caller(f"guest:{secrets.token_hex(12)}", GUEST)
        self._issue(context, caller, int(time.time()))
        return caller

    def cookie_for(self, caller: Caller, challenged_at: int) -> str:
        return self._serializer.dumps([caller.id, challenged_at])

    def _verify(self, cookie: str) -> _Session | None:
        if len(cookie) > MAX_COOKIE_LENGTH or not cookie.isascii():
            return None
        try:
            # No max_age: it would refuse a cookie from a machine whose clock is a second ahead.
            (caller_id, challenged_at), issued = self._serializer.loads(
                cookie, return_timestamp=True
            )
        except BadData:
            return None
        session = _Session(Caller(caller_id, GUEST), challenged_at, int(issued.timestamp()))
        if time.time() >= session.expires_at:
            return None
        self._verified.put(cookie, session, until=session.expires_at)
        return session

    def _issue(self, context: RequestContext, caller: Caller, challenged_at: int) -> None:
        now = int(time.time())
        value = self.cookie_for(caller, challenged_at)
        max_age = _Session(caller, challenged_at, now).expires_at - now
        context.cookie = (
            f"{COOKIE}={value}; Max-Age={max_age}; Path=/; HttpOnly; {self._scope(context)}"
        )

    def _scope(self, context: RequestContext) -> str:
        """Return the cookie's SameSite and Secure attributes."""
        if is_cross_site(context):
            return "SameSite=None; Secure; Partitioned"
        # Safari drops a Secure cookie on plain http://localhost. A proxy may rewrite Host to
        # loopback, so a page on https settles the matter.
        is_on_https = (context.origin or "").startswith("https://")
        if not is_on_https and (self._dev or is_loopback(context.hostname)):
            return "SameSite=Lax"
        return "SameSite=Lax; Secure"
