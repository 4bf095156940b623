"""What the APIs of language models share: fixed paths, an output limit, and a hold in tokens."""

from collections.abc import Mapping
from typing import Any

from werkzeug import Response
from werkzeug.exceptions import MethodNotAllowed

from bff.billing.model_prices import Price
from bff.body import invalid
from bff.context import RequestContext
from bff.errors import Refusal
from bff.settings.gateway import Settings
from bff.vendors.ai.config import ProviderConfig
from bff.vendors.ai.provider import Pricer, Provider, encoded, read_fields
from bff.vendors.ai.refusals import no_such_path
from bff.vendors.ai.schema import Schema, whole_number

DEFAULT_OUTPUT_TOKENS = 1024
MAX_OUTPUT_TOKENS = 10_000_000


class LanguageProvider(Provider):
    paths: Mapping[str, Pricer]

    def __init__(self, config: ProviderConfig, settings: Settings) -> None:
        super().__init__(config, settings)
        self.prices = config.prices("models", _model_name, example="some-model", by_tokens=True)
        self.max_output = config.get("max_output_tokens", _token_limit) or DEFAULT_OUTPUT_TOKENS
        if self.base_url.endswith(("/chat/completions", "/responses", "/v1/messages")):
            config.complain("base_url", "must end before the call's own path, as an SDK's does")

    def serve(self, context: RequestContext) -> Response:
        if context.subpath not in self.paths:
            raise no_such_path(", ".join(self.paths))
        if context.request.method != "POST":
            raise MethodNotAllowed(["POST", "OPTIONS"], "Use POST on this route.")
        return self.pay(context, self.paths[context.subpath])

    def full_hold(self, price: Price, body_bytes: int, count: int) -> int:
        return price.most(body_bytes, self.max_output, count)

    def read(self, context: RequestContext, schema: Schema) -> tuple[dict[str, Any], Price, int]:
        """The checked body, its model's price, and the most tokens that its text can be.

        No token is shorter than a byte, and JSON's own marks cover those that frame a message.
        """
        fields, size = read_fields(context)
        price = self.price_of(fields.get("model"))
        schema(fields, "", self.listed)
        if not isinstance(fields.get("stream"), bool | None):
            raise invalid("stream must be true or false.")
        return fields, price, max(size, len(encoded(fields)))  # 1e15 grows when it is written

    def take_output_limit(self, fields: dict[str, Any], *names: str) -> int:
        """Removes each name for the limit, so that the API is sent one: the one that is priced."""
        asked = {name: limit for name in names if (limit := whole_number(fields, name))}
        for name, limit in asked.items():
            if limit > self.max_output:
                message = f"{name} may be {self.max_output} at most."
                raise Refusal(400, "too_many_tokens", message)
        for name in names:
            fields.pop(name, None)
        return max(asked.values(), default=self.max_output)


def _model_name(name: str) -> str:
    if not name or not name.isprintable():
        raise ValueError("must be a model's name")
    return name


def _token_limit(value: object) -> int:
    if type(value) is not int or not 1 <= value <= MAX_OUTPUT_TOKENS:
        raise ValueError(f"must be a whole number from 1 to {MAX_OUTPUT_TOKENS:,}")
    return value
