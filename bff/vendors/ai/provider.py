"""The base class of the proxied APIs, which runs each request as a paid call."""

import json
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from difflib import get_close_matches
from functools import cache
from typing import Any, ClassVar

import msgspec
from werkzeug import Response

from bff.billing.hold import Hold
from bff.billing.model_prices import Price
from bff.billing.paid_call import PricedCall, RoutePolicy
from bff.body import MAX_PAID_BYTES, invalid, parse_object, read_body
from bff.caller import Caller
from bff.context import RequestContext
from bff.errors import Refusal, StoreError
from bff.finding import Finding
from bff.replies import when_finished
from bff.services import Services
from bff.settings.gateway import Settings
from bff.settings.limits import for_each_caller, setting_suffix
from bff.vendors.ai.config import ProviderConfig
from bff.vendors.ai.refusals import (
    ChargedFailure,
    asks_for_long_wait,
    forbid_retry,
    invites_retry,
    may_pass_soon,
    sdk_refusal,
)
from bff.vendors.ai.relay import Call, Relay
from bff.vendors.ai.retries import TRY_NUMBER, NumberedRetryGuard, RetryGuard

METHODS = ("GET", "POST", "PUT", "PATCH", "DELETE")
FAILED_DEPENDENCY = 424

_SERVER_ONLY = "Only the shop's server may call this API, with a BFF-Token as its API key."

Pricer = Callable[[RequestContext, Caller], Call]


class Provider(ABC):
    """Base class for a proxied API. A subclass validates requests and prices them."""

    BASE_URL: ClassVar[str] = ""  # the vendor's
    KEY_NAME: ClassVar[str] = ""  # its usual setting, for messages
    MAX_COUNT: ClassVar[int] = 1  # of answers or images in one call

    prices: Mapping[str, Price]  # by model or route

    def __init__(self, config: ProviderConfig, settings: Settings) -> None:
        self.name = config.name
        self.kind = type(self).__name__.lower()
        self.base_url = config.address("base_url", self.BASE_URL)
        needs_key = self.BASE_URL and not config.has("base_url")
        self.key = config.secret("key", needed=f'"{self.KEY_NAME}"' if needs_key else "")
        self.listed = config.names("fields") or frozenset()
        self.server_only = config.flag("server_only")
        self.tiers = config.names("tiers")
        if self.tiers is not None and not self.tiers:
            config.complain("tiers", "lists no one. Leave it out to admit all who may spend")
        self._tier_suffixes = frozenset(map(setting_suffix, self.tiers or ()))
        self.unknown_tiers = _unknown_tiers(config, self.tiers or frozenset(), settings)
        self._headers = config.headers("headers")
        self.money = settings.money
        rates = settings.quota.rates["generate"]
        if limit := config.rates("limit"):
            rates = for_each_caller(limit)
        self.policy = RoutePolicy(f"proxy/{self.name}", rates)
        self._seconds = settings.generate_timeout

    @abstractmethod
    def key_headers(self, key: str) -> dict[str, str]:
        """How the API wants its key."""

    @abstractmethod
    def serve(self, context: RequestContext) -> Response:
        """Find what the visitor asks for among the kind's paths, and `pay` for it."""

    def full_hold(self, price: Price, body_bytes: int, count: int) -> int:
        """The hold for a call that asks for all the output that it may."""
        return price.most(body_bytes, 0, count)

    def check(self) -> Iterator[Finding]:
        """What the doctor should say of this table, besides its prices."""
        return iter(())

    def refuse(self, refusal: Refusal) -> Response:
        return sdk_refusal(refusal)

    def unretried_status(self, context: RequestContext, status: int) -> int:
        """The status for a charged failure, since some clients ignore X-Should-Retry."""
        is_ai_sdk = "ai-sdk/" in context.environ.get("HTTP_USER_AGENT", "")
        is_retried = status in (408, 409, 429) or status >= 500
        return FAILED_DEPENDENCY if is_ai_sdk and is_retried else status

    def attach(self, services: Services) -> None:
        self.services = services
        headers = self.key_headers(self.key) if self.key else {}
        taken = set(map(str.lower, headers))
        headers |= {name: value for name, value in self._headers.items() if name not in taken}
        self.relay = Relay(services.http, self.key, headers, seconds=self._seconds)

    def admit(self, context: RequestContext) -> Caller:
        tokens = self.services.gate.tokens
        if self.server_only:
            tokens.require(context, _SERVER_ONLY)
        if self.policy.delegates and tokens.visitor(context):  # or a token could renew itself
            raise Refusal(403, "forbidden", "A BFF-Token cannot call a table that has `delegate`.")
        caller = self.services.paid_calls.admit(context)
        if self.tiers is not None and setting_suffix(caller.tier) not in self._tier_suffixes:
            raise Refusal(403, "forbidden", "This API is not open to callers of your tier.")
        return caller

    def price_of(self, model: object) -> Price:
        if isinstance(model, str) and model in self.prices:
            return self.prices[model]
        message = f"That model is not allowed. Send {' or '.join(self.prices)}."
        raise Refusal(400, "model_not_allowed", message)

    def retry_guard_for(self, context: RequestContext, call: Call) -> RetryGuard | None:
        """What tells this client's retries from its new calls."""
        is_numbered = TRY_NUMBER in context.environ
        return NumberedRetryGuard(self.services.store, context, call) if is_numbered else None

    def pay(self, context: RequestContext, pricer: Pricer) -> Response:
        """Admit the caller, have `pricer` check and price the request, then hold and send it."""
        call = pricer(context, self.admit(context))
        retry_guard = self.retry_guard_for(context, call)
        holds: list[Hold] = []  # none, if the call is refused or replayed

        def send(hold: Hold) -> Response:
            holds.append(hold)
            if retry_guard:
                retry_guard.before_sending(hold, self._seconds)
            return self.relay.send(context, call, hold)

        is_estimate = call.meter is not None and call.meter.is_by_tokens
        priced = PricedCall(call.credits, send, call.url, call.model, is_estimate)
        try:
            response = self.services.paid_calls.run(context, self.policy, lambda _: priced)
        except Refusal as refusal:
            # A 409 speaks of an earlier try, which was not free.
            if retry_guard and may_pass_soon(refusal) and refusal.status != 409:
                retry_guard.allow_next()
            if refusal.stays_charged and refusal.status != 409:
                status = self.unretried_status(context, refusal.status)
                raise ChargedFailure(refusal, status) from None
            raise
        except StoreError:  # only what comes before the call raises it
            if retry_guard:
                retry_guard.allow_next()
            raise
        hold = holds[0] if holds else None
        self._add_headers(context, response, call.credits, hold)
        if retry_guard and invites_retry(response):
            retry_guard.allow_next()
        elif retry_guard and hold and response.status_code < 300:
            _allow_retry_if_refunded(response, hold, retry_guard)
        return response

    def _add_headers(
        self, context: RequestContext, response: Response, held: int, hold: Hold | None
    ) -> None:
        """Say what the call cost, and whether to retry it. A replayed reply has no `hold`."""
        if hold:
            response.headers["BFF-Held"] = str(held)
            if not response.is_streamed:
                response.headers["BFF-Charged"] = str(hold.credits)
        if response.status_code >= 400:
            if not (hold and hold.is_refunded):
                forbid_retry(response)
                response.status_code = self.unretried_status(context, response.status_code)
            elif asks_for_long_wait(response):
                forbid_retry(response)


def _allow_retry_if_refunded(response: Response, hold: Hold, retry_guard: RetryGuard) -> None:
    """A 200 can hold nothing but an error, which a stream shows only as it is read."""

    @cache  # once, though the end of a stream may be reported twice
    def allow() -> None:
        if hold.is_refunded:
            retry_guard.allow_next()

    if response.is_streamed:
        when_finished(response, allow)
    else:
        allow()


def _unknown_tiers(config: ProviderConfig, tiers: frozenset[str], settings: Settings) -> list[str]:
    """The tiers that no setting names. One that is spelled like another is warned of at once."""
    known = ["USER", "GUEST", *settings.gate.named_tiers]
    unknown = []
    for tier in sorted(tiers):
        if setting_suffix(tier) in known:
            continue
        if close := get_close_matches(setting_suffix(tier), known, n=1, cutoff=0.75):
            config.warn(
                f"[{config.name}] tiers lists {json.dumps(tier)}, which no setting names, and "
                f'callers of other tiers get 403. Did you mean "{close[0].lower()}"?'
            )
        else:
            unknown.append(tier)
    return unknown


def read_fields(context: RequestContext, *, optional: bool = False) -> tuple[dict[str, Any], int]:
    """The body's JSON object, and its size in bytes."""
    body = read_body(context.request, max_bytes=MAX_PAID_BYTES, optional=optional)
    return parse_object(body or b"{}", unique_keys=True), len(body)


def encoded(fields: Mapping[str, object]) -> bytes:
    """The checked fields as JSON, written anew so that no parser can read them otherwise."""
    try:
        return msgspec.json.encode(fields)
    except UnicodeEncodeError:  # half an emoji, which goes on as the escape that it came as
        try:
            text = json.dumps(fields, ensure_ascii=False, allow_nan=False, separators=(",", ":"))
        except ValueError:
            raise invalid("The body has a number that is too large.") from None
        return text.encode(errors="backslashreplace")
