"""One table's API, on the one paid call. Each kind says what may be sent, and what it costs."""

import json
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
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
from bff.services import Services
from bff.settings.gateway import Settings
from bff.settings.limits import for_each_caller, setting_suffix
from bff.vendors.ai.config import ProviderConfig
from bff.vendors.ai.refusals import (
    asks_for_long_wait,
    forbid_retry,
    invites_retry,
    may_pass_soon,
    sdk_refusal,
)
from bff.vendors.ai.relay import Call, Relay
from bff.vendors.ai.retries import TRY_NUMBER, NumberedRetryGuard, RetryGuard

METHODS = ("GET", "POST", "PUT", "PATCH", "DELETE")

_SERVER_ONLY = "Only the shop's server may call this API, with a BFF-Token as its API key."

Pricer = Callable[[RequestContext, Caller], Call]


class Provider(ABC):
    BASE_URL: ClassVar[str] = ""  # the vendor's
    KEY_NAME: ClassVar[str] = ""  # its usual setting, for messages
    MAX_COUNT: ClassVar[int] = 1  # of answers or images in one call

    prices: Mapping[str, Price]  # by model or route

    def __init__(self, config: ProviderConfig, settings: Settings) -> None:
        self.name = config.name
        self.base_url = config.address("base_url", self.BASE_URL)
        needs_key = self.BASE_URL and not config.has("base_url")
        self.key = config.secret("key", needed=f'"{self.KEY_NAME}"' if needs_key else "")
        self.listed = config.names("fields") or frozenset()
        self.server_only = config.flag("server_only")
        self.tiers = config.names("tiers")
        if self.tiers is not None and not self.tiers:
            config.complain("tiers", "lists no one. Leave it out to admit all who may spend")
        self._tier_suffixes = frozenset(map(setting_suffix, self.tiers or ()))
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

    def stop_retries(self, response: Response) -> None:
        """The API refused a call that stays charged, so the client must not send it again."""
        forbid_retry(response)

    def attach(self, services: Services) -> None:
        self.services = services
        headers = self.key_headers(self.key) if self.key else {}
        self.relay = Relay(services.http, self.key, headers, seconds=self._seconds)

    def admit(self, context: RequestContext) -> Caller:
        tokens = self.services.gate.tokens
        if self.server_only:
            tokens.require(context, _SERVER_ONLY)
        if self.policy.delegates and tokens.visitor(
            context
        ):  # or a token could be renewed for ever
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
        call = pricer(context, self.admit(context))
        retry_guard = self.retry_guard_for(context, call)
        holds: list[Hold] = []  # none, if the call is refused or replayed

        def send(hold: Hold) -> Response:
            holds.append(hold)
            if retry_guard:
                retry_guard.before_sending(hold, self._seconds)
            return self.relay.send(context, call, hold)

        quote = PricedCall(call.credits, send, target=call.url)
        try:
            response = self.services.paid_calls.run(context, self.policy, lambda _: quote)
        except Refusal as refusal:
            # A 409 speaks of an earlier try, which was not free.
            if retry_guard and may_pass_soon(refusal) and refusal.status != 409:
                retry_guard.allow_next()
            raise
        except StoreError:  # only what comes before the call raises it
            if retry_guard:
                retry_guard.allow_next()
            raise
        self._add_the_bill(response, call.credits, holds[0] if holds else None)
        if retry_guard and invites_retry(response):
            retry_guard.allow_next()
        return response

    def _add_the_bill(self, response: Response, held: int, hold: Hold | None) -> None:
        if hold:
            response.headers["BFF-Held"] = str(held)
            if not response.is_streamed:
                response.headers["BFF-Charged"] = str(hold.credits)
        if response.status_code >= 400:
            if not (hold and hold.is_refunded):
                self.stop_retries(response)
            elif asks_for_long_wait(response):
                forbid_retry(response)


def read_fields(context: RequestContext, *, optional: bool = False) -> tuple[dict[str, Any], int]:
    """The body's JSON object, and its size in bytes."""
    body = read_body(context.request, max_bytes=MAX_PAID_BYTES, optional=optional)
    return parse_object(body or b"{}", unique_keys=True), len(body)


def encoded(fields: Mapping[str, object]) -> bytes:
    """The API is sent what was checked, written anew, so that no parser can read it otherwise."""
    try:
        return msgspec.json.encode(fields)
    except UnicodeEncodeError:  # half an emoji, which goes on as the escape that it came as
        try:
            text = json.dumps(fields, ensure_ascii=False, allow_nan=False, separators=(",", ":"))
        except ValueError:
            raise invalid("The body has a number that is too large.") from None
        return text.encode(errors="backslashreplace")
