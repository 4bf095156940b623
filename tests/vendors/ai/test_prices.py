"""Prices in money, and the ways in which vendors bill: caches, fees, stated costs and overloads."""

import json

import pytest

from bff import SettingsError
from tests.support.calls import calls_of
from tests.support.scripted import HANG_UP, reply
from tests.support.shop import outcome
from tests.vendors.ai.support import (
    CHAT,
    CUTOUT,
    DONE,
    FAL,
    HELLO,
    IMAGES,
    MESSAGES,
    RESPONSES,
    ROOMY_IN_MONEY,
    event,
    held,
    stream,
    to_fal,
    usage,
    usage_event,
    word,
)

STREAMED = HELLO | {"stream": True}
AI_SDK = {"User-Agent": "ai/6.0.1 ai-sdk/provider-utils/4.0.2 runtime/node.js/20"}
DOLLAR_A_MILLION = 'input = "$1", output = "$1"'


@pytest.fixture
def in_money(proxy_of, api):
    """A shop in USD, where a credit is $0.0001, with this price for its model."""

    def make(price, **settings):
        tables = f"""
        [chat]
        kind = "openai"
        base_url = "{api.url}"
        models.m = {{ {price} }}
        [cutout]
        kind = "http"
        base_url = "{api.url}"
        routes."POST /remove" = {{ each = "$0.05" }}
        """
        return proxy_of(tables, **ROOMY_IN_MONEY | settings)

    return make


@pytest.mark.parametrize(
    ("price", "settings", "credits"),
    [
        ('input = "$0.15", output = "0.60 USD"', {}, 1500 + 3000),
        ('input = "$0.15", output = "$0.60", each = "$0.005"', {}, 4550),
        ('input = "$0.15", output = 0', {}, 1500),
        ('each = "$0.00011"', {}, 2),
        ('input = "$0.15", output = 600', {"BFF_CREDIT_VALUE": "0.01 USD"}, 15 + 300),
    ],
)
def test_money_becomes_credits_rounded_up(in_money, api, price, settings, credits):
    api.answer = reply(200, usage(1_000_000, 500_000))
    assert in_money(price, **settings)(CHAT, HELLO).headers["BFF-Charged"] == str(credits)


@pytest.mark.parametrize(
    ("price", "settings", "words"),
    [
        ('input = "$0.15", output = 0.6', {}, r'in credits: \[chat\] models."m"'),
        ("each = 2", {}, r'in credits: \[chat\] models."m"'),
        ('each = "$2"', {"BFF_SPEND_CAP": None, "BFF_BUDGET_USER": None}, "default BFF_SPEND_CAP"),
        ('each = "2 EUR"', {}, "one currency"),
        ("each = 0.04", {}, "whole credits, or money"),
        ('input = "$1", output = "$1", cached = "$1"', {}, "no 'cached'"),
        ('cache_read = "$1", each = "$1"', {}, "for a million tokens"),
        ('each = "$1", image_tokens = 0', {}, "`image_tokens` must be a whole number"),
    ],
)
def test_an_unclear_price_stops_the_start(in_money, price, settings, words):
    with pytest.raises(SettingsError, match=words):
        in_money(price, **settings)


def test_bff_credits_may_be_money_and_is_never_silently_tiny(in_money, api, events):
    proxy = in_money("each = 0")
    cheaper = [("$0.02", 200), ("0.00011 USD", 2), ("0", 0)]
    for stated, charged in cheaper + [(bad, 500) for bad in ("2", "0.02", "$0.06", "0.01 EUR")]:
        api.answer = reply(200, BFF_Credits=stated)
        assert proxy(CUTOUT, {}).headers["BFF-Charged"] == str(charged), stated
    assert len(events("bad_price")) == 4
    api.answer = reply(200, BFF_Credits=2)
    with_value = in_money("each = 0", BFF_CREDIT_VALUE="0.01 USD")
    assert with_value(CUTOUT, {}).headers["BFF-Charged"] == "2"


@pytest.mark.parametrize(
    ("path", "report", "credits"),
    [
        (CHAT, usage(100, 0, prompt_tokens_details={"cached_tokens": 90}), 190),
        (CHAT, usage(100, 0, prompt_cache_hit_tokens=90), 190),
        (CHAT, usage(100, 0, num_cached_tokens=90), 190),
        (CHAT, {"x_groq": usage(100, 0, cached_tokens=90)}, 190),
        *((CHAT, usage(100, 0, cached_tokens=odd), 1000) for odd in (101, -1, "90", True)),
        (
            RESPONSES,
            {"usage": {"input_tokens": 100, "output_tokens": 0, "cached_tokens": 90}},
            190,
        ),
        (
            MESSAGES,
            {"usage": {"input_tokens": 10, "output_tokens": 0, "cache_read_input_tokens": 90}},
            190,
        ),
    ],
)
def test_cached_input_is_charged_at_cache_read(proxy_for, api, path, report, credits):
    price = "models.c = { input = 10e6, output = 0, cache_read = 1e6 }"
    proxy, api.answer = proxy_for(chat=price, claude=price), reply(200, report)
    body = {"model": "c"}
    assert held(proxy(path, body)) >= 10 * len(json.dumps(body))
    assert proxy.spent == credits


def test_a_fee_is_held_once_for_a_request_and_is_no_price_for_an_image(proxy_for, api):
    proxy = proxy_for(chat="models.f = { input = 0, output = 1e6, each = 7 }")
    assert held(proxy(CHAT, {"model": "f", "n": 3})) == 307
    assert outcome(proxy(IMAGES, {"model": "f", "prompt": "x"})) == (400, "model_not_allowed")


@pytest.mark.parametrize(
    "stated", [{"cost": 0.05}, {"cost": {"total_cost": 0.05}}, {"cost_in_usd_ticks": 5 * 10**8}]
)
@pytest.mark.parametrize("price", [DOLLAR_A_MILLION, 'each = "$0.0001"'])
def test_a_higher_stated_cost_is_charged_and_then_held(in_money, api, events, stated, price):
    proxy = in_money(price)
    api.answer = stream(word("a"), event({"choices": [], **usage(7, 3, **stated)}), DONE)
    first = proxy(CHAT, STREAMED)
    assert first.data == word("a") + DONE
    assert held(first) < proxy.spent == 500
    assert [(line["model"], line["credits"]) for line in events("price_too_low")] == [("m", 500)]

    api.answer = reply(200, usage(7, 3))
    second = proxy(CHAT, HELLO)
    assert held(second) >= 500
    assert second.headers["BFF-Charged"] == "1"


@pytest.mark.parametrize("cost", [0.00001, 0, -5, "9", True, None, [9], {"total_cost": "9"}])
def test_a_lower_or_odd_stated_cost_changes_nothing(in_money, api, events, cost):
    api.answer = reply(200, usage(700, 300, cost=cost))
    assert in_money(DOLLAR_A_MILLION)(CHAT, HELLO).headers["BFF-Charged"] == "10"
    assert not events("price_too_low")


def test_a_stated_cost_means_nothing_to_a_shop_that_does_not_count_in_dollars(proxy, api):
    api.answer = reply(200, usage(7, 3, cost=5))
    assert proxy(CHAT, HELLO).headers["BFF-Charged"] == "13"


def test_a_server_other_than_openais_is_held_for_its_own_prompt(proxy_for):
    prices = "\n".join(
        f"models.{name} = {{ input = 1e6, output = 0{more} }}"
        for name, more in [("a", ""), ("b", ", extra_input_tokens = 900")]
    )
    proxy, size = proxy_for(chat=prices, claude=prices), len('{"model": "a"}')
    holds = [held(proxy(path, {"model": name})) for path in (CHAT, MESSAGES) for name in "ab"]
    assert holds == [size + 400, size + 900, size, size + 900]


OVERLOADED = {"type": "error", "error": {"type": "overloaded_error", "message": "Overloaded"}}


@pytest.mark.parametrize("path", [CHAT, RESPONSES, MESSAGES])
@pytest.mark.parametrize(
    "answer",
    [
        [reply(529, OVERLOADED)],
        [reply(200, OVERLOADED)],
        stream(event(OVERLOADED)),
        stream(b": waiting\n\n", event({"type": "ping"}), event(OVERLOADED), DONE),
        stream(event(OVERLOADED), ending=HANG_UP),
    ],
)
@pytest.mark.parametrize("key", [{}, {"Idempotency-Key": "k"}])
def test_an_overload_is_free_and_its_retry_goes_through(proxy, api, path, answer, key):
    api.answer = answer
    first = proxy(path, {"model": "m"}, key | {"X-Stainless-Retry-Count": 0})
    assert first.status_code == 502 or first.text.count("Overloaded") == 1
    assert (proxy.spent, first.headers.get("X-Should-Retry")) == (0, None)
    api.answer = reply()
    assert proxy(path, {"model": "m"}, key | {"X-Stainless-Retry-Count": 1}).json == {"ok": True}


def test_a_rate_limit_that_follows_only_a_responses_opening_events_is_free(proxy, api):
    opening = [event({"type": f"response.{name}"}) for name in ("created", "in_progress")]
    thinking = event({"type": "response.output_item.added", "item": {"type": "reasoning"}})
    limited = {"code": "rate_limit_exceeded"}
    for events, is_free in [
        ([event({"type": "error", "error": limited})], True),
        ([b": waiting\n\n", event({"type": "error"} | limited)], True),
        ([event({"type": "response.failed", "response": {"error": limited}})], True),
        ([event({"type": "error", "code": "server_error"})], False),
        ([thinking, event({"type": "error"} | limited)], False),
        ([word("a"), event({"type": "error"} | limited)], False),
    ]:
        api.answer, before = stream(*opening, *events), proxy.spent
        response = proxy(RESPONSES, {"model": "m", "stream": True})
        assert response.data == b"".join(opening + events)
        assert proxy.spent - before == (0 if is_free else held(response))


def test_an_error_is_free_only_before_any_output_and_within_the_allowance(proxy_for, api):
    proxy = proxy_for(BFF_REFUNDS_A_DAY=1)
    error = event(OVERLOADED)
    for events, is_free in [
        ([word("a"), error], False),
        ([error, word("a"), DONE], False),
        ([event(OVERLOADED | {"choices": [{"delta": {"content": "a"}}]})], False),
        ([error], True),
        ([error], False),
    ]:
        api.answer, before = stream(*events), proxy.spent
        response = proxy(CHAT, STREAMED)
        assert response.data == b"".join(events)
        assert proxy.spent - before == (0 if is_free else held(response))


@pytest.mark.parametrize(
    ("answer", "usual", "for_the_ai_sdk"),
    [(reply(500), 502, 424), (HANG_UP, 502, 424), (reply(503), 502, 502), (reply(429), 429, 429)],
)
def test_the_ai_sdk_gets_a_status_that_it_does_not_retry_only_if_the_call_was_charged(
    proxy, api, answer, usual, for_the_ai_sdk
):
    api.answer = [answer]
    for path in (CHAT, RESPONSES, MESSAGES):
        assert proxy(path, {"model": "m"}).status_code == usual
        assert proxy(path, {"model": "m"}, AI_SDK).status_code == for_the_ai_sdk


def test_the_ai_sdk_does_not_retry_a_429_that_is_no_longer_refunded(proxy_for, api):
    api.answer = reply(429)
    assert proxy_for(BFF_REFUNDS_A_DAY=0)(CHAT, HELLO, AI_SDK).status_code == 424


def test_a_calls_record_has_its_model_and_tokens(proxy, api, events):
    api.answer = reply(200, usage(20, 9, cached_tokens=5))
    proxy(CHAT, HELLO)
    api.answer = stream(word("a"), usage_event(7, 3), DONE)
    proxy(CHAT, STREAMED).get_data()
    api.answer = reply()
    proxy(CHAT, HELLO)
    proxy(IMAGES, {"model": "picture", "prompt": "x"})
    proxy(FAL, {"prompt": "x"}, to_fal("https://fal.run/fal-ai/flux/dev"))
    proxy(CUTOUT, {})
    api.answer = reply(200, BFF_Credits="many")
    proxy(CUTOUT, {})
    names = ("model", "outcome", "input_tokens", "cached_tokens", "output_tokens")
    assert [tuple(map(line.get, names)) for line in events("paid_call")] == [
        ("m", "settled", 20, 5, 9),
        ("m", "settled", 7, 0, 3),
        ("m", "held", None, None, None),
        ("picture", "settled", None, None, None),
        ("fal-ai/flux/dev", "settled", None, None, None),
        (None, "settled", None, None, None),
        (None, "held", None, None, None),
    ]
    assert events("paid_call")[0]["api"] == "chat"
    for name in ("chat", "proxy/chat"):  # the second is its name in `bff usage`
        assert {record["api"] for record in calls_of(proxy.client, api=name)} == {"chat"}
