"""The fields of OpenAI's requests whose cost the request bounds.

`parsed`, `parsed_arguments` and the like are what the SDKs add to the messages that they return.
"""

from collections.abc import Set
from typing import Any

from bff.vendors.ai.schema import anything, many, not_allowed, only, record, scalar, text_or, typed

_COMMON = (
    "model stream temperature top_p top_logprobs parallel_tool_calls store user "
    "safety_identifier prompt_cache_key"
)
_SERVICE_TIER = only("auto", "default")
_STREAM_OPTIONS = record("include_usage include_obfuscation")
_REFUSAL = record("type refusal")

_FUNCTION = record("name description strict", parameters=anything)
_FUNCTION_CALL = record("name arguments", parsed_arguments=anything)
_CHAT_MESSAGE = record(
    "role name refusal tool_call_id reasoning reasoning_content",
    content=text_or(many(typed({"text": record("type text"), "refusal": _REFUSAL}))),
    tool_calls=many(
        typed(
            {
                "function": record("type id index", function=_FUNCTION_CALL),
                "custom": record("type id index", custom=record("name input")),
            },
            default="function",
        )
    ),
    function_call=_FUNCTION_CALL,
    annotations=many(typed({"url_citation": anything})),
    parsed=anything,
)
_CHAT_TOOLS = {
    "function": record("type", function=_FUNCTION),
    "custom": record("type", custom=record("name description", format=anything)),
}
_CHAT_ALLOWED_TOOLS = record("type", allowed_tools=record("mode", tools=many(typed(_CHAT_TOOLS))))
CHAT = record(
    f"{_COMMON} n max_tokens max_completion_tokens seed frequency_penalty presence_penalty "
    "logprobs reasoning_effort verbosity",
    messages=many(_CHAT_MESSAGE),
    tools=many(typed(_CHAT_TOOLS)),
    tool_choice=text_or(typed(_CHAT_TOOLS | {"allowed_tools": _CHAT_ALLOWED_TOOLS})),
    functions=many(_FUNCTION),
    function_call=text_or(record("name")),
    response_format=record("type", json_schema=record("name description strict", schema=anything)),
    stop=text_or(many(scalar)),
    logit_bias=anything,
    metadata=anything,
    modalities=only(["text"]),
    service_tier=_SERVICE_TIER,
    stream_options=_STREAM_OPTIONS,
)

_TEXT = record("type text", annotations=anything, logprobs=anything, parsed=anything)
_CONTENT = text_or(many(typed({"input_text": _TEXT, "output_text": _TEXT, "refusal": _REFUSAL})))
_MESSAGE = record("type id role status phase", content=_CONTENT)
_CALL = record(
    "type id status call_id name namespace arguments input",
    parsed_arguments=anything,
    caller=only({"type": "direct"}),
    **{"async": only(False)},
)
_CALL_OUTPUT = record("type id status call_id name", output=_CONTENT)
_THOUGHTS = many(record("type text"))


def _message(item: dict[str, Any], path: str, listed: Set[str]) -> None:
    is_reference = "id" in item and (item.get("role") is None or item.get("content") is None)
    if is_reference and "item_reference" not in listed:
        raise not_allowed(f"The stored item at {path}", "item_reference")
    _MESSAGE(item, path, listed)


_ITEMS = {
    "message": _message,
    "function_call": _CALL,
    "function_call_output": _CALL_OUTPUT,
    "custom_tool_call": _CALL,
    "custom_tool_call_output": _CALL_OUTPUT,
    "reasoning": record("type id status encrypted_content", summary=_THOUGHTS, content=_THOUGHTS),
}
_TOOLS = {
    "function": record("type name description strict", parameters=anything, output_schema=anything),
    "custom": record("type name description", format=anything),
}
_ALLOWED_TOOLS = record("type mode", tools=many(typed(_TOOLS)))
RESPONSES = record(
    f"{_COMMON} instructions max_output_tokens truncation",
    input=text_or(many(typed(_ITEMS, default="message"))),
    tools=many(typed(_TOOLS)),
    tool_choice=text_or(typed(_TOOLS | {"allowed_tools": _ALLOWED_TOOLS})),
    text=record("verbosity", format=record("type name description strict", schema=anything)),
    reasoning=record("effort summary generate_summary"),
    include=many(scalar),
    metadata=anything,
    background=only(False),
    service_tier=_SERVICE_TIER,
    stream_options=_STREAM_OPTIONS,
)

# A model's `each` is the price of what it makes by default, which these do not exceed.
IMAGES = record(
    "model prompt n stream response_format output_compression background moderation style user "
    "safety_identifier",
    size=only("auto", "256x256", "512x512", "1024x1024"),
    quality=only("auto", "low", "standard"),
    output_format=only("png", "jpeg", "webp"),
    partial_images=only(0),
)
