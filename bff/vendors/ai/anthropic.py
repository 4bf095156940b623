"""The `anthropic` kind: the Messages API."""

import re
from collections.abc import Iterator
from typing import Any

from bff.billing.model_prices import Price, Tokens, is_count, tokens_in
from bff.caller import Caller
from bff.context import RequestContext
from bff.finding import Finding, warning
from bff.settings.gateway import Settings
from bff.upstream.reply import json_object
from bff.vendors.ai.config import ProviderConfig
from bff.vendors.ai.events import data_of
from bff.vendors.ai.language import LanguageProvider
from bff.vendors.ai.meter import Meter, inside
from bff.vendors.ai.provider import encoded
from bff.vendors.ai.relay import Call
from bff.vendors.ai.schema import anything, many, only, record, scalar, text_or, typed

HEADERS = {"anthropic-version": "2023-06-01"}
# With tools or an output format, the API adds a system prompt of its own, and bills it.
ADDED_PROMPT_TOKENS = 1000

_TEXT = record("type text", citations=only([]), parsed_output=anything, parsed=anything)
_TEXTS = text_or(many(typed({"text": _TEXT})))
_BLOCKS = {
    "text": _TEXT,
    "tool_use": record("type id name", input=anything, caller=only({"type": "direct"})),
    "tool_result": record("type tool_use_id is_error", content=_TEXTS),
    "thinking": record("type thinking signature"),
    "redacted_thinking": record("type data"),
}
_TOOL = record(
    "type name description strict eager_input_streaming",
    input_schema=anything,
    input_examples=anything,
)
MESSAGES = record(
    "model max_tokens stream temperature top_p top_k",
    messages=many(record("role", content=text_or(many(typed(_BLOCKS))))),
    system=_TEXTS,
    tools=many(typed({"custom": _TOOL}, default="custom")),
    tool_choice=record("type name disable_parallel_tool_use"),
    output_config=record("effort", format=record("type", schema=anything)),
    stop_sequences=many(scalar),
    metadata=record("user_id"),
    thinking=only({"type": "disabled"}),
    service_tier=only("auto", "standard_only"),
    speed=only("standard"),
)

# This only spares most events the parser. The model's own text can match it too.
_MAY_COUNT = re.compile(rb'"(message_(start|delta|stop)|error)"')


class Anthropic(LanguageProvider):
    BASE_URL = "https://api.anthropic.com"
    KEY_NAME = "ANTHROPIC_API_KEY"

    def __init__(self, config: ProviderConfig, settings: Settings) -> None:
        super().__init__(config, settings)
        self.paths = {"v1/messages": self._messages}
        self._url = f"{self.base_url.removesuffix('/v1')}/v1/messages"

    def key_headers(self, key: str) -> dict[str, str]:
        return {"Authorization": f"Bearer {key}", "x-api-key": key}  # the SDKs' new way, and old

    def check(self) -> Iterator[Finding]:
        for model, price in self.prices.items():
            if "cache_control" in self.listed and price.cache_write <= price.input:
                yield warning(
                    f"[{self.name}] {model}: cache_control is allowed, and a write to the cache "
                    "costs more than other input.",
                    "Give the model a `cache_write` price, for the longest-lived cache.",
                )

    def _messages(self, context: RequestContext, caller: Caller) -> Call:
        fields, price, input_tokens = self.read(context, MESSAGES)
        limit = fields["max_tokens"] = self.take_output_limit(fields, "max_tokens")
        if fields.get("tools") or inside(fields.get("output_config"), "format"):
            input_tokens += ADDED_PROMPT_TOKENS
        credits = price.most(input_tokens, limit, 1)
        return Call("POST", self._url, encoded(fields), credits, HEADERS, MessagesMeter(price))


class MessagesMeter(Meter):
    def __init__(self, price: Price) -> None:
        super().__init__(price)
        self._usage: dict[str, Any] = {}
        self._has_output = False  # the first event reports one token of it, whatever follows

    def tokens_of(self, usage: dict[str, Any]) -> Tokens | None:
        # A stream's figures are cumulative, and each event gives only some.
        self._usage |= {name: count for name, count in usage.items() if count is not None}
        fresh = self._usage.get("input_tokens")
        written = self._usage.get("cache_creation_input_tokens", 0)
        read = self._usage.get("cache_read_input_tokens", 0)
        if not (is_count(fresh) and is_count(written) and is_count(read)):
            return None
        return tokens_in(fresh + written + read, self._usage.get("output_tokens"), written)

    def read_event(self, event: bytes) -> bool:
        fields = json_object(data_of(event)) if _MAY_COUNT.search(event) else {}
        match fields.get("type"):
            case "message_start":
                self.note(inside(fields.get("message"), "usage"), is_final=False)
            case "message_delta":
                self.note(fields.get("usage"), is_final=False)
                self._has_output = is_count(inside(fields.get("usage"), "output_tokens"))
            case "message_stop":
                self.has_seen_last, self.has_final_usage = True, self._has_output
            case "error":
                self.has_seen_last = True
        return True
