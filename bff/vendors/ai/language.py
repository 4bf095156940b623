"""What the APIs of language models share: fixed paths, an output limit, and a hold in tokens."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

from werkzeug import Response
from werkzeug.exceptions import MethodNotAllowed

from bff.billing.model_prices import TOKEN_KEYS, Price, parse_token_count
from bff.body import invalid
from bff.context import RequestContext
from bff.errors import Refusal
from bff.finding import Finding, warning
from bff.settings.gateway import Settings
from bff.vendors.ai.config import ProviderConfig
from bff.vendors.ai.fixed import SystemPrompt, read_fixed
from bff.vendors.ai.meter import Pricing, StatedCosts
from bff.vendors.ai.provider import Pricer, Provider, encoded, read_fields
from bff.vendors.ai.refusals import no_such_path
from bff.vendors.ai.schema import MAX_COUNT, Inspection, Schema, whole_number

DEFAULT_OUTPUT_TOKENS = 1024
DEFAULT_MAX_IMAGES = 4
OUTPUT_LIMITS = ("max_tokens", "max_completion_tokens", "max_output_tokens")
IMAGE_TYPES = frozenset(("image", "image_url", "input_image"))


@dataclass
class LanguageRequest:
    """A checked request. Its `fields` are what the API is sent, and may still be changed."""

    fields: dict[str, Any]
    model: str
    price: Price
    seen: Inspection
    spare_bytes: int  # how much longer the visitor's body was than our encoding of it


class LanguageProvider(Provider):
    """Base class for an API that bills by tokens. A subclass fills in `paths`."""

    PRICE_KEYS: ClassVar[tuple[str, ...]] = TOKEN_KEYS

    paths: Mapping[str, Pricer]
    usual_extra_tokens = 0  # for a model without `extra_input_tokens`

    def __init__(self, config: ProviderConfig, settings: Settings) -> None:
        super().__init__(config, settings)
        self.prices = config.prices(
            "models", _model_name, example="some-model", keys=self.PRICE_KEYS
        )
        limit = config.get("max_output_tokens", parse_token_count)
        self.max_output = limit or DEFAULT_OUTPUT_TOKENS
        self.clamps_output = config.flag("clamp_output")
        self.max_images = config.get("max_images", parse_token_count) or DEFAULT_MAX_IMAGES
        self.system = SystemPrompt(config, allows_others="system" in self.listed)
        counts = dict.fromkeys(OUTPUT_LIMITS, self.max_output) | {"n": MAX_COUNT}
        self.fixed = read_fixed(config, counts=counts)
        # The limit has three names. Fixed under any, it holds on every path.
        limits = [self.fixed.pop(name) for name in OUTPUT_LIMITS if name in self.fixed]
        self._fixed_limit: int | None = min(limits, default=None)
        if "model" in self.fixed and self.fixed["model"] not in list(self.prices):
            config.complain("fixed", "must set model to one of the table's models")
        self._stated_costs = StatedCosts(settings.money)
        if self.base_url.endswith(("/chat/completions", "/responses", "/v1/messages")):
            config.complain("base_url", "must end before the call's own path, as an SDK's does")

    def serve(self, context: RequestContext) -> Response:
        if context.subpath not in self.paths:
            raise no_such_path(", ".join(self.paths))
        if context.request.method != "POST":
            raise MethodNotAllowed(["POST", "OPTIONS"], "Use POST on this route.")
        return self.pay(context, self.paths[context.subpath])

    def full_hold(self, price: Price, body_bytes: int, count: int) -> int:
        added = len((self.system.text or "").encode()) + self._extra_tokens(price)
        return price.most(body_bytes + added, self._fixed_limit or self.max_output, count)

    def check(self) -> Iterator[Finding]:
        by_tokens = {model: price for model, price in self.prices.items() if price.rates}
        if by_tokens and self.is_open_chat():
            yield warning(
                f"Visitors can use [{self.name}] as a chatbot for any purpose, within their "
                "budgets, because it has no system prompt.",
                'Give the table one, as in system = "You help shoppers choose a print."',
            )
        for model, price in by_tokens.items():
            if "cache_control" in self.listed and not _prices_cache_writes(price):
                yield warning(
                    f"[{self.name}] {model}: cache_control is allowed, and a write to the cache "
                    "costs more than other input.",
                    "Give the model a `cache_write` price, for the longest-lived cache.",
                )
            if self.listed & IMAGE_TYPES and price.image_tokens is None:
                yield warning(
                    f"[{self.name}] {model}: images are allowed, and are held as text. That is "
                    "far too much for one in the body, and too little for one at an address.",
                    "Give the model `image_tokens`, the most that it bills for one image.",
                )

    def is_open_chat(self) -> bool:
        """Whether a visitor can call a language model with no prompt of the shop's."""
        return self.system.text is None and not self.server_only

    def read(
        self, context: RequestContext, schema: Schema, fixed: Mapping[str, Any]
    ) -> LanguageRequest:
        """Check the visitor's body against `schema`, and add the `fixed` fields."""
        sent, size = read_fields(context)
        spare_bytes = max(0, size - len(encoded(sent)))
        fields = {name: value for name, value in sent.items() if name not in fixed}
        model: Any = fixed.get("model", fields.get("model"))
        price = self.price_of(model)
        if price.rates is None and price.each is None:
            raise Refusal(400, "model_not_allowed", "That model has a price only for edits.")
        takes_images = price.image_tokens is not None
        seen = Inspection(self.listed, takes_images, _prices_cache_writes(price), fixed)
        schema(fields, "", seen)
        self.complete(fields, fixed, images=seen.images)
        # Spare bytes are held too, except beside images, whose JSON escapes are not text.
        return LanguageRequest(fields, model, price, seen, 0 if seen.images else spare_bytes)

    def complete(self, fields: dict[str, Any], fixed: Mapping[str, Any], *, images: int) -> None:
        """Add the `fixed` fields to checked ones, and make the checks that every path shares."""
        if images > self.max_images:
            limit = f"{self.max_images} at most, with those in earlier messages"
            raise invalid(f"The request has {images} images. This API's `max_images` is {limit}.")
        fields |= fixed
        if not isinstance(fields.get("stream"), bool | None):
            raise invalid("stream must be true or false.")

    def input_tokens(self, request: LanguageRequest) -> int:
        """The most tokens that the request's input can be, as its fields now stand.

        No token is shorter than a byte, and JSON's own marks cover those that frame a message.
        """
        seen, price = request.seen, request.price
        return (
            len(encoded(request.fields))
            + request.spare_bytes
            - seen.image_bytes
            + seen.images * (price.image_tokens or 0)
            + seen.earlier_reasoning * self.max_output
            + self._extra_tokens(price)
        )

    def pricing(self, context: RequestContext, model: str, price: Price, count: int = 1) -> Pricing:
        return Pricing(model, price, count, self._stated_costs, context.log_fields)

    def take_output_limit(self, fields: dict[str, Any], *names: str) -> int:
        """Remove each name for the limit, so that the API is sent one: the one that is priced."""
        if self._fixed_limit:
            asked = [self._fixed_limit]
        else:
            limits = {name: whole_number(fields, name) for name in names}
            asked = [self.allowed_output(name, limit) for name, limit in limits.items() if limit]
        for name in names:
            fields.pop(name, None)
        return max(asked, default=self.max_output)

    def allowed_output(self, name: str, tokens: int) -> int:
        """The tokens that the field `name` asks for, lowered or refused if they are too many."""
        if tokens > self.max_output and not self.clamps_output:
            message = (
                f"{name} may be {self.max_output} at most. The shop can have a larger one "
                "lowered to that by setting `clamp_output = true` for this API."
            )
            raise Refusal(400, "too_many_tokens", message)
        return min(tokens, self.max_output)

    def _extra_tokens(self, price: Price) -> int:
        stated = price.extra_input_tokens
        return self.usual_extra_tokens if stated is None else stated


def _prices_cache_writes(price: Price) -> bool:
    return price.rates is not None and price.rates.cache_write > price.rates.input


def _model_name(name: str) -> str:
    if not name or not name.isprintable():
        raise ValueError("must be a model's name")
    return name
