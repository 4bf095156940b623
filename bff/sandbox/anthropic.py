"""A stand-in for Anthropic's Messages API.

Offered tools, it calls the first, unless the last message holds a tool's result.
"""

import json
from typing import Any

from bff.sandbox.model import Model, chosen_tool, error_reply, new_id
from bff.sandbox.standin import Reply, Request, json_object, json_reply


class Anthropic(Model):
    def serve(self, request: Request) -> Reply | None:
        if "anthropic-version" not in request.headers:
            return error_reply(400, "invalid_request_error", "anthropic-version is required")
        match request.method, request.path, request.json:
            case "POST", "/v1/messages", {"messages": [*_, last], "max_tokens": int(limit)}:
                return self._message(request, last, limit)
        return None

    def _message(self, request: Request, last: object, limit: int) -> Reply:
        body = request.json
        has_result = '"tool_result"' in json.dumps(last)
        tool = chosen_tool(body.get("tools", []), body.get("tool_choice"), has_result=has_result)
        wanted = (body.get("output_config") or {}).get("format") or {}
        tokens, bill = self.compose(request, limit, tool.get("input_schema", wanted.get("schema")))
        block: dict[str, Any] = {"type": "text", "text": "".join(tokens)}
        empty: dict[str, Any] = {"text": ""}
        deltas = [{"type": "text_delta", "text": token} for token in tokens]
        ending: dict[str, Any] = {
            "stop_reason": "max_tokens" if len(tokens) == limit else "end_turn"
        }
        if tool:
            given = json_object(block["text"])
            block = {
                "type": "tool_use",
                "id": new_id("toolu"),
                "name": tool["name"],
                "input": given,
            }
            deltas = [{"type": "input_json_delta", "partial_json": token} for token in tokens]
            empty, ending = {"input": {}}, {"stop_reason": "tool_use"}
        ending["stop_sequence"] = None
        head: dict[str, Any] = {
            "id": new_id("msg"),
            "type": "message",
            "role": "assistant",
            "model": body["model"],
        }
        usage = {"input_tokens": bill.input_tokens, "output_tokens": bill.output_tokens}
        if not body.get("stream"):
            return json_reply(200, head | ending | {"content": [block], "usage": usage})

        begun: dict[str, Any] = head | {"content": [], "usage": usage | {"output_tokens": 1}}
        return self.stream(
            [
                {"type": "message_start", "message": begun},
                {"type": "content_block_start", "index": 0, "content_block": block | empty},
                {"type": "ping"},
                *({"type": "content_block_delta", "index": 0, "delta": d} for d in deltas),
                {"type": "content_block_stop", "index": 0},
                {"type": "message_delta", "delta": ending, "usage": {"output_tokens": bill[1]}},
                {"type": "message_stop"},
            ]
        )
