"""Where OpenAI's replies and streams, and compatible servers', report their usage."""

import re
from collections.abc import Callable, Mapping
from typing import Any

from bff.billing.model_prices import Tokens, is_count, tokens_in
from bff.upstream.reply import json_object
from bff.vendors.ai.events import data_of
from bff.vendors.ai.meter import Meter, Pricing, inside, usage_in
from bff.vendors.ai.provider import encoded

# Only events that match are parsed. A match proves nothing, as the model's text can match too.
_CHAT_MAY_COUNT = re.compile(
    rb'"usage"\s*:\s*\{|"finish_reason"\s*:\s*"|\[DONE\]|"error"|error\b[:\r\n]'
)
_RESPONSES_MAY_COUNT = re.compile(
    rb'"(response\.(completed|incomplete|failed|output_item\.\w+)|error)"'
)
_ERROR_LINE = re.compile(rb"(?:^|[\r\n])(?:error:|event: ?error[\r\n])")  # the first is llama.cpp's
_LAST_EVENTS = ("response.completed", "response.incomplete", "response.failed", "error")
_OPENING_EVENTS = ("response.created", "response.queued", "response.in_progress")
# A whole reply has the status 429 or 503 for these. A stream sends them after its opening events.
_NOT_STARTED = ("rate_limit_exceeded", "insufficient_quota", "server_is_overloaded")
_OTHER_CACHED_NAMES = ("prompt_cache_hit_tokens", "cached_tokens", "num_cached_tokens")


class ChatMeter(Meter):
    """Reads a chat completion. `shows_usage` says whether the visitor asked for a usage chunk."""

    def __init__(self, pricing: Pricing, *, shows_usage: bool) -> None:
        super().__init__(pricing)
        self._shows_usage = shows_usage

    def tokens_of(self, usage: dict[str, Any]) -> Tokens | None:
        return _tokens(usage, "prompt_tokens", "completion_tokens")

    def parse_event(self, event: bytes) -> bool:
        if not _CHAT_MAY_COUNT.search(event):
            return True
        data = data_of(event)
        if data == b"[DONE]":
            # Some servers put the usage on a chunk that also has a choice, or on every chunk.
            self.has_seen_last = True
            self.has_final_usage |= not self.has_failed
            return True
        chunk = json_object(data)
        is_error = bool(chunk.get("error") or _ERROR_LINE.search(event))
        usage, choices = usage_in(chunk), chunk.get("choices")
        if is_error:
            self.has_failed = True
            self.has_final_usage &= self.may_end
            self.has_output |= isinstance(choices, list) and any(map(_has_output, choices))
        is_only_usage = isinstance(usage, dict) and not choices and not is_error
        has_finished = isinstance(choices, list) and any(
            inside(choice, "finish_reason") for choice in choices
        )
        self.may_end |= is_error or is_only_usage or has_finished
        self.note(usage, is_final=self.may_end)
        # Code that did not ask for this chunk reads `choices[0]` of each.
        return self._shows_usage or not is_only_usage


class ResponsesMeter(Meter):
    """Reads a response, and gives `keep` the most tokens that each of its output items can be."""

    def __init__(
        self, pricing: Pricing, limit: int, keep: Callable[[Mapping[str, int]], None] | None
    ) -> None:
        super().__init__(pricing)
        self._limit = limit
        self._keep = keep
        self._item_bytes: dict[str, int] = {}  # by id
        self._last_event = b""
        self._is_opening = True  # every event so far is one of `_OPENING_EVENTS`

    def tokens_of(self, usage: dict[str, Any]) -> Tokens | None:
        return _tokens(usage, "input_tokens", "output_tokens")

    def read_whole(self, reply: dict[str, Any]) -> None:
        if reply.get("status") not in ("queued", "in_progress"):  # in the background
            super().read_whole(reply)
            self._note_items(reply.get("output"))

    def parse_event(self, event: bytes) -> bool:
        if not event.startswith(b":"):
            self._last_event = event
        if self._is_opening or _RESPONSES_MAY_COUNT.search(event):
            fields = json_object(data_of(event))
            kind, response = fields.get("type"), fields.get("response")
            self._note_items([fields.get("item")])
            if kind in _LAST_EVENTS or fields.get("error"):
                self._note_items(inside(response, "output"))
                self.note(inside(response, "usage"), is_final=True)
                self.has_seen_last = True
                self.has_failed = kind not in ("response.completed", "response.incomplete")
                error = fields.get("error") or inside(response, "error") or fields
                if self._is_opening and inside(error, "code") in _NOT_STARTED:
                    self.has_output = False
            self._is_opening &= kind in _OPENING_EVENTS or not data_of(event)
        return True

    def error_fields(self) -> dict[str, object]:
        number = json_object(data_of(self._last_event)).get("sequence_number")
        return {"sequence_number": number + 1 if is_count(number) else 0}

    def finish(self) -> None:
        if self._keep:
            output = self.used.output if self.used else self._limit
            self._keep({id: max(size, output) for id, size in self._item_bytes.items()})

    def _note_items(self, items: object) -> None:
        for item in items if isinstance(items, list) and self._keep else ():
            if isinstance(id := inside(item, "id"), str):
                # Reasoning is encrypted, so only the output's tokens say how long it is.
                self._item_bytes[id] = 0 if item.get("type") == "reasoning" else len(encoded(item))


class ImagesMeter(Meter):
    """Reads a whole reply of images. Their price is flat, so the tokens are only recorded."""

    def tokens_of(self, usage: dict[str, Any]) -> Tokens | None:
        return _tokens(usage, "input_tokens", "output_tokens")


def _has_output(choice: object) -> bool:
    delta = inside(choice, "delta")
    return isinstance(delta, dict) and any(part for name, part in delta.items() if name != "role")


def _tokens(usage: dict[str, Any], input_name: str, output_name: str) -> Tokens | None:
    details = usage.get(f"{input_name}_details")
    cached = [inside(details, "cached_tokens"), *map(usage.get, _OTHER_CACHED_NAMES)]
    written, read = inside(details, "cache_write_tokens"), next(filter(None, cached), 0)
    used = tokens_in(usage.get(input_name), usage.get(output_name), written, read)
    total = usage.get("total_tokens")
    if used and is_count(total) and total > used.input + used.output:
        return used._replace(output=total - used.input)  # some count reasoning only in the total
    return used
