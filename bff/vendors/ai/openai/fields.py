"""The fields of OpenAI's requests, and of compatible servers', whose cost the request bounds.

`parsed`, `parsed_arguments` and the like are what the SDKs add to the messages that they return.
"""

from typing import Any

from bff.body import invalid
from bff.vendors.ai.input_images import bytes_in_url, image_part, not_an_image
from bff.vendors.ai.meter import inside
from bff.vendors.ai.schema import (
    Inspection,
    Record,
    Schema,
    anything,
    cache_control,
    earlier_reasoning,
    many,
    not_allowed,
    only,
    scalar,
    text_or,
    typed,
    unless_fixed,
    unless_listed,
)

_COMMON = (
    "model stream temperature top_p top_k min_p top_logprobs seed frequency_penalty "
    "presence_penalty repetition_penalty parallel_tool_calls store user user_id session_id "
    "safety_identifier prompt_cache_key prompt_cache_retention enable_thinking"
)
# `comparison_response_id` asks why the cache missed. That is free, and brings no input.
_CACHE_OPTIONS = Record("mode comparison_response_id", ttl=only("30m"))
_SHARED: dict[str, Schema] = {
    "metadata": anything,
    "moderation": unless_listed("moderation", Record("model", policy=anything)),  # free
    "service_tier": only("auto", "default", "flex", "on_demand"),
    "stream_options": Record("include_usage include_obfuscation"),
    "prompt_cache_options": unless_listed("prompt_cache_options", _CACHE_OPTIONS),
}
_CACHE_MARKS: dict[str, Schema] = {
    "cache_control": cache_control,
    "prompt_cache_breakpoint": unless_listed("prompt_cache_breakpoint", _CACHE_OPTIONS),
}
_REFUSAL = Record("type refusal")
_DETAIL = only("auto", "low", "high")


# chat/completions


def _chat_image_bytes(part: dict[str, Any]) -> int | None:
    image = part.get("image_url")
    return bytes_in_url(image if isinstance(image, str) else inside(image, "url"))


def _reasoning_detail(detail: object, path: str, seen: Inspection) -> None:
    Record("type id index format text summary signature data")(detail, path, seen)
    seen.earlier_reasoning += inside(detail, "data") is not None


_FUNCTION = Record("name description strict defer_loading", parameters=anything)
_FUNCTION_CALL = Record("name arguments", parsed_arguments=anything)
_CHAT_TEXT = Record("type text", **_CACHE_MARKS)
_CHAT_IMAGE = Record("type", image_url=text_or(Record("url", detail=_DETAIL)), **_CACHE_MARKS)
_CHAT_THOUGHT = Record("type closed signature", thinking=text_or(many(typed({"text": _CHAT_TEXT}))))
_CHAT_PARTS: dict[str, Schema] = {
    "text": _CHAT_TEXT,
    "refusal": _REFUSAL,
    "image_url": image_part("image_url", _CHAT_IMAGE, _chat_image_bytes),
    "thinking": unless_listed("thinking", _CHAT_THOUGHT),
}
_EXTRA_CONTENT = earlier_reasoning(
    unless_listed("extra_content", Record(google=Record("thought thought_signature")))
)
_TOOL_CALLS = {
    "function": Record("type id index", function=_FUNCTION_CALL, extra_content=_EXTRA_CONTENT),
    "custom": Record("type id index", custom=Record("name input")),
}
_CHAT_MESSAGE = Record(
    "role name refusal tool_call_id reasoning reasoning_content reasoning_signature prefix partial",
    content=text_or(many(typed(_CHAT_PARTS))),
    tool_calls=many(typed(_TOOL_CALLS, default="function")),
    function_call=_FUNCTION_CALL,
    annotations=many(typed({"url_citation": anything})),
    reasoning_details=unless_listed("reasoning_details", many(_reasoning_detail)),
    extra_content=_EXTRA_CONTENT,
    cache_control=cache_control,
    parsed=anything,
)
_CHAT_TOOLS = {
    "function": Record("type defer_loading", function=_FUNCTION, cache_control=cache_control),
    "custom": Record("type", custom=Record("name description", format=anything)),
}
_CHAT_TOOL = typed(_CHAT_TOOLS, default="function")
_CHAT_ALLOWED_TOOLS = Record("type", allowed_tools=Record("mode", tools=many(_CHAT_TOOL)))
_CHAT_REASONING = unless_listed("reasoning", Record("effort max_tokens enabled exclude summary"))
# The fields that ask for a number of tokens of reasoning, inside the object that holds each.
REASONING_BUDGETS = {"reasoning": "max_tokens", "thinking": "budget_tokens"}
CHAT = Record(
    f"{_COMMON} n max_tokens max_completion_tokens logprobs verbosity random_seed repeat_penalty "
    "reasoning_format include_reasoning disable_reasoning clear_thinking "
    "prompt_mode safe_prompt tool_stream",
    messages=many(_CHAT_MESSAGE),
    tools=many(_CHAT_TOOL),
    tool_choice=text_or(
        typed(_CHAT_TOOLS | {"allowed_tools": _CHAT_ALLOWED_TOOLS}, default="function")
    ),
    functions=unless_fixed("tools", many(_FUNCTION)),
    function_call=unless_fixed("tool_choice", text_or(Record("name"))),
    response_format=Record(
        "type", schema=anything, json_schema=Record("name description strict", schema=anything)
    ),
    stop=text_or(many(scalar)),
    logit_bias=anything,
    modalities=only(["text"]),
    reasoning=unless_fixed("reasoning_effort", _CHAT_REASONING),
    reasoning_effort=unless_fixed("reasoning", scalar),
    thinking=unless_listed("thinking", Record("type budget_tokens clear_thinking keep")),
    chat_template_kwargs=unless_listed(
        "chat_template_kwargs", Record("enable_thinking thinking clear_thinking reasoning_effort")
    ),
    usage=unless_listed("usage", Record("include")),
    transforms=only([], ["middle-out"]),
    cache_control=cache_control,
    **_SHARED,
)


# responses


def is_reference(item: dict[str, Any]) -> bool:
    """Whether an input item stands for one that the API has stored."""
    kind = item.get("type") or "message"
    is_bare = "id" in item and (item.get("role") is None or item.get("content") is None)
    return kind == "item_reference" or (kind == "message" and is_bare)


def _message_or_reference(item: dict[str, Any], path: str, seen: Inspection) -> None:
    if is_reference(item):
        if not isinstance(item.get("id"), str):
            raise invalid(f"{path}.id must be text.")
        seen.stored_items.append(item["id"])
    _MESSAGE(item, path, seen)


def _search_by_the_client(tool: dict[str, Any], path: str, seen: Inspection) -> None:
    """Admit a tool search only if the client runs it. The API's own bills the input again."""
    if tool.get("execution") != "client":
        raise not_allowed(f"The hosted tool at {path}", "tool_search")
    Record("type execution description", parameters=anything)(tool, path, seen)


_TEXT = Record(
    "type text", annotations=anything, logprobs=anything, parsed=anything, **_CACHE_MARKS
)
_IMAGE = Record("type image_url", detail=_DETAIL, **_CACHE_MARKS)
_PARTS: dict[str, Schema] = {
    "input_text": _TEXT,
    "output_text": _TEXT,
    "refusal": _REFUSAL,
    "input_image": image_part(
        "input_image", _IMAGE, lambda part: bytes_in_url(part.get("image_url"))
    ),
}
_CONTENT = text_or(many(typed(_PARTS)))
_MESSAGE = Record("type id role status phase", content=_CONTENT)
_DIRECT_CALL: dict[str, Schema] = {"caller": only({"type": "direct"}), "async": only(False)}
_DIRECT_TOOL: dict[str, Schema] = {"allowed_callers": only(["direct"]), "async": only(False)}
_CALL = Record(
    "type id status call_id name namespace arguments input",
    parsed_arguments=anything,
    **_DIRECT_CALL,
)
_CALL_OUTPUT = Record("type id status call_id name namespace", output=_CONTENT, **_DIRECT_CALL)
_THOUGHTS = many(Record("type text"))
_OWN_TOOLS: dict[str, Schema] = {
    "function": Record(
        "type name description strict defer_loading",
        parameters=anything,
        output_schema=anything,
        **_DIRECT_TOOL,
    ),
    "custom": Record("type name description defer_loading", format=anything, **_DIRECT_TOOL),
}
_NAMESPACE = Record("type name description", tools=many(typed(_OWN_TOOLS)))
_TOOLS = _OWN_TOOLS | {
    "namespace": unless_listed("namespace", _NAMESPACE),
    "tool_search": unless_listed("tool_search", _search_by_the_client),
}
_TOOL_LIST = many(typed(_TOOLS))
_MORE_TOOLS = unless_fixed("tools", _TOOL_LIST)
_SEARCH = "type id status call_id execution"
_ITEMS: dict[str, Schema] = {
    "message": _message_or_reference,
    "item_reference": _message_or_reference,
    "function_call": _CALL,
    "function_call_output": _CALL_OUTPUT,
    "custom_tool_call": _CALL,
    "custom_tool_call_output": _CALL_OUTPUT,
    "reasoning": earlier_reasoning(
        Record(
            "type id status encrypted_content format signature",
            summary=_THOUGHTS,
            content=_THOUGHTS,
        )
    ),
    "tool_search_call": unless_listed("tool_search_call", Record(_SEARCH, arguments=anything)),
    "tool_search_output": unless_listed("tool_search_output", Record(_SEARCH, tools=_MORE_TOOLS)),
    "additional_tools": unless_listed(
        "additional_tools", Record("type id role", tools=_MORE_TOOLS)
    ),
    "configuration_update": unless_listed(
        "configuration_update",
        Record("type id", reasoning=unless_fixed("reasoning", Record("effort"))),
    ),
}
_ALLOWED_TOOLS = Record("type mode", tools=_TOOL_LIST)
RESPONSES = Record(
    f"{_COMMON} instructions max_output_tokens max_tool_calls truncation",
    input=text_or(many(typed(_ITEMS, default="message"))),
    tools=_TOOL_LIST,
    tool_choice=text_or(typed(_TOOLS | {"allowed_tools": _ALLOWED_TOOLS})),
    text=Record("verbosity", format=Record("type name description strict", schema=anything)),
    reasoning=Record("effort summary generate_summary context", mode=only("standard")),
    include=many(scalar),
    background=only(False),
    **_SHARED,
)


# images/generations and images/edits


def _image_to_edit(image: object, path: str, seen: Inspection) -> None:
    if isinstance(image, dict):
        Record("image_url")(image, path, seen)
    url = image if isinstance(image, str) else inside(image, "image_url")
    if bytes_in_url(url) is None and inside(image, "file_id") is None:
        raise not_an_image(path)
    seen.images += path != "mask"


def _images_to_edit(images: object, path: str, seen: Inspection) -> None:
    (many(_image_to_edit) if isinstance(images, list) else _image_to_edit)(images, path, seen)


# A model's `each` or `edit` is the price of what it makes by default, which these do not exceed.
IMAGES = Record(
    "model prompt n stream response_format output_compression background moderation style user "
    "safety_identifier",
    size=only("auto", "256x256", "512x512", "1024x1024"),
    quality=only("auto", "low", "standard"),
    output_format=only("png", "jpeg", "webp"),
    partial_images=only(0),
)
EDITS = Record(
    **IMAGES.known,
    input_fidelity=only("low"),
    image=_images_to_edit,
    images=_images_to_edit,
    mask=_image_to_edit,
)
