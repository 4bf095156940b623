"""A stand-in for OpenAI's chat completions, responses and images.

Offered tools, it calls the first, unless the last message is a tool's result.
"""

import base64
import itertools
import json
from collections.abc import Iterator
from email import message_from_bytes
from email.policy import HTTP
from typing import Any

from bff.sandbox.artwork import draw_artwork
from bff.sandbox.model import Model, chosen_tool, error_reply, new_id
from bff.sandbox.standin import Reply, Request, json_reply

Json = dict[str, Any]

ANY_JSON = {"properties": {"title": {"type": "string"}}}  # for a request that gives no schema


class OpenAi(Model):
    def __init__(self, *, key: str) -> None:
        super().__init__(key=key)
        self._stored: dict[str, Json] = {}  # output items, by id

    def serve(self, request: Request) -> Reply | None:
        match request.method, request.path, request.json:
            case "POST", "/v1/chat/completions", {"messages": [*_, last]}:
                return self._chat(request, last)
            case "POST", "/v1/responses", {"input": str() | [_, *_] as given}:
                return self._respond(request, {} if isinstance(given, str) else given[-1])
            case "POST", "/v1/images/generations", {"prompt": str()} as fields:
                return _images(fields)
            case "POST", "/v1/images/edits", fields:
                fields = fields or _form_fields(request)
                return _images(fields) if fields.keys() & {"image", "image[]", "images"} else None
        return None

    def _chat(self, request: Request, last: Json) -> Reply:
        body = request.json
        if "max_tokens" in body and "max_completion_tokens" in body:
            return error_reply(400, "invalid_request_error", "Send only one limit on tokens.")
        tools = [tool["function"] for tool in body.get("tools") or ()]
        tool = chosen_tool(tools, body.get("tool_choice"), has_result=last["role"] == "tool")
        wanted = body.get("response_format") or {}
        schema = ANY_JSON if wanted.get("type") == "json_object" else None
        schema = tool.get("parameters") or wanted.get("json_schema", {}).get("schema") or schema
        limit, count = body.get("max_completion_tokens", body.get("max_tokens")), body.get("n") or 1
        tokens, bill = self.compose(request, limit, schema, count)
        usage = {"prompt_tokens": bill[0], "completion_tokens": bill[1], "total_tokens": sum(bill)}
        head = {"id": new_id("chatcmpl"), "created": 0, "model": body["model"]}
        message: Json = {"role": "assistant", "content": "".join(tokens), "refusal": None}
        ending = "length" if len(tokens) == limit else "stop"
        deltas: list[Json] = [{"role": "assistant"}, *({"content": token} for token in tokens)]
        if tool:
            function = {"name": tool["name"], "arguments": message["content"]}
            call = {"id": new_id("call"), "type": "function", "function": function}
            message |= {"content": None, "tool_calls": [call]}
            deltas[1:], ending = [{"tool_calls": [call | {"index": 0}]}], "tool_calls"
        if not body.get("stream"):
            choice = {"message": message | {"annotations": []}, "finish_reason": ending}
            choices = [choice | {"index": index} for index in range(count)]
            whole = {"object": "chat.completion", "choices": choices, "usage": usage}
            return json_reply(200, head | whole)

        def chunks() -> Iterator[Json | str]:
            chunk = head | {"object": "chat.completion.chunk", "usage": None}
            for delta, index in itertools.product([*deltas, {}], range(count)):
                choice = {
                    "index": index,
                    "delta": delta,
                    "finish_reason": None if delta else ending,
                }
                yield chunk | {"choices": [choice]}
            if (body.get("stream_options") or {}).get("include_usage"):
                yield chunk | {"choices": [], "usage": usage}
            yield "[DONE]"

        return self.stream(chunks())

    def _respond(self, request: Request, last: Json) -> Reply:
        body = request.json
        given = body["input"] if isinstance(body["input"], list) else []
        ids = [item["id"] for item in given if item.get("type") == "item_reference"]
        if unknown := [id for id in ids if id not in self._stored]:
            return error_reply(404, "invalid_request_error", f"Item {unknown[0]} was not found.")
        stored_bytes = sum(len(json.dumps(self._stored[id])) for id in ids)

        has_result = last.get("type") == "function_call_output"
        tool = chosen_tool(body.get("tools") or [], body.get("tool_choice"), has_result=has_result)
        schema = tool.get("parameters") or (body.get("text") or {}).get("format", {}).get("schema")
        tokens, bill = self.compose(request, body.get("max_output_tokens"), schema, 1, stored_bytes)
        text = "".join(tokens)
        part = {"type": "output_text", "text": text, "annotations": []}
        item: Json = {"type": "message", "role": "assistant", "content": [part]}
        if tool:
            item = {"type": "function_call", "call_id": new_id("call")}
            item |= {"name": tool["name"], "arguments": text}
        item |= {"id": new_id("fc" if tool else "msg"), "status": "completed"}
        if body.get("store") is not False:
            self._stored[item["id"]] = item
        begun = {"id": new_id("resp"), "object": "response", "created_at": 0}
        begun |= {"model": body["model"], "status": "in_progress", "output": []}
        usage = {
            "input_tokens": bill.input_tokens,
            "input_tokens_details": {"cached_tokens": 0},
            "output_tokens": bill.output_tokens,
            "output_tokens_details": {"reasoning_tokens": 0},
            "total_tokens": sum(bill),
        }
        whole = begun | {"status": "completed", "output": [item], "usage": usage}
        if not body.get("stream"):
            return json_reply(200, whole)

        steps = [
            ("created", {"response": begun}),
            *_steps_of(item, tokens),
            ("completed", {"response": whole}),
        ]
        return self.stream(
            {"type": f"response.{name}", "sequence_number": number, **fields}
            for number, (name, fields) in enumerate(steps)
        )


def _steps_of(item: Json, tokens: list[str]) -> Iterator[tuple[str, Json]]:
    """The events that stream one output item."""
    is_call = item["type"] == "function_call"
    empty: Json = {"arguments": ""} if is_call else {"content": []}
    yield "output_item.added", {"output_index": 0, "item": item | empty | {"status": "in_progress"}}
    place = {"item_id": item["id"], "output_index": 0}
    if is_call:
        for token in tokens:
            yield "function_call_arguments.delta", place | {"delta": token}
        yield "function_call_arguments.done", place | {"arguments": item["arguments"]}
    else:
        [part], place["content_index"] = item["content"], 0
        yield "content_part.added", place | {"part": part | {"text": ""}}
        for token in tokens:
            yield "output_text.delta", place | {"delta": token, "logprobs": []}
        yield "output_text.done", place | {"text": part["text"], "logprobs": []}
        yield "content_part.done", place | {"part": part}
    yield "output_item.done", {"output_index": 0, "item": item}


def _images(fields: Json) -> Reply:
    image = {"b64_json": base64.b64encode(draw_artwork(fields["prompt"]).encode()).decode()}
    return json_reply(200, {"created": 0, "data": [image] * int(fields.get("n") or 1)})


def _form_fields(request: Request) -> Json:
    head = f"Content-Type: {request.headers['Content-Type']}\r\n\r\n".encode()
    form: Any = message_from_bytes(head + request.body, policy=HTTP)
    fields = {}
    for part in form.iter_parts():
        name = part.get_param("name", header="Content-Disposition")
        fields[name] = part.get_payload(decode=True).decode(errors="replace")
    return fields
