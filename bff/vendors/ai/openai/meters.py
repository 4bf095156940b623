"""Where OpenAI's replies and streams report their usage."""

import re
from typing import Any

from bff.billing.model_prices import Price, Tokens, is_count, tokens_in
from bff.upstream.reply import json_object
from bff.vendors.ai.events import data_of
from bff.vendors.ai.meter import Meter, inside

# These only spare most events the parser. The model's own text can match them too.
_MAY_COUNT = re.compile(rb'"usage"\s*:\s*\{|\[DONE\]|"error"')
_MAY_END = re.compile(rb'"(response\.(completed|incomplete|failed)|error)"')
_LAST_EVENTS = ("response.completed", "response.incomplete", "response.failed", "error")


class ChatMeter(Meter):
    def __init__(self, price: Price, *, shows_usage: bool) -> None:
        super().__init__(price)
        self._shows_usage = shows_usage
        self._has_failed = False

    def tokens_of(self, usage: dict[str, Any]) -> Tokens | None:
        return _tokens(usage, "prompt_tokens", "completion_tokens")

    def read_event(self, event: bytes) -> bool:
        if not _MAY_COUNT.search(event):
            return True
        data = data_of(event)
        if data == b"[DONE]":
            # Some servers put the usage on a chunk that also has a choice, or on every chunk.
            self.has_seen_last, self.has_final_usage = True, not self._has_failed
            return True
        chunk = json_object(data)
        if chunk.get("error"):
            self._has_failed, self.has_final_usage = True, False
            return True
        is_only_usage = isinstance(chunk.get("usage"), dict) and not chunk.get("choices")
        self.note(chunk.get("usage"), is_final=is_only_usage)
        # Code that did not ask for this chunk reads `choices[0]` of each.
        return self._shows_usage or not is_only_usage


class ResponsesMeter(Meter):
    def tokens_of(self, usage: dict[str, Any]) -> Tokens | None:
        return _tokens(usage, "input_tokens", "output_tokens")

    def read_whole(self, reply: dict[str, Any]) -> None:
        if reply.get("status") not in ("queued", "in_progress"):  # in the background
            super().read_whole(reply)

    def read_event(self, event: bytes) -> bool:
        if _MAY_END.search(event):
            fields = json_object(data_of(event))
            if fields.get("type") in _LAST_EVENTS:
                self.note(inside(fields.get("response"), "usage"), is_final=True)
                self.has_seen_last = True
        return True


def _tokens(usage: dict[str, Any], input_name: str, output_name: str) -> Tokens | None:
    written = inside(usage.get(f"{input_name}_details"), "cache_write_tokens")
    used = tokens_in(usage.get(input_name), usage.get(output_name), written)
    total = usage.get("total_tokens")
    if used and is_count(total) and total > used.input + used.output:
        return used._replace(output=total - used.input)  # some count reasoning only in the total
    return used
