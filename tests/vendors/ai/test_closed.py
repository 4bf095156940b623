"""What a caller cannot steer, and what a client is told about trying again."""

import pytest

from bff.admin.operator import Operator
from bff.errors import StoreError
from bff.store.redis.replication import UnconfirmedError
from tests.support.scripted import HANG_UP, reply
from tests.support.shop import as_user, outcome, routes_of, token_for
from tests.vendors.ai.support import (
    CHAT,
    CUTOUT,
    DONE,
    FAL,
    HELLO,
    KEY,
    MESSAGES,
    stream,
    to_fal,
    usage,
)

RUN, SUBMIT = "https://fal.run/fal-ai/flux/dev", "https://queue.fal.run/fal-ai/flux/dev"
QUEUED = "https://queue.fal.run/fal-ai/flux/requests/r-1"
PROMPT = {"prompt": "waves"}
NOT_FOUND, NOT_ALLOWED = (404, "not_found"), (400, "field_not_allowed")
CALLS = [(CHAT, HELLO, {}), (MESSAGES, HELLO, {}), (FAL, PROMPT, to_fal(RUN)), (CUTOUT, {}, {})]


def forbids_retry(response):
    return response.headers.get("X-Should-Retry") == "false"


def test_a_key_alone_opens_no_route():
    assert not [path for _, path in routes_of(OPENAI_API_KEY=KEY) if "proxy" in path]


def test_no_call_skips_the_gate_the_pause_or_the_tiers(proxy_for, api):
    only_pro = dict.fromkeys(["chat", "claude", "art", "cutout"], 'tiers = ["pro"]')
    proxy, pro = proxy_for(BFF_GUESTS="open", **only_pro), as_user(tier="pro")
    Operator(proxy.services.store, proxy.services.settings.quota).pause()
    proxy.services.controls.refresh()
    for path, body, headers in CALLS:
        for who, refusal in [
            ({"Authorization": "Bearer unused"}, (401, "login_required")),
            ({"Authorization": "Bearer e30.e30.e30"}, (401, "invalid_token")),
            (pro | {"Sec-Fetch-Site": "cross-site"}, (403, "cross_origin")),
            ({}, (403, "forbidden")),
            (pro, (503, "paused")),
        ]:
            response = proxy(path, body, headers | who)
            assert (outcome(response), forbids_retry(response)) == (refusal, True)
    assert not api.received


def test_a_users_jwt_may_come_where_anthropics_clients_put_their_key(proxy):
    for key, result in [(token_for(), (200, None)), ("unused", (401, "login_required"))]:
        sent = proxy.client.post(MESSAGES, json=HELLO, headers={"x-api-key": key})
        assert outcome(sent) == result
    assert proxy.client.get("/api/usage", headers={"x-api-key": token_for()}).status_code == 401


@pytest.mark.parametrize(
    ("tier", "is_admitted"),
    [("pro-plus", True), ("PRO_PLUS", True), ("Pro Plus", True), ("pro", False)],
)
def test_a_table_names_a_tier_as_a_budget_does(proxy_for, tier, is_admitted):
    proxy = proxy_for(chat='tiers = ["pro-plus"]', BFF_BUDGET_PRO_PLUS="0/day")
    refusal = (429, "budget_exceeded") if is_admitted else (403, "forbidden")
    assert outcome(proxy(CHAT, HELLO, as_user(tier=tier))) == refusal


@pytest.mark.parametrize("path", ["chats/chat/completions", "Chat/responses", "v1/messages"])
def test_a_mistyped_name_is_refused_in_the_sdks_shape(proxy, path):
    response = proxy(f"/api/proxy/{path}", HELLO)
    assert (outcome(response), forbids_retry(response)) == (NOT_FOUND, True)
    assert "BFF_APIS" in response.json["error"]["message"]


def test_only_the_listed_paths_are_served(proxy, api):
    for path in [
        "chat",
        "chat/models",
        "chat/chat/completions/",
        "chat/chat/completions/../../files",
        "chat/responses/resp_1",
        "chat/chat%2Fcompletions%3Fx",
        "claude/v1/messages/batches",
        "cutout/remove/more",
        "cutout/../remove",
        "art/fal-ai/flux/dev",
    ]:
        for method in ("POST", "GET"):
            response = proxy(f"/api/proxy/{path}", HELLO, to_fal(RUN), method=method)
            assert outcome(response) == NOT_FOUND, path
    for path, body, headers in CALLS:
        assert proxy(path, body, headers, method="DELETE").status_code == 405
    assert not api.received


def test_no_header_or_query_of_the_visitors_reaches_the_api(proxy, api):
    names = ["Cookie", "OpenAI-Project", "anthropic-beta", "anthropic-version", "X-Api-Key"]
    names += ["BFF-Caller", "BFF-Tier", "X-Fal-Webhook", "X-Forwarded-For", "Accept"]
    api.answer = reply(200, {"echo": KEY}, Set_Cookie="a=b", OpenAI_Organization="org")
    for path, body, headers in CALLS:
        query = "" if path == CUTOUT else "?steered=1"
        response = proxy(path + query, body, headers | dict.fromkeys(names, "steered"))
        assert (response.json, response.headers.get("Set-Cookie")) == ({"echo": "[redacted]"}, None)
    assert "steered" not in str(api.received)
    assert [(r.target, r.headers["authorization"]) for r in api.received] == [
        ("/v1/chat/completions", f"Bearer {KEY}"),
        ("/v1/messages", f"Bearer {KEY}"),
        ("/run/fal-ai/flux/dev", f"Key {KEY}"),
        ("/base/remove", f"Bearer {KEY}"),
    ]


def test_fals_header_only_picks_from_the_list(proxy, api):
    for target, refusal in [
        ("", NOT_FOUND),
        (f"{api.url}/fal-ai/flux/dev", NOT_FOUND),
        (f"https://fal.run@{api.url[7:]}/fal-ai/flux/dev", NOT_FOUND),
        ("fal-ai/flux/dev", NOT_FOUND),
        (f"{RUN}/../pro", (400, "model_not_allowed")),
        (f"{RUN}/image-to-image", (400, "model_not_allowed")),
        (f"{SUBMIT}#x", (400, "model_not_allowed")),
        (f"{SUBMIT}?fal_webhook={api.url}", NOT_ALLOWED),
        (f"{SUBMIT}?fal%5Fwebhook={api.url}", NOT_ALLOWED),
    ]:
        assert outcome(proxy(FAL, PROMPT, to_fal(target))) == refusal, target
    assert not api.received


def test_fals_multipliers_are_priced_or_refused(proxy_for):
    proxy = proxy_for(art='fields = ["batch_size"]')
    for more, result in [
        ({"num_images": 3, "image_size": "square_hd"}, "75"),
        ({"num_images": 2, "batch_size": 4}, "200"),
        ({"image_size": {"width": 1280, "height": 720}}, "25"),
        ({"image_size": {"width": 4096, "height": 4096}}, "field_not_allowed"),
        ({"image_size": {"width": 4096, "height": None}}, "field_not_allowed"),
        ({"image_size": {"width": -4096, "height": 4096}}, "invalid_request"),
        ({"num_images": "4"}, "invalid_request"),
        ({"duration": 60}, "field_not_allowed"),
        ({"webhook_url": "x"}, "field_not_allowed"),
    ]:
        response = proxy(FAL, PROMPT | more, to_fal(RUN))
        assert (response.headers.get("BFF-Charged") or response.json["code"]) == result


def test_a_queued_request_answers_only_to_its_caller_on_any_worker(proxy_for, api, store_url):
    first, second = proxy_for(BFF_STORE=store_url), proxy_for(BFF_STORE=store_url)
    api.answer = reply(200, {"request_id": "r-1"})
    first(FAL, PROMPT, to_fal(SUBMIT))
    for method, action in [("GET", "/status?logs=1"), ("GET", ""), ("PUT", "/cancel")]:
        target = to_fal(QUEUED + action)
        assert outcome(second(FAL, None, target | as_user("2"), method=method)) == NOT_FOUND
        assert second(FAL, None, target, method=method).status_code == 200
        assert api.received[-1][:2] == (method, f"/queue/fal-ai/flux/requests/r-1{action}")
    for target in (QUEUED.replace("flux", "other"), f"{QUEUED}/../../requests/r-2", f"{QUEUED}2"):
        assert outcome(second(FAL, None, to_fal(target), method="GET")) == NOT_FOUND
    hooked = to_fal(f"{QUEUED}/status?logs=1&fal_webhook={api.url}")
    assert outcome(second(FAL, None, hooked, method="GET")) == NOT_ALLOWED
    assert (len(api.received), first.spent) == (4, 25)


def test_a_submit_whose_owner_cannot_be_stored_is_not_sent_again(proxy, api, monkeypatch):
    def fail(*_):
        raise StoreError("down")

    api.answer = reply(200, {"request_id": "r-1"})
    monkeypatch.setattr(proxy.services.store, "remember", fail)
    assert outcome(proxy(FAL, PROMPT, to_fal(SUBMIT))) == (500, "upstream_error")
    assert proxy.spent == 25


@pytest.mark.parametrize(
    ("answer", "status", "is_charged", "is_final"),
    [
        (reply(500), 502, True, True),
        (HANG_UP, 502, True, True),
        (reply(307, Location="/elsewhere"), 502, True, True),
        (reply(401, {"error": f"bad key {KEY[:12]}"}), 502, False, True),
        (reply(503), 502, False, False),
        (reply(429, Retry_After=2), 429, False, False),
        (reply(429, Retry_After=3600), 429, False, True),
        (reply(429, Retry_After="9" * 200), 429, False, True),
    ],
)
def test_a_client_may_retry_only_what_is_free_and_brief(
    proxy, api, answer, status, is_charged, is_final
):
    api.answer = [answer]
    for path, body, headers in CALLS:
        before, response = proxy.spent, proxy(path, body, headers)
        assert response.status_code == (500 if path == FAL and is_charged else status)
        assert (proxy.spent > before, forbids_retry(response)) == (is_charged, is_final)
        assert KEY[:12] not in response.text
    assert len(api.received) == len(CALLS)


def test_a_refusal_that_is_no_longer_refunded_is_final(proxy_for, api):
    proxy, api.answer = proxy_for(BFF_REFUNDS_A_DAY=0), reply(429)
    assert forbids_retry(proxy(CHAT, HELLO))
    assert proxy(FAL, PROMPT, to_fal(RUN)).status_code == 500


def test_each_table_has_its_own_limit(proxy_for):
    proxy = proxy_for(chat='limit = "1/day"')
    first, second = proxy(CHAT, HELLO), proxy(CHAT, HELLO)
    assert (first.status_code, outcome(second)) == (200, (429, "rate_limited"))
    assert forbids_retry(second)
    assert proxy(MESSAGES, HELLO).status_code == 200


def test_an_sdks_retry_goes_through_only_if_no_try_was_charged(proxy, api):
    def try_number(number, **who):
        return outcome(proxy(CHAT, HELLO, {"X-Stainless-Retry-Count": number} | as_user(**who)))

    assert try_number(0) == try_number(0) == (200, None)
    assert try_number(1) == try_number(2) == (409, "already_charged")
    assert try_number(1, subject="2") == (200, None)
    api.answer = reply(503)
    assert try_number(0) == try_number(1) == (502, "upstream_unavailable")
    api.answer = reply()
    assert try_number(2) == (200, None)
    assert len(api.received) == 6


def test_a_retry_that_is_turned_away_does_not_clear_the_way_for_the_next(proxy_for, api):
    proxy = proxy_for(BFF_GENERATE_CONCURRENCY=1)
    proxy(CHAT, HELLO, {"X-Stainless-Retry-Count": 0})
    with proxy.services.paid_calls.concurrency:
        assert outcome(proxy(CHAT, HELLO, {"X-Stainless-Retry-Count": 1})) == (503, "busy")
    assert outcome(proxy(CHAT, HELLO, {"X-Stainless-Retry-Count": 2})) == (409, "already_charged")


def numbered(proxy, number):
    return outcome(proxy(CHAT, HELLO, {"X-Stainless-Retry-Count": number}))[0]


def test_identical_calls_that_cost_nothing_are_each_retried(proxy, api):
    api.answer = reply(429)
    assert [numbered(proxy, 0) for _ in range(3)] == [429] * 3
    assert numbered(proxy, 1) == 429
    api.answer = reply()
    assert [numbered(proxy, number) for number in (1, 2, 1, 2)] == [200, 200, 200, 409]


@pytest.mark.parametrize(("status", "tries"), [(400, 1), (429, 3)])
def test_a_twin_that_gives_up_does_not_clear_the_way_for_a_retry(proxy, api, status, tries):
    assert numbered(proxy, 0) == 200
    api.answer = reply(status)
    assert [numbered(proxy, number) for number in range(tries)] == [status] * tries
    api.answer = reply()
    assert numbered(proxy, 1) == 409


def test_a_try_that_met_a_failover_is_retried(proxy, monkeypatch):
    def fail(*_):
        raise UnconfirmedError

    assert numbered(proxy, 0) == 200
    with monkeypatch.context() as patch:
        patch.setattr(proxy.services.store, "post", fail)
        assert numbered(proxy, 0) == 503
    assert numbered(proxy, 1) == 200


def test_fals_resend_after_a_lost_connection_is_not_billed(proxy, api, clock):
    def run(prompt="waves"):
        served = {"bff.when_gone": on_loss.append}
        return outcome(proxy(FAL, {"prompt": prompt}, to_fal(RUN), environ_overrides=served))

    on_loss = []
    assert run() == run() == (200, None)
    on_loss[-1]()
    assert (run(), run("peaks")) == ((409, "already_charged"), (200, None))
    clock.advance(4)
    assert (run(), proxy.spent) == ((200, None), 100)


def test_an_idempotency_key_replays_a_reply_but_not_a_stream(proxy, api):
    api.answer, keyed = reply(200, usage(7, 3)), {"Idempotency-Key": "a"}
    proxy(CHAT, HELLO, keyed | {"X-Stainless-Retry-Count": 0})
    again = proxy(CHAT, HELLO, keyed | {"X-Stainless-Retry-Count": 1})
    assert (again.json, again.headers["Idempotent-Replayed"]) == (usage(7, 3), "true")
    assert proxy.spent == 13

    api.answer = stream(DONE)
    assert proxy(CHAT, HELLO, {"Idempotency-Key": "b"}).data == DONE
    assert outcome(proxy(CHAT, HELLO, {"Idempotency-Key": "b"})) == (409, "already_charged")

    api.answer = reply()
    proxy(FAL, PROMPT, to_fal(RUN) | keyed)
    assert outcome(proxy(FAL, PROMPT, to_fal(SUBMIT) | keyed)) == (422, "idempotency_mismatch")
