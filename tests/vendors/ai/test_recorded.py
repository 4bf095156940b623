"""Real vendors' recorded calls, replayed through the proxy. No vendor is reached."""

import json
import re
from fractions import Fraction
from math import ceil

import pytest

from rig.machine import shared_file
from tests.support.scripted import reply
from tests.support.shop import outcome
from tests.vendors.ai.support import ROOMY_IN_MONEY, stream

MAX_OUTPUT = 4000
# A credit is a millionth of a dollar, so these are credits for a token: far above any stated cost.
INPUT, OUTPUT, CACHE_READ = 700, 1000, 100
SETTINGS = ROOMY_IN_MONEY | {"BFF_CREDIT_VALUE": "0.000001 USD", "BFF_REFUNDS_A_DAY": 1000}
ADDED = ("max_tokens", "max_output_tokens", "max_completion_tokens", "stream_options")
# Hosted tools, stored state, routing to other models, and cache writes that have no price.
CLOSED = re.compile(
    "web_search|code_execution|tool_search|advisor|search_settings|context_management|compact"
    "|previous_response_id|file_id|models|cache_control"
)


@pytest.fixture(scope="module")
def cases():
    return json.loads(shared_file("data/recorded-llm-calls.json").read_text("utf-8"))["cases"]


def table_of(case):
    """The stand-in is on loopback, so the table says what the vendor's address would imply."""
    if case["kind"] == "anthropic":
        return "anthropic"
    return "openai" if case["vendor"] in ("api.openai.com", "azure") else "compatible"


def tables(url, cases, rates):
    lines = []
    for name in ("anthropic", "openai", "compatible"):
        kind = "anthropic" if name == "anthropic" else "openai"
        extra = ", extra_input_tokens = 0" if name == "openai" else ""
        lines += [f'[{name}]\nkind = "{kind}"\nbase_url = "{url}"\nclamp_output = true']
        lines += [f"max_output_tokens = {MAX_OUTPUT}"]
        for model in {case["request"]["model"] for case in cases}:
            lines += [f"models.{json.dumps(model)} = {{ {rates}, image_tokens = 1600{extra} }}"]
    return "\n".join(lines)


def replay(proxy, api, case):
    body = case["reply"].encode()
    if "event-stream" in case["content_type"]:
        pieces = (body[start : start + 999] for start in range(0, len(body), 999))
        api.answer = stream(*pieces, content_type=case["content_type"])
    else:
        api.answer = reply(case["status"], body, Content_Type=case["content_type"])
    api.received.clear()
    before = proxy.spent
    sent = json.dumps(case["request"], separators=(",", ":"), ensure_ascii=False).encode()
    response = proxy(f"/api/proxy/{table_of(case)}/{case['path']}", sent)
    response.get_data()
    return response, proxy.spent - before


def without_nulls_and_limits(value):
    if isinstance(value, dict):
        kept = {name: inner for name, inner in value.items() if name not in ADDED}
        return {name: without_nulls_and_limits(v) for name, v in kept.items() if v is not None}
    return list(map(without_nulls_and_limits, value)) if isinstance(value, list) else value


def as_the_visitor_gets_it(case):
    """The gateway asks for a chat's usage, and leaves that chunk out unless the visitor did too."""
    if (case["request"].get("stream_options") or {}).get("include_usage"):
        return case["reply"]
    return re.sub(r'data: (?=.*"choices": ?\[\])(?=.*"usage": ?\{).*\n\n', "", case["reply"])


def test_each_admitted_call_is_relayed_unchanged_held_for_and_charged_exactly(
    proxy_of, api, cases, record_property
):
    rates = f'input = "${INPUT}", output = "${OUTPUT}", cache_read = "${CACHE_READ}"'
    proxy, admitted = proxy_of(tables(api.url, cases, rates), **SETTINGS), 0
    for case in cases:
        response, charged = replay(proxy, api, case)
        source = case["source"]
        if not api.received:
            assert (outcome(response), charged) == ((400, "field_not_allowed"), 0), source
            assert CLOSED.search(response.json["message"]), source
            continue
        admitted += 1
        sent = api.received[0].json
        assert without_nulls_and_limits(sent) == without_nulls_and_limits(case["request"]), source
        assert response.status_code == case["status"], source
        assert response.text == as_the_visitor_gets_it(case), source

        held = int(response.headers["BFF-Held"])
        if case["input_tokens"] is None:
            assert charged == (held if case["status"] == 200 else 0), source
            continue
        input, cached = case["input_tokens"], case["cached_tokens"]
        cached = cached if cached <= input else 0
        cost = (input - cached) * INPUT + cached * CACHE_READ + case["output_tokens"] * OUTPUT
        assert charged == cost, source
        [limit] = [sent[name] for name in sent if name.endswith("_tokens")]
        searches_unasked = case["request"]["model"].startswith("compound")
        assert held - limit * OUTPUT >= input * INPUT or searches_unasked, source

    record_property("admitted", f"{admitted} of {len(cases)}")
    assert admitted / len(cases) >= 0.88


def test_a_cost_that_the_vendor_states_is_charged_when_ours_is_lower(proxy_of, api, cases, events):
    proxy = proxy_of(tables(api.url, cases, "input = 0, output = 0"), **SETTINGS)
    checked = 0
    for case in (case for case in cases if "vendor_states_cost" in case["tags"]):
        _, charged = replay(proxy, api, case)
        if api.received:
            pattern = r'"(cost|total_cost|cost_in_usd_ticks)": ?([\d.e-]+)'
            name, figure = re.findall(pattern, case["reply"])[-1]
            dollars = Fraction(figure) / (10**10 if "ticks" in name else 1)
            assert charged == ceil(dollars * 10**6), case["source"]
            checked += 1
    assert len(events("price_too_low")) == checked >= 10


def test_usage_is_read_in_the_calls_that_are_closed_too(proxy_of, api, cases):
    """A shop may list hosted tools. The hold does not cover them, but the charge does."""
    closed = [case for case in cases if case["needs_fields"] and case["input_tokens"]]
    fields = json.dumps(sorted({name for case in closed for name in case["needs_fields"]}))
    text = tables(api.url, cases, 'input = "$1000", output = "$1000"')
    proxy = proxy_of(text.replace("clamp_output", f"fields = {fields}\nclamp_output"), **SETTINGS)
    for case in closed:
        _, charged = replay(proxy, api, case)
        assert charged == 1000 * (case["input_tokens"] + case["output_tokens"]), case["source"]
