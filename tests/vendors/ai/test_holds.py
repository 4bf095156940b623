"""The hold bounds every body that is accepted, and what is sent is what was priced."""

import json
from fractions import Fraction
from math import ceil

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bff.vendors.ai.openai import OpenAi, usual_limit_name
from tests.support.scripted import reply
from tests.support.shop import as_user, outcome
from tests.vendors.ai.support import CHAT, HELLO, IMAGES, MESSAGES, RESPONSES, usage

ASK = {"model": "m", "input": "Hello"}
DRAW = {"model": "picture", "prompt": "waves"}
INVALID, NOT_ALLOWED = (400, "invalid_request"), (400, "field_not_allowed")
CACHED = {"cache_control": {"type": "ephemeral"}}


def size(body):
    return len(json.dumps(body))


def saying(*parts, **more):
    return HELLO | {"messages": [{"role": "user", "content": list(parts), **more}]}


def test_the_hold_is_charged_before_the_call_and_settled_after(proxy, api):
    during = []
    api.answer = lambda request: during.append(proxy.spent) or reply(200, usage(7, 3))
    response = proxy(CHAT, HELLO)
    assert during == [size(HELLO) + 200] == [int(response.headers["BFF-Held"])]
    assert proxy.spent == int(response.headers["BFF-Charged"]) == 13
    assert proxy.client.get("/api/usage", headers=as_user()).json["today"]["generate"] == 1


@pytest.mark.parametrize(
    ("asked", "limit", "count"),
    [
        ({}, 100, 1),
        ({"max_tokens": None, "max_completion_tokens": None, "n": None}, 100, 1),
        ({"max_tokens": 7}, 7, 1),
        ({"max_completion_tokens": 7, "n": 3}, 7, 3),
        ({"max_tokens": 90, "max_completion_tokens": 1}, 90, 1),
        ({"max_tokens": 1, "max_completion_tokens": 90}, 90, 1),
    ],
)
def test_one_output_limit_is_sent_and_it_is_the_one_priced(proxy, api, asked, limit, count):
    proxy(CHAT, HELLO | asked)
    sent = api.received[0].json
    assert {name: sent[name] for name in sent if "tokens" in name} == {"max_tokens": limit}
    assert proxy.spent == size(HELLO | asked) + 2 * limit * count


def test_openai_itself_is_sent_the_newer_name():
    assert usual_limit_name(OpenAi.BASE_URL) == "max_completion_tokens"


def test_the_operator_names_the_limit_that_the_server_obeys(proxy_for, api):
    proxy_for(chat='max_tokens_field = "max_completion_tokens"')(CHAT, HELLO | {"max_tokens": 7})
    assert api.received[0].json == HELLO | {"max_completion_tokens": 7}


def test_odd_counts_are_refused(proxy, api):
    places = [(CHAT, HELLO, name) for name in ("n", "max_tokens", "max_completion_tokens")]
    places += [(RESPONSES, ASK, "max_output_tokens"), (MESSAGES, HELLO, "max_tokens")]
    for path, body, name in [*places, (IMAGES, DRAW, "n")]:
        for odd in (0, -1, True, 1.5, 2.0, "9", [9], {}):
            assert outcome(proxy(path, body | {name: odd})) == INVALID, (name, odd)
        for large in (129, 10**40):
            code = "invalid_request" if name == "n" else "too_many_tokens"
            assert outcome(proxy(path, body | {name: large})) == (400, code)
    assert (api.received, proxy.spent) == ([], 0)


def test_what_parsers_read_differently_is_refused(proxy, api):
    for body, refusal in [
        ('{"model": "m", "max_tokens": 1, "max_tokens": 9999}', INVALID),
        ('{"model": "m", "n": 1, "\\u006e": 99}', INVALID),
        ('{"model": "m", "messages": [{"content": [], "content": "x"}]}', INVALID),
        ('{"model": "m", "n": 1e999}', INVALID),
        ('{"model": "m", "temperature": NaN}', INVALID),
        ('{"model": "m", "user": "\\ud83d", "temperature": 1e999}', INVALID),
        ('{"model": "m", "stream": "true"}', INVALID),
        ('{"model": "m", "stream": 1}', INVALID),
        ('{"model": "m", "Model": "dear"}', NOT_ALLOWED),
        ('{"model": "m", "N": 99}', NOT_ALLOWED),
        ('{"model": "M"}', (400, "model_not_allowed")),
        ('{"model": ["m"]}', (400, "model_not_allowed")),
        ("{}", (400, "model_not_allowed")),
    ]:
        assert outcome(proxy(CHAT, body)) == refusal, body
    assert outcome(proxy(IMAGES, DRAW | {"model": "m"})) == (400, "model_not_allowed")
    assert not api.received


UNBOUNDED = [
    (CHAT, HELLO | {"service_tier": "priority"}, "service_tier"),
    (CHAT, HELLO | {"web_search_options": {}}, "web_search_options"),
    (CHAT, HELLO | {"prediction": {"type": "content"}}, "prediction"),
    (CHAT, HELLO | {"modalities": ["text", "audio"]}, "modalities"),
    (CHAT, HELLO | {"best_of": 20}, "best_of"),
    (CHAT, HELLO | {"tools": [{"type": "web_search"}]}, "web_search"),
    (CHAT, saying({"type": "image_url", "image_url": {"url": "x"}}), "image_url"),
    (CHAT, saying({"type": "text", "text": "", "image_url": {"url": "x"}}), "image_url"),
    (CHAT, saying({"type": "file", "file": {"file_id": "x"}}), "file"),
    (CHAT, saying(audio={"id": "x"}), "audio"),
    (RESPONSES, ASK | {"previous_response_id": "x"}, "previous_response_id"),
    (RESPONSES, ASK | {"conversation": "x"}, "conversation"),
    (RESPONSES, ASK | {"prompt": {"id": "x"}}, "prompt"),
    (RESPONSES, ASK | {"background": True}, "background"),
    (RESPONSES, ASK | {"reasoning": {"mode": "pro"}}, "mode"),
    (RESPONSES, ASK | {"tools": [{"type": "code_interpreter"}]}, "code_interpreter"),
    (RESPONSES, ASK | {"tool_choice": {"type": "image_generation"}}, "image_generation"),
    (RESPONSES, ASK | {"input": [{"type": "item_reference", "id": "x"}]}, "item_reference"),
    (RESPONSES, ASK | {"input": [{"id": "x"}]}, "item_reference"),
    (
        RESPONSES,
        ASK | {"input": [{"type": "function_call_output", "output": [{"type": "input_file"}]}]},
        "input_file",
    ),
    (RESPONSES, ASK | {"tools": [{"type": "tool_search"}]}, "tool_search"),
    (IMAGES, DRAW | {"size": "1792x1024"}, "size"),
    (IMAGES, DRAW | {"quality": "hd"}, "quality"),
    (IMAGES, DRAW | {"partial_images": 3}, "partial_images"),
    (MESSAGES, HELLO | {"speed": "fast"}, "speed"),
    (MESSAGES, HELLO | {"container": "x"}, "container"),
    (MESSAGES, saying({"type": "image", "source": {"type": "url", "url": "x"}}), "image"),
    (CHAT, HELLO | {"models": ["dear"]}, "models"),
    (CHAT, HELLO | {"provider": {"only": ["dear"]}}, "provider"),
    (MESSAGES, HELLO | {"mcp_servers": [{}]}, "mcp_servers"),
    (MESSAGES, HELLO | {"tools": [{"type": "web_search_20250305"}]}, "web_search_20250305"),
    (MESSAGES, HELLO | CACHED, "cache_control"),
    (MESSAGES, HELLO | {"system": [{"type": "text", "text": "x"} | CACHED]}, "cache_control"),
    (MESSAGES, HELLO | {"tools": [{"name": "x"} | CACHED]}, "cache_control"),
    (MESSAGES, saying({"type": "tool_result", "content": [{"type": "document"}]}), "document"),
]


def test_what_the_body_does_not_bound_is_refused_until_it_is_listed(proxy_for, api):
    closed = proxy_for()
    for path, body, name in UNBOUNDED:
        response = closed(path, body)
        assert outcome(response) == NOT_ALLOWED, body
        assert f'adding "{name}"' in response.json["error"]["message"]
    assert (api.received, closed.spent) == ([], 0)

    listed = f"fields = {json.dumps([name for _, _, name in UNBOUNDED])}"
    opened = proxy_for(chat=listed, claude=listed)
    for path, body, _ in UNBOUNDED:
        assert opened(path, body).status_code == 200, body
        assert api.received[-1].json.items() >= body.items()


def test_a_schema_may_use_any_name_and_unknown_nulls_are_dropped(proxy, api):
    schema = {"properties": {"image_url": {"type": "string"}, "cache_control": {"type": "file"}}}
    body = HELLO | {"tools": [{"type": "function", "function": {"parameters": schema}}]}
    proxy(CHAT, body | {"audio": None, "user": "half \ud83d"})
    assert api.received[0].json == body | {"user": "half \ud83d", "max_tokens": 100}


def test_input_that_the_body_does_not_show_is_held_too(proxy):
    def held(path, body):
        return int(proxy(path, body).headers["BFF-Held"]) - size(body) - 200

    assert held(MESSAGES, HELLO) == 0
    assert held(MESSAGES, HELLO | {"tools": [{"name": "x", "input_schema": {}}]}) == 1000
    assert held(RESPONSES, ASK | {"input": [{"type": "reasoning", "id": "rs"}] * 2}) == 200
    grows = '{"model":"m","metadata":[' + ",".join(["1e15"] * 100) + "]}"
    assert int(proxy(CHAT, grows).headers["BFF-Held"]) > 100 * len("1000000000000000")


def test_a_flat_price_is_for_each_result(proxy):
    proxy(IMAGES, DRAW | {"n": 3, "size": "1024x1024"})
    assert proxy.spent == 120


@pytest.mark.parametrize(
    "report",
    [{}, {"usage": None}, {"usage": {}}, {"usage": []}, usage(0, 0), usage(5, -9), usage("5", 1)],
)
def test_without_usage_that_can_be_believed_the_hold_stands(proxy, api, report):
    api.answer = reply(200, report)
    assert proxy(CHAT, HELLO).json == report
    assert proxy.spent == size(HELLO) + 200


def test_usage_above_the_hold_is_charged_in_full(proxy, api, events):
    api.answer = reply(200, usage(1000, 1, total_tokens=1010))
    proxy(CHAT, HELLO)
    assert proxy.spent == events("hold_exceeded")[0]["credits"] == 1020


def test_cache_writes_are_held_and_settled_at_their_own_price(proxy_for, api):
    price = "models.c = { input = 1e6, output = 0, cache_write = 2e6 }"
    proxy = proxy_for(claude=f'fields = ["cache_control"]\n{price}')
    counts = {"cache_creation_input_tokens": 10, "cache_read_input_tokens": 5}
    api.answer = reply(200, {"usage": {"input_tokens": 1, "output_tokens": 9, **counts}})
    body = HELLO | CACHED | {"model": "c"}
    assert proxy(MESSAGES, body).headers["BFF-Held"] == str(2 * size(body))
    assert proxy.spent == 26


def test_fractions_of_a_credit_are_exact_and_rounded_up(proxy_for, api):
    proxy = proxy_for(chat="models.cheap = { input = 0.1, output = 0.2 }")
    for input, output in [(1, 0), (10**7, 10**7), (10**7 + 1, 10**7)]:
        api.answer = reply(200, usage(input, output))
        charged = proxy(CHAT, HELLO | {"model": "cheap"}).headers["BFF-Charged"]
        assert int(charged) == ceil(Fraction(input + 2 * output, 10**7))


NAMES = "messages content type text role tools function input n max_tokens stream stream_options"
JUNK = st.recursive(
    st.none() | st.booleans() | st.integers(-1, 120) | st.sampled_from([*NAMES.split(), "é😀"]),
    lambda inner: (
        st.lists(inner, max_size=2)
        | st.dictionaries(st.sampled_from(NAMES.split()), inner, max_size=3)
    ),
    max_leaves=6,
)
COUNTS = st.integers(1, 110) | st.none()
FIELDS = {
    CHAT: {"n": COUNTS, "max_tokens": COUNTS, "max_completion_tokens": COUNTS, "messages": JUNK},
    RESPONSES: {"max_output_tokens": COUNTS, "input": JUNK, "tools": JUNK},
    MESSAGES: {"max_tokens": COUNTS, "system": JUNK, "tools": JUNK},
}


@pytest.mark.parametrize("path", FIELDS)
def test_any_body_is_refused_clearly_or_held_in_full(proxy, api, path):
    statuses = set()

    @settings(max_examples=40)
    @given(st.fixed_dictionaries({"model": st.just("m")}, optional=FIELDS[path]))
    def check(body):
        response = proxy(path, body)
        statuses.add(response.status_code)
        if response.status_code == 200:
            sent = api.received[-1].json
            [limit] = [sent[name] for name in sent if name.endswith("_tokens")]
            assert 1 <= limit <= 100
            assert int(response.headers["BFF-Held"]) >= size(body) + 2 * limit * (
                sent.get("n") or 1
            )

    check()
    assert statuses == {200, 400}


SIGNED = {"extra_content": {"google": {"thought_signature": "x"}}}
TOOL = {"name": "f", "input_schema": {"description": "x" * 500}, "defer_loading": True}
REFERENCE = {"type": "tool_reference", "tool_name": "f"}
EFFORT = {"effort": "low"}
DIRECT = {"caller": {"type": "direct"}, "namespace": "shop"}


@pytest.mark.parametrize(
    ("path", "body", "more_held"),
    [
        (CHAT, HELLO | {"tools": [{"function": {"name": "f"}}]}, 0),
        (CHAT, HELLO | {"enable_thinking": True, "reasoning_format": "raw", "top_k": 5}, 0),
        (CHAT, HELLO | {"thinking": {"type": "enabled"}, "reasoning": {"effort": "high"}}, 0),
        (CHAT, saying(reasoning_details=[{"type": "reasoning.text", "text": "x"}]), 0),
        (CHAT, saying(reasoning_details=[{"type": "reasoning.encrypted", "data": "x"}]), 100),
        (CHAT, saying(tool_calls=[{"function": {"name": "f"}} | SIGNED], **SIGNED), 200),
        (RESPONSES, ASK | {"tools": [{"type": "function", "defer_loading": True}]}, 0),
        (RESPONSES, ASK | {"tools": [{"type": "tool_search", "execution": "client"}]}, 0),
        (MESSAGES, HELLO | {"thinking": {"type": "adaptive"}}, 0),
        (MESSAGES, saying({"type": "document", "source": {"type": "text", "data": "x"}}), 0),
        (MESSAGES, saying(REFERENCE, REFERENCE) | {"tools": [TOOL]}, 1000 + 2 * 567),
        ("/api/proxy/claude/messages", HELLO, 0),
        (CHAT, HELLO | {"moderation": {"model": "omni-moderation-latest"}}, 0),
        # pydantic-ai sends this from the second turn on, at its defaults.
        (RESPONSES, ASK | {"prompt_cache_options": {"comparison_response_id": "resp_1"}}, 0),
        (RESPONSES, ASK | {"input": [{"type": "configuration_update", "reasoning": EFFORT}]}, 0),
        (RESPONSES, ASK | {"input": [{"type": "function_call_output"} | DIRECT]}, 0),
        (RESPONSES, ASK | {"tools": [{"type": "custom", "allowed_callers": ["direct"]}]}, 0),
        (MESSAGES, HELLO | {"thinking": {"type": "adaptive", "block_binding": {}}}, 0),
        (MESSAGES, HELLO | {"diagnostics": {"previous_message_id": "msg_1"}}, 0),
        (MESSAGES, saying(role="system", clear_at="never", output_config=EFFORT), 0),
        (MESSAGES, saying({"type": "search_result", "title": "x", "content": []}), 0),
    ],
)
def test_what_the_request_still_bounds_is_admitted(proxy, api, path, body, more_held):
    assert int(proxy(path, body).headers["BFF-Held"]) == size(body) + 200 + more_held
    assert api.received[0].json.items() >= body.items()


def test_the_dearer_forms_of_those_fields_stay_closed(proxy, api):
    update = {"type": "configuration_update"}
    for path, body in [
        (RESPONSES, ASK | {"input": [update | {"tools": {"add": [{"type": "web_search"}]}}]}),
        (RESPONSES, ASK | {"input": [update | {"reasoning": {"experimental": {}}}]}),
        (RESPONSES, ASK | {"prompt_cache_options": {"ttl": "12h"}}),
        (RESPONSES, ASK | {"tools": [{"type": "custom", "allowed_callers": ["programmatic"]}]}),
        (MESSAGES, saying({"type": "search_result", "citations": {"enabled": True}})),
    ]:
        assert outcome(proxy(path, body)) == (400, "field_not_allowed"), body
    assert not api.received


def test_a_brief_cache_write_is_admitted_once_it_has_a_price(proxy_for):
    proxy = proxy_for(claude="models.c = { input = 1e6, output = 0, cache_write = 2e6 }")
    for ttl, status in [("5m", 200), ("1h", 400)]:
        body = HELLO | {"model": "c", "cache_control": {"type": "ephemeral", "ttl": ttl}}
        assert proxy(MESSAGES, body).status_code == status
