"""The `anthropic` kind: the Messages API."""

import re
from typing import Any

from bff.billing.model_prices import Tokens, is_count, tokens_in
from bff.caller import Caller
from bff.context import RequestContext
from bff.errors import Refusal
from bff.settings.gateway import Settings
from bff.upstream.reply import json_object
from bff.vendors.ai.config import ProviderConfig
from bff.vendors.ai.events import data_of
from bff.vendors.ai.input_images import bytes_in_url, image_part
from bff.vendors.ai.language import LanguageProvider
from bff.vendors.ai.meter import Meter, Pricing, inside
from bff.vendors.ai.provider import encoded
from bff.vendors.ai.relay import Call
from bff.vendors.ai.schema import (
    Inspection,
    Record,
    Schema,
    anything,
    cache_control,
    many,
    not_allowed,
    only,
    scalar,
    text_or,
    typed,
    unless_fixed,
    unless_listed,
)

HEADERS = {"anthropic-version": "2023-06-01"}
# With tools or an output format, the API adds a system prompt of its own, and bills it.
ADDED_PROMPT_TOKENS = 1000
MIN_THINKING_TOKENS = 1024

# For citations, the API marks each sentence, which can take more tokens than the text has bytes.
_UNCITED = only({"enabled": False})


def _block(scalars: str, **others: Schema) -> Record:
    return Record(f"type {scalars}", cache_control=cache_control, **others)


def _image_bytes(block: dict[str, Any]) -> int | None:
    match block.get("source"):
        case {"type": "base64", "media_type": str(media_type), "data": str(data)}:
            return bytes_in_url(f"data:{media_type};base64,{data}")
        case {"type": "url", "url": url}:
            return bytes_in_url(url)
        case {"type": "file"}:
            return 0
    return None


def _text_document(block: dict[str, Any], path: str, seen: Inspection) -> None:
    """Admit a plain-text document. A PDF is billed by its pages, which its bytes do not bound."""
    if inside(block.get("source"), "type") != "text":
        raise not_allowed(f"The document at {path}, which is not plain text,", "document")
    source = Record("type media_type data")
    _block("title context", source=source, citations=_UNCITED)(block, path, seen)


def _tool_reference(block: dict[str, Any], path: str, seen: Inspection) -> None:
    unless_listed("tool_reference", _block("tool_name name"))(block, path, seen)
    seen.tool_references += 1


_TEXT = _block("text", citations=anything, parsed_output=anything, parsed=anything)
_IMAGE_SOURCE = typed({"base64": Record("type media_type data"), "url": Record("type url")})
_IMAGE = _block("", source=_IMAGE_SOURCE, transformations=Record("oversized_image"))
_SEARCH_RESULT = _block("source title", content=many(typed({"text": _TEXT})), citations=_UNCITED)
_PARTS: dict[str, Schema] = {
    "text": _TEXT,
    "image": image_part("image", _IMAGE, _image_bytes),
    "document": unless_listed("document", _text_document),
    "search_result": unless_listed("search_result", _SEARCH_RESULT),
    "tool_reference": _tool_reference,
}
_TOOL_CHANGE = _block("", tool=typed({"tool_reference": _tool_reference}))
_BLOCKS: dict[str, Schema] = {
    **_PARTS,
    "tool_use": _block("id name", input=anything, caller=only({"type": "direct"})),
    "tool_result": _block("tool_use_id is_error", content=text_or(many(typed(_PARTS)))),
    "tool_addition": unless_listed("tool_addition", _TOOL_CHANGE),
    "tool_removal": unless_listed("tool_removal", _TOOL_CHANGE),
    "thinking": Record("type thinking signature"),
    "redacted_thinking": Record("type data"),
}
_TOOL = _block(
    "name description strict eager_input_streaming defer_loading",
    input_schema=anything,
    input_examples=anything,
    allowed_callers=only(["direct"]),
)
_FORMAT = Record("type", schema=anything)
# These only remove input. Compaction, the other kind of edit, is a call of its own.
_CLEARING = typed({"clear_tool_uses_20250919": anything, "clear_thinking_20251015": anything})
_THINKING = Record("type budget_tokens display", block_binding=Record("prefix_mismatch_behavior"))
_MESSAGE = Record(
    "role clear_at",
    content=text_or(many(typed(_BLOCKS))),
    output_config=unless_fixed("output_config", unless_listed("output_config", Record("effort"))),
)
MESSAGES = Record(
    "model max_tokens stream temperature top_p top_k",
    messages=many(_MESSAGE),
    system=text_or(many(typed({"text": _TEXT}))),
    tools=many(typed({"custom": _TOOL}, default="custom")),
    tool_choice=Record("type name disable_parallel_tool_use"),
    output_config=Record("effort", format=_FORMAT, task_budget=anything),
    output_format=unless_listed("output_format", _FORMAT),
    stop_sequences=many(scalar),
    metadata=Record("user_id"),
    thinking=unless_listed("thinking", _THINKING),  # counted within max_tokens
    diagnostics=unless_listed("diagnostics", Record("previous_message_id")),  # of cache misses
    context_management=unless_listed("context_management", Record(edits=many(_CLEARING))),
    cache_control=cache_control,
    service_tier=only("auto", "standard_only"),
    speed=only("standard"),
    inference_geo=only("global"),
)

# Only events that match are parsed. A match proves nothing, as the model's text can match too.
_MAY_COUNT = re.compile(rb'"(message_(start|delta|stop)|error)"')


class Anthropic(LanguageProvider):
    """Proxies Anthropic's Messages API."""

    BASE_URL = "https://api.anthropic.com"
    KEY_NAME = "ANTHROPIC_API_KEY"

    def __init__(self, config: ProviderConfig, settings: Settings) -> None:
        super().__init__(config, settings)
        # Anthropic's SDKs add /v1 to their base URL, and the AI SDK does not.
        self.paths = dict.fromkeys(("v1/messages", "messages"), self._messages)
        self._url = f"{self.base_url.removesuffix('/v1')}/v1/messages"

    def key_headers(self, key: str) -> dict[str, str]:
        return {"Authorization": f"Bearer {key}", "x-api-key": key}  # the SDKs' new way, and old

    def _messages(self, context: RequestContext, caller: Caller) -> Call:
        request = self.read(context, MESSAGES, self.fixed)
        fields = request.fields
        self.system.refuse_others(fields, "system", fields.get("messages") or [])
        if self.system.text:
            fields["system"] = _put_first(self.system.text, fields.get("system"))
        input_tokens = self.input_tokens(request) + _tool_tokens(fields, request.seen)

        asked = fields.get("max_tokens")
        limit = fields["max_tokens"] = self.take_output_limit(fields, "max_tokens")
        if self.clamps_output and limit != asked:
            _lower_thinking_budget(fields, limit)
        pricing = self.pricing(context, request.model, request.price)
        credits, meter = pricing.hold(input_tokens, limit), MessagesMeter(pricing)
        return Call("POST", self._url, encoded(fields), credits, HEADERS, request.model, meter)


def _put_first(ours: str, visitors: str | list[object] | None) -> str | list[object]:
    if not visitors:
        return ours
    blocks = [{"type": "text", "text": visitors}] if isinstance(visitors, str) else visitors
    return [{"type": "text", "text": ours}, *blocks]


def _tool_tokens(fields: dict[str, Any], seen: Inspection) -> int:
    """The input that tools and output formats bring, beyond their own bytes."""
    tools = fields.get("tools") or []
    has_format = fields.get("output_format") or inside(fields.get("output_config"), "format")
    tokens = ADDED_PROMPT_TOKENS if tools or has_format else 0
    if seen.tool_references:
        tokens += seen.tool_references * max(map(len, map(encoded, tools)), default=0)
    return tokens


def _lower_thinking_budget(fields: dict[str, Any], limit: int) -> None:
    """Lower the budget to half of `max_tokens` if it is not below that, as the API requires."""
    budget = inside(fields.get("thinking"), "budget_tokens")
    if type(budget) is not int or budget < limit:
        return
    if limit <= MIN_THINKING_TOKENS:
        message = (
            f"Thinking needs an output limit above {MIN_THINKING_TOKENS}, and this API allows "
            f"{limit}. Switch thinking off, or have the shop raise `max_output_tokens`."
        )
        raise Refusal(400, "too_many_tokens", message)
    lowered = max(MIN_THINKING_TOKENS, limit // 2)
    fields["thinking"] = fields["thinking"] | {"budget_tokens": lowered}


class MessagesMeter(Meter):
    """Reads the usage in a message, or in its stream."""

    def __init__(self, pricing: Pricing) -> None:
        super().__init__(pricing)
        self._usage: dict[str, Any] = {}
        self._has_counted_output = False  # the first event reports one token, whatever follows

    def tokens_of(self, usage: dict[str, Any]) -> Tokens | None:
        # A stream's figures are cumulative, and each event gives only some.
        self._usage |= {name: count for name, count in usage.items() if count is not None}
        # The totals leave out iterations such as a compaction, which are billed too.
        iterations = self._usage.get("iterations")
        reports = [_sum([self._usage]), _sum(iterations) if isinstance(iterations, list) else None]
        return max(filter(None, reports), key=lambda used: used.input + used.output, default=None)

    def parse_event(self, event: bytes) -> bool:
        fields = json_object(data_of(event)) if _MAY_COUNT.search(event) else {}
        match fields.get("type"):
            case "message_start":
                self.note(inside(fields.get("message"), "usage"), is_final=False)
            case "message_delta":
                self.note(fields.get("usage"), is_final=False)
                self._has_counted_output = is_count(inside(fields.get("usage"), "output_tokens"))
            case "message_stop":
                self.has_seen_last, self.has_final_usage = True, self._has_counted_output
            case "error":
                self.has_seen_last = self.has_failed = True
        return True


def _sum(usages: list[Any]) -> Tokens | None:
    fresh = output = written = read = 0
    for usage in usages:
        counts = (
            inside(usage, "input_tokens"),
            inside(usage, "output_tokens"),
            inside(usage, "cache_creation_input_tokens") or 0,
            inside(usage, "cache_read_input_tokens") or 0,
        )
        if not all(map(is_count, counts)):
            return None
        fresh, output = fresh + counts[0], output + counts[1]
        written, read = written + counts[2], read + counts[3]
    return tokens_in(fresh + written + read, output, written, read)
