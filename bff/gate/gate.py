"""The gate: an ordered list of checks that identify the caller."""

import enum
import logging
from collections.abc import Callable, Sequence
from typing import Literal, Protocol

from flask import Flask, Request, abort, make_response
from werkzeug import Response
from werkzeug.exceptions import HTTPException

from bff.caller import GUEST, Caller
from bff.context import PROXY_SECRET_HEADER, RequestContext, environ_key
from bff.errors import Refusal
from bff.gate.delegation import DelegationTokens, offered_token
from bff.gate.flask_session import FlaskSessionCheck
from bff.gate.jwt import JwtCheck
from bff.gate.open_guests import OpenGuests
from bff.gate.refusals import login_required
from bff.gate.render_session import RenderSessionCheck
from bff.gate.shop_session import ShopSessionCheck
from bff.gate.turnstile import ChallengeCheck
from bff.lifecycle import Lifecycle
from bff.log import Notices, log_event, log_fault
from bff.ratelimit import RateLimiter
from bff.settings.gate import GateSettings
from bff.settings.limits import Rates, setting_suffix
from bff.upstream.http import HttpClient

_PROBES = ("healthz", "readyz", "metrics")  # a platform calls these routes directly
_NOT_THROUGH_PROXY = (
    "This gateway takes requests only through the shop's own site. "
    f"The {PROXY_SECRET_HEADER} header is missing or wrong."
)
_REFUSED_BY_HOST = "You are not allowed to do this. If that is a mistake, contact the shop."


class StandardCheck(enum.Enum):
    """A placeholder for a built-in check in a gate's list. The settings decide how it is built."""

    SESSION = enum.auto()
    RENDER_SESSION = enum.auto()
    TURNSTILE = enum.auto()


standard_checks = tuple(StandardCheck)

Check = Callable[[Request], Caller | Response | Literal[False] | None]


class _Step(Protocol):
    """A check as the gate runs it. It returns the caller, or None to let the next one try."""

    label: str  # names the check in logs and metrics

    def __call__(self, context: RequestContext) -> Caller | None: ...


class Gate:
    """Runs the checks in order. The first that answers decides, and if none does, it refuses.

    `screen` is called with each admitted caller and a guest's address. It raises a `Refusal` for
    one that is blocked.
    """

    def __init__(
        self,
        checks: Sequence[Check | StandardCheck],
        settings: GateSettings,
        *,
        app: Flask,
        limiter: RateLimiter,
        challenge_rates: Rates,
        http: HttpClient,
        lifecycle: Lifecycle,
        screen: Callable[[Caller, str | None], None],
    ) -> None:
        self._settings = settings
        self._notices = Notices()
        standard = _standard_steps(
            settings, app, limiter, challenge_rates, http, lifecycle, self._notices
        )
        self._screen = screen
        self.tokens = DelegationTokens(settings.secret_keys)
        # A token comes first, whatever the host lists: its visitor has already passed the rest.
        self._steps: list[_Step] = [self.tokens]
        for check in checks:
            self._steps += (
                standard[check] if isinstance(check, StandardCheck) else [_HostCheck(check)]
            )
        self._challenge = next((s for s in self._steps if isinstance(s, ChallengeCheck)), None)
        self._steps_with_claims = [s for s in self._steps if isinstance(s, JwtCheck | _HostCheck)]
        self._should_warn_of_proxy = not (settings.trusted_proxies or settings.address_header)

    def check_proxy_secret(self, context: RequestContext) -> None:
        """Refuse a request that did not come through the shop's proxy, if a secret is set."""
        is_required = self._settings.proxy_secret and context.route not in _PROBES
        if is_required and not context.has_proxy_secret:
            self.tokens.require(context, _NOT_THROUGH_PROXY)

    def admit(self, context: RequestContext, *, needs_claims: bool = False) -> Caller:
        """Return the caller, or raise a `Refusal`.

        With `needs_claims`, only the checks that can give claims run: the JWT's and the host's.
        """
        if context.caller and not needs_claims:  # a challenge's token cannot be verified twice
            self._screen(context.caller, context.guest_address)
            return context.caller
        if not (context.is_proxied_api and offered_token(context)):  # a token holds its address
            self._warn_if_address_is_doubtful(context)
        for step in self._steps_with_claims if needs_claims else self._steps:
            try:
                caller = step(context)
            except (Refusal, HTTPException):
                raise
            except Exception as error:  # noqa: BLE001
                log_fault(error, **context.log_fields, check=step.label)
                message = "The gateway could not check who you are. Try again later."
                raise Refusal(503, "gate_unavailable", message) from None
            if caller is not None:
                context.caller, context.admitted_by = caller, step.label
                if caller.tier not in ("user", GUEST):
                    self._warn_of_unknown_tier(caller.tier)
                self._screen(caller, context.guest_address)
                return caller
        raise self._final_refusal(context, None if needs_claims else self._challenge)

    @staticmethod
    def _final_refusal(context: RequestContext, challenge: ChallengeCheck | None) -> Refusal:
        if context.deferred_refusal and not challenge:
            return context.deferred_refusal
        refusal = challenge.required() if challenge else login_required()
        refusal.cause = context.ignored_sign_in
        return refusal

    def _warn_of_unknown_tier(self, tier: str) -> None:
        if setting_suffix(tier) not in self._settings.named_tiers:
            self._notices.once(
                f"No limit or budget names the tier {tier[:64]!a}, so it gets a user's limits."
            )

    def _warn_if_address_is_doubtful(self, context: RequestContext) -> None:
        environ, header = context.environ, self._settings.address_header
        if context.stated_address:
            return
        if header and environ_key(header) not in environ:
            self._notices.once(
                f"A request came without {header}, which BFF_CLIENT_ADDRESS_HEADER names. "
                "If it bypassed your platform, it could have chosen its own address."
            )
        is_ignored = self._should_warn_of_proxy and "HTTP_X_FORWARDED_FOR" in environ
        if is_ignored and "werkzeug.proxy_fix.orig" not in environ:
            self._should_warn_of_proxy = False
            log_event(
                logging.WARNING,
                "untrusted_proxy",
                message="X-Forwarded-For is ignored, because BFF_TRUSTED_PROXIES is 0. If a proxy "
                "stands in front, all guests now share one address and its limits. That does no "
                "harm in development. For production, see docs/guides/addresses.md.",
            )


def _standard_steps(
    settings: GateSettings,
    app: Flask,
    limiter: RateLimiter,
    challenge_rates: Rates,
    http: HttpClient,
    lifecycle: Lifecycle,
    notices: Notices,
) -> dict[StandardCheck, list[_Step]]:
    """Build the steps that each placeholder stands for under these settings."""
    steps: dict[StandardCheck, list[_Step]] = {check: [] for check in StandardCheck}
    steps[StandardCheck.SESSION].append(FlaskSessionCheck(app, notices=notices))
    if settings.jwt:
        steps[StandardCheck.SESSION].append(
            JwtCheck(settings.jwt, notices=notices, http=http, lifecycle=lifecycle)
        )
    if settings.shop_session:
        shop = ShopSessionCheck(settings.shop_session, limiter=limiter, notices=notices, http=http)
        steps[StandardCheck.SESSION].append(shop)
    if settings.guests == "open":
        steps[StandardCheck.TURNSTILE].append(OpenGuests())
    elif settings.guests == "challenge" and settings.turnstile:
        sessions = RenderSessionCheck(settings.secret_keys, dev=settings.dev)
        steps[StandardCheck.RENDER_SESSION].append(sessions)
        steps[StandardCheck.TURNSTILE].append(
            ChallengeCheck(
                settings.turnstile,
                allowed_origins=settings.allowed_origins,
                rates=challenge_rates,
                limiter=limiter,
                sessions=sessions,
                http=http,
            )
        )
    return steps


class _HostCheck:
    """Adapts a check that the host app wrote, and validates what it returns."""

    label = "custom"

    def __init__(self, check: Check) -> None:
        if not callable(check):
            raise TypeError("A gate lists functions of the request, and *standard_checks.")
        self._check = check

    def __call__(self, context: RequestContext) -> Caller | None:
        answer: object = self._check(context.request)
        if answer is None or isinstance(answer, Caller):
            return answer
        if answer is False:
            raise Refusal(403, "forbidden", _REFUSED_BY_HOST)
        if isinstance(answer, Response | tuple):
            abort(make_response(answer))
        # A plain True would admit a caller with no id, for whom no limit or budget can be kept.
        raise Refusal(
            503,
            "gate_unavailable",
            "The gateway could not check who you are. Its log has the details.",
            cause=f"a check returned {type(answer).__name__}, "
            "and must return a Caller, None, False or a response",
        )
