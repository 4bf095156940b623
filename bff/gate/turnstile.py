"""The check that admits a new guest who has solved a Cloudflare Turnstile challenge."""

import json
import time
import uuid
from collections.abc import Set
from dataclasses import dataclass

from bff.caller import Caller
from bff.context import RequestContext
from bff.errors import GatewayError, Refusal
from bff.gate.render_session import RenderSessionCheck
from bff.ratelimit import ConcurrencyLimit, RateLimiter
from bff.settings.gate import TurnstileSettings
from bff.settings.limits import Rates
from bff.upstream.http import CallError, HttpClient
from bff.url import hostname_of

VERIFY_SECONDS = 5
OUR_FAULTS = ("missing-input-secret", "invalid-input-secret", "bad-request")
VISITOR_FAULTS = ("missing-input-response", "invalid-input-response", "timeout-or-duplicate")


class VerifierError(GatewayError):
    """The token could not be verified, because of our settings or a fault at Cloudflare."""

    def __init__(self, reason: str, *, may_pass_on_retry: bool = False) -> None:
        super().__init__(reason)
        self.may_pass_on_retry = may_pass_on_retry


@dataclass(frozen=True)
class Verdict:
    """Cloudflare's answer about one token."""

    passed: bool
    reason: str
    hostname: str
    action: str


class TurnstileVerifier:
    """A client for Cloudflare's siteverify endpoint."""

    def __init__(self, settings: TurnstileSettings, *, http: HttpClient) -> None:
        self._settings = settings
        self._http = http

    def verify(self, token: str, address: str | None = None) -> Verdict:
        """Verify `token`, which uses it up. Raises `VerifierError`."""
        # Random, not derived from the token: the same key would let a spent token pass again.
        fields = {
            "secret": self._settings.secret_key,
            "response": token,
            "idempotency_key": str(uuid.uuid4()),
        }
        body = json.dumps(fields | ({"remoteip": address} if address else {})).encode()
        deadline = time.monotonic() + VERIFY_SECONDS
        try:
            return self._ask(body, VERIFY_SECONDS)
        except VerifierError as error:
            if not error.may_pass_on_retry:
                raise
        return self._ask(body, max(1, deadline - time.monotonic()))

    def _ask(self, body: bytes, timeout: float) -> Verdict:
        try:
            reply = self._http.send("POST", self._settings.verify_url, body=body, timeout=timeout)
        except CallError as error:
            raise VerifierError(
                f"the verifier cannot be reached: {error}",
                may_pass_on_retry=error.was_sent and not error.timed_out,
            ) from None
        # Refusals come with status 200 or 400, so only the body tells.
        fields = reply.json()
        passed, codes = fields.get("success"), fields.get("error-codes")
        codes = codes if isinstance(codes, list) else []
        if not isinstance(passed, bool) or (passed and reply.status != 200):
            raise VerifierError(f"the verifier answered {reply.status} without a verdict in JSON")
        if "internal-error" in codes:
            raise VerifierError("the verifier answered internal-error", may_pass_on_retry=True)
        for code in OUR_FAULTS:
            if code in codes:
                raise VerifierError(f"the verifier answered {code}: check TURNSTILE_SECRET_KEY")
        fault = next((code for code in VISITOR_FAULTS if code in codes), None)
        if fault is None and reply.status not in (200, 400):
            raise VerifierError(f"the verifier answered {reply.status}")
        return Verdict(
            passed,
            fault or "no known reason",
            str(fields.get("hostname") or "").lower(),
            str(fields.get("action") or ""),
        )


ACTION = "render-session"
MAX_TOKEN_LENGTH = 2048
MAX_IN_FLIGHT = 128


class ChallengeCheck:
    """Admits a new guest for a solved challenge, and starts its session.

    A site key is public, so a token counts only if it was solved on our page, for our action.
    """

    label = "challenge"

    def __init__(
        self,
        settings: TurnstileSettings,
        *,
        allowed_origins: Set[str],
        rates: Rates,
        limiter: RateLimiter,
        sessions: RenderSessionCheck,
        http: HttpClient,
    ) -> None:
        self._settings = settings
        self._origin_hostnames = frozenset(map(hostname_of, allowed_origins))
        self._rates = rates
        self._limiter = limiter
        self._sessions = sessions
        self._verifier = TurnstileVerifier(settings, http=http)
        self._concurrency = ConcurrencyLimit(
            MAX_IN_FLIGHT, lambda: _unavailable("too many tokens are in flight")
        )

    def __call__(self, context: RequestContext) -> Caller | None:
        token = context.environ.get("HTTP_X_TURNSTILE_TOKEN", "").strip()
        if not token:
            return None
        if len(token) > MAX_TOKEN_LENGTH:
            raise self._failed("the token is too long")
        self._limiter.admit_address("challenge", self._rates, context.address.group)
        try:
            with self._concurrency:
                verdict = self._verifier.verify(token, context.address.ip)
        except VerifierError as error:
            raise _unavailable(str(error)) from None
        if not verdict.passed:
            raise self._failed(f"the verifier refused the token: {verdict.reason}")
        if not self._settings.is_test_key:  # those answer with a made-up hostname and no action
            self._check_where_solved(verdict, context)
        return self._sessions.start(context)

    def required(self) -> Refusal:
        """Return the refusal that tells a page how to show the challenge."""
        message = "Solve the challenge, then send its token in X-Turnstile-Token."
        return self._refusal("challenge_required", message)

    def _check_where_solved(self, verdict: Verdict, context: RequestContext) -> None:
        expected = self._settings.hostnames or self._origin_hostnames | {context.hostname}
        if not verdict.hostname or verdict.hostname not in expected:
            raise self._failed(
                f"it was solved on {verdict.hostname[:255]}, not {' or '.join(sorted(expected))}. "
                "If that site is yours, list it in TURNSTILE_HOSTNAMES, or have your proxy pass "
                "the Host header on"
            )
        if verdict.action != ACTION:
            raise self._failed(f"its action is {verdict.action[:32]!r}, not {ACTION!r}")

    def _failed(self, cause: str) -> Refusal:
        message = "The challenge was not accepted. Solve a new one and try again."
        return self._refusal("challenge_failed", message, cause)

    def _refusal(self, code: str, message: str, cause: str | None = None) -> Refusal:
        data: dict[str, object] = {
            "siteKey": self._settings.site_key,
            "action": ACTION,
            "scriptUrl": self._settings.script_url,
        }
        return Refusal(401, code, message, data=data, cause=cause)


def _unavailable(cause: str) -> Refusal:
    message = "The challenge cannot be checked right now. Try again shortly, or sign in."
    return Refusal(503, "challenge_unavailable", message, retry_after=5, cause=cause)
