"""The check that asks the shop, at BFF_SESSION_URL, who a session cookie belongs to."""

import hashlib
import logging
import re
import threading
import time
from concurrent.futures import Future
from typing import NamedTuple

import msgspec

from bff.caller import Caller
from bff.context import RequestContext
from bff.errors import GatewayError, Refusal
from bff.gate.cache import VerifiedCache
from bff.gate.claims import anonymous_mark, is_id, tier_from, value_at
from bff.gate.refusals import auth_unavailable
from bff.log import Notices, log_event
from bff.ratelimit import ConcurrencyLimit, RateLimiter
from bff.settings.gate import ShopSessionSettings
from bff.upstream.http import CallError, HttpClient

ASK_SECONDS = 3
ANSWER_SECONDS = 30
REMEMBER_SECONDS = 3600  # a stale answer still says whose rate limit the next call counts against
MAX_WAITING = 128
# Frameworks refuse a signed-out visitor, or send it to their login page. A permanent redirect is
# not among these, since it means that our address for the shop is wrong.
SIGNED_OUT = (204, 302, 303, 307, 401, 403)
_SECURE_PREFIX = "(?:__Secure-|__Host-)"
_NO_ID = (
    "BFF_SESSION_URL describes a user, but has nothing at BFF_SESSION_ID, so it signs no one in. "
    "Auth.js gives user.id only through a session callback."
)


class ShopError(GatewayError):
    """The shop did not say whether anyone is signed in."""


class _Answer(NamedTuple):
    caller: Caller | None
    fresh_until: float


def fetch_session(
    settings: ShopSessionSettings, cookies: str, *, http: HttpClient, ip: str | None = None
) -> object:
    """Return the shop's JSON for these cookies, or None if it refuses them. Raises `ShopError`."""
    headers = {"Cookie": cookies}
    if ip:  # or the shop's own rate limit would count every visitor as one client
        headers["X-Forwarded-For"] = ip
    if re.search(f"(?:^|; ){_SECURE_PREFIX}", cookies):
        # Such a cookie came over TLS. A shop asked on loopback would look for the plain name.
        headers["X-Forwarded-Proto"] = "https"
    try:
        reply = http.send("GET", settings.url, headers=headers, timeout=ASK_SECONDS)
    except CallError as error:
        raise ShopError(f"BFF_SESSION_URL cannot be reached: {error}") from None
    if reply.status in SIGNED_OUT:
        return None
    if reply.status != 200:
        raise ShopError(f"BFF_SESSION_URL answered {reply.status}")
    try:
        return msgspec.json.decode(reply.body.strip() or b"null")
    except (ValueError, RecursionError, msgspec.MsgspecError):
        raise ShopError("BFF_SESSION_URL answered 200, but not in JSON") from None


def caller_from_session(document: object, settings: ShopSessionSettings) -> Caller | None:
    """Return the user in the shop's reply, or None if it names no one who has signed in."""
    user_id = value_at(document, settings.id_path)
    user = value_at(document, settings.id_path.rpartition(".")[0]) or document
    if not is_id(user_id) or (isinstance(user, dict) and anonymous_mark(user)):
        return None
    tier = value_at(document, settings.tier_path) if settings.tier_path else None
    try:
        return Caller(f"user:{user_id}", tier_from(tier, settings.named_tiers))
    except ValueError:
        raise ShopError("BFF_SESSION_URL answered with an id that is too long") from None


class ShopSessionCheck:
    """Admits the user that the shop names, and caches the answer.

    The shop is sent its session cookies and the visitor's address, and nothing else from the
    request. If it cannot be asked, the refusal is deferred, since the visitor may be a guest.
    """

    label = "shop"

    def __init__(
        self,
        settings: ShopSessionSettings,
        *,
        limiter: RateLimiter,
        notices: Notices,
        http: HttpClient,
    ) -> None:
        self._settings = settings
        self._limiter = limiter
        self._notices = notices
        self._http = http
        names = "|".join(map(re.escape, settings.cookies))
        self._cookie = re.compile(rf"{_SECURE_PREFIX}?(?:{names})(?:\.[0-9]+)?=[ -~\x80-\xff]+")
        self._answers: VerifiedCache[_Answer] = VerifiedCache()
        self._in_flight: dict[str, Future[Caller | None]] = {}
        self._lock = threading.Lock()
        self._concurrency = ConcurrencyLimit(
            MAX_WAITING, lambda: auth_unavailable("too many are waiting for BFF_SESSION_URL")
        )

    def __call__(self, context: RequestContext) -> Caller | None:
        pairs = (pair.strip(" \t") for pair in context.environ.get("HTTP_COOKIE", "").split(";"))
        cookies = "; ".join(filter(self._cookie.fullmatch, pairs))
        if not cookies:
            return None
        key = hashlib.sha256(cookies.encode()).hexdigest()
        answer = self._answers.get(key)
        if answer and time.time() < answer.fresh_until:
            return answer.caller
        try:
            with self._concurrency:
                return self._share_call(key, cookies, context)
        except Refusal as refusal:
            context.deferred_refusal = refusal
            return None

    def _share_call(self, key: str, cookies: str, context: RequestContext) -> Caller | None:
        """Ask the shop once for all the requests that arrive together with the same cookies."""
        ours: Future[Caller | None] = Future()
        with self._lock:
            call = self._in_flight.setdefault(key, ours)
        if call is ours:
            try:
                ours.set_result(self._ask(key, cookies, context))
            except BaseException as error:  # noqa: BLE001  # raised below, in all who wait
                ours.set_exception(error)
            finally:
                del self._in_flight[key]
        return call.result()

    def _ask(self, key: str, cookies: str, context: RequestContext) -> Caller | None:
        now, last = time.time(), self._answers.get(key)
        if last and now < last.fresh_until:  # another call has just finished
            return last.caller
        # A known user's calls count apart, so a flood from its address cannot sign it out.
        counted_as = last.caller.id if last and last.caller else context.address.group
        try:
            self._limiter.admit_address("session", self._settings.rates, counted_as)
            document = fetch_session(
                self._settings, cookies, http=self._http, ip=context.address.ip
            )
            caller = caller_from_session(document, self._settings)
        except ShopError as error:
            log_event(logging.ERROR, "session_unavailable", **context.log_fields, reason=str(error))
            raise auth_unavailable(str(error)) from None
        if value_at(document, "user.email") and value_at(document, self._settings.id_path) is None:
            self._notices.once(_NO_ID)
        self._answers.put(key, _Answer(caller, now + ANSWER_SECONDS), until=now + REMEMBER_SECONDS)
        return caller
