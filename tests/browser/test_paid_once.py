"""A paid call whose reply is lost is billed once, and the page still gets that reply."""

import pytest
from flask import Response

from rig.machine import wait_until
from tests.browser.front import Front, cut_in_the_body, gives_up, reset
from tests.browser.site import HELPERS, refusal
from tests.browser.tools import load
from tests.support.scripted import reply

APIS = """
[chat]
kind = "openai"
base_url = "{url}"
models = {{ small = {{ input = 1, output = 1 }} }}

[cutout]
kind = "http"
base_url = "{url}"
routes = {{ "POST /cut" = {{ each = 1 }} }}
"""
START = """([path, options]) => {
  const reply = bff.gatedFetch(path, { json: { prompt: "a" }, ...options });
  window.result = outcome(reply.then((response) => response.json()));
}"""
START_CHAT = """(options) => {
  const openai = new app.OpenAI({
    baseURL: `${origin}/api/proxy/chat`, apiKey: "unused", fetch: bff.gatewayFetch,
    dangerouslyAllowBrowser: true, ...options,
  });
  const messages = [{ role: "user", content: "a" }];
  window.result = outcome(openai.chat.completions.create({ model: "small", messages }));
}"""
OK = {"ok": True}
TIMED_OUT = gives_up(504, b"<h1>504 Gateway Time-out</h1>")


@pytest.fixture
def site(new_site, api, tmp_path):
    (tmp_path / "apis.toml").write_text(APIS.format(url=api.url))
    return new_site.start(
        SNOWCONE_API_BASE=api.url,
        BFF_APIS=str(tmp_path / "apis.toml"),
        BFF_ALLOWED_ORIGINS=new_site.other_site_url,
    )


@pytest.fixture
def front(site):
    with Front(site) as running:
        yield running


@pytest.fixture
def visitor(front, page):
    """A signed-in visitor's page, behind the proxy."""
    page.goto(f"{front.url}/sign-in")
    page.evaluate(HELPERS, "/api/bff.js")
    return page


def start(page, path="/api/generate", **options):
    page.evaluate(START, [path, options])


def credits_spent(page):
    return page.evaluate("async () => (await (await fetch('/api/usage')).json()).today.credits")


def keys(site, path):
    return [call.headers.get("Idempotency-Key") for call in site.calls(path)]


def lose_while_the_api_works(site, front, api, page, path):
    """Let the fault strike mid-call, and the API answer only once the page has asked again."""
    wait_until(lambda: api.received)
    front.is_due.set()
    wait_until(lambda: site.calls(path, 409))
    api.released.set()
    return page.evaluate("result")


@pytest.mark.parametrize("path", ["/api/generate", "/api/proxy/cutout/cut"])
def test_a_kept_alive_connection_that_is_reset(site, front, api, visitor, path):
    api.hold()
    front.faults.append(reset)
    start(visitor, path)
    assert lose_while_the_api_works(site, front, api, visitor, path) == OK
    assert front.was_reused == [True]  # which is when Chromium resends a POST by itself
    assert (len(api.received), credits_spent(visitor)) == (1, 1)


def test_a_proxy_that_gives_up_before_the_call_ends(site, front, api, visitor):
    api.hold()
    front.faults.append(TIMED_OUT)
    start(visitor)
    assert lose_while_the_api_works(site, front, api, visitor, "/api/generate") == OK
    assert (len(api.received), credits_spent(visitor)) == (1, 1)


def once_answered(fault):
    return lambda handler, answer: answer.result() and fault(handler, answer)


@pytest.mark.parametrize(
    "fault",
    [
        pytest.param(gives_up(500, b"Internal Server Error", "text/plain"), id="Next.js"),
        pytest.param(gives_up(504, b'{"code":"gateway_timeout"}', "application/json"), id="nginx"),
        pytest.param(gives_up(504, b'{"message":"Timed out"}', "application/json"), id="JSON"),
        pytest.param(cut_in_the_body, id="cut in the body"),
    ],
)
def test_other_ways_to_lose_a_reply(front, api, visitor, fault):
    front.is_due.set()
    front.faults.append(once_answered(fault))
    start(visitor)
    assert visitor.evaluate("result") == OK
    start(visitor)  # the same prompt again is a new call
    assert visitor.evaluate("result") == OK
    assert (len(api.received), credits_spent(visitor)) == (2, 2)


def test_a_new_guest_has_its_cookie_before_a_reply_can_be_lost(site, front, api, page):
    front.is_due.set()
    front.faults += [lambda handler, answer: handler.send(*answer.result()), once_answered(reset)]
    page.goto(front.url)
    page.evaluate(HELPERS, "/api/bff.js")
    start(page)
    assert page.evaluate("result") == OK
    assert site.statuses("/api/generate") == [401, 200, 200]
    assert (len(api.received), site.vendors.turnstile.solved) == (1, 1)


def test_a_page_that_wakes_after_the_key_has_expired_does_not_ask_again(site, member):
    member.clock.install()
    member.route("**/api/generate", lambda route: route.abort(), times=1)
    member.clock.pause_at(member.evaluate("Date.now()") / 1000 + 60)
    with member.expect_event("requestfailed"):
        start(member)
    member.evaluate("fetch('/api/usage').then(() => {})")
    member.clock.fast_forward(700_000)
    assert member.evaluate("result")["code"] == "network_error"
    assert not site.calls("/api/generate")


@pytest.mark.parametrize("path", ["/cart", "/shop/api/generate", "/api/proxy/mine"])
def test_a_hosts_own_route_is_never_repeated(site, member, path):
    site.answer_next(path, Response("<h1>Timed out</h1>", 504))
    start(member, path)
    assert member.evaluate("result")["status"] == 504
    assert site.statuses(path) == [504]


def test_a_hosts_route_is_repeated_on_request(site, member):
    site.answer_next("/cart", Response("<h1>Timed out</h1>", 504), Response("{}"))
    start(member, "/cart", once=True)
    assert member.evaluate("result") == {}
    first, second = keys(site, "/cart")
    assert first == second is not None


def test_only_the_gateway_gets_a_key_from_another_origin(site, api, page):
    site.open(page, origin=site.other_site_url)
    start(page, f"{site.url}/api/generate")
    assert page.evaluate("result") == OK
    assert all(keys(site, "/api/generate"))

    api.answer = reply(Access_Control_Allow_Origin="*")
    script = """async ([client, url]) =>
      (await bff[client](url, { method: "POST", body: "a", credentials: "omit" })).status"""
    for client, path in [
        ("gatedFetch", "/api/generate"),
        ("gatedFetch", "/api/proxy/theirs"),
        ("gatewayFetch", "/api/generate"),
    ]:
        assert page.evaluate(script, [client, api.url + path]) == 200
    assert [request.method for request in api.received[1:]] == ["POST"] * 3  # with no preflight


def test_gateway_fetch_answers_the_challenge_and_returns_a_refusal(site, guest):
    script = """async (path) => {
      const response = await bff.gatewayFetch(new Request(path, { method: "POST", body: "{}" }));
      return [response.status, await response.json()];
    }"""
    assert guest.evaluate(script, "/api/proxy/cutout/cut") == [200, OK]
    site.answer_next("/api/proxy/cutout/cut", refusal(429, "rate_limited", retry_after=0))
    status, body = guest.evaluate(script, "/api/proxy/cutout/cut")
    assert (status, body["code"]) == (429, "rate_limited")


def unfinished_stream(api):
    """An answer that sends one event, and then stays open."""

    def answer(request):
        yield reply(body=b"", Content_Type="text/event-stream", Content_Length=None)
        yield b'data: {"choices":[{"index":0,"delta":{"content":"first"}}]}\n\n'
        api.released.wait(60)

    return answer


def test_gateway_fetch_leaves_a_stream_streaming(site, api, member):
    api.answer = unfinished_stream(api)
    script = """async (json) => {
      const headers = { "Content-Type": "application/json" };
      const init = { method: "POST", headers, body: JSON.stringify(json) };
      const { body } = await bff.gatewayFetch("/api/proxy/chat/chat/completions", init);
      return new TextDecoder().decode((await body.getReader().read()).value);
    }"""
    chat = {"model": "small", "stream": True, "messages": [{"role": "user", "content": "a"}]}
    assert "first" in member.evaluate(script, chat)


def test_an_sdk_shows_a_failed_challenge_and_does_not_retry_it(site, guest, built):
    site.vendors.turnstile.token_seconds = 0
    load(site, guest, built / "openai.mjs").evaluate(START_CHAT, {})
    assert guest.evaluate("result")["code"] == "challenge_failed"
    assert site.vendors.turnstile.solved == 1


def test_an_sdk_that_times_out_and_retries_collects_its_reply(site, api, member, built):
    path = "/api/proxy/chat/chat/completions"
    api.hold()
    load(site, member, built / "openai.mjs").clock.install()
    member.evaluate(START_CHAT, {"timeout": 100_000})
    wait_until(lambda: api.received)
    member.clock.fast_forward(101_000)
    wait_until(lambda: site.calls(path, 409))
    api.released.set()
    assert member.evaluate("result") == OK
    assert site.calls(path)[-1].headers["X-Stainless-Retry-Count"] == "1"
    assert len(api.received) == 1

    member.evaluate(START_CHAT, {})  # the same question again is a new call
    assert member.evaluate("result") == OK
    assert len(api.received) == 2


def test_a_retry_that_nothing_marks_is_not_billed_but_a_later_try_is(site, api, member):
    api.answer = reply(502)  # which may have been billed, so it stays charged
    script = """async () => {
      const body = new FormData();
      body.set("image", new Blob(["pixels"]), "a.png");
      return (await bff.gatewayFetch("/api/proxy/cutout/cut", { method: "POST", body })).ok;
    }"""
    member.clock.set_fixed_time(1_000_000)
    assert [member.evaluate(script) for _try in range(3)] == [False] * 3
    assert (len(api.received), credits_spent(member)) == (1, 1)

    api.answer = reply()
    member.clock.set_fixed_time(1_000_011)
    assert member.evaluate(script)


def chat_stream(request):
    yield reply(body=b"", Content_Type="text/event-stream", Content_Length=None)
    yield b'data: {"choices":[{"index":0,"delta":{"content":"hi"},"finish_reason":"stop"}]}\n\n'
    yield b"data: [DONE]\n\n"


def test_stopping_the_ai_sdk_and_sending_the_same_prompt_makes_a_new_call(site, api, member, built):
    path = "/api/proxy/chat/chat/completions"
    script = """() => {
      const openai = app.createOpenAI({
        baseURL: bff.proxyUrl("chat"), apiKey: "unused", fetch: bff.gatewayFetch,
      });
      window.stopper = new AbortController();
      const options = { model: openai.chat("small"), prompt: "a", abortSignal: stopper.signal };
      window.result = outcome(Promise.resolve(app.streamText(options).text));
    }"""

    def slow_then_quick(request):
        if len(api.received) == 1:
            api.released.wait(60)
        yield from chat_stream(request)

    api.answer = slow_then_quick
    load(site, member, built / "ai-sdk.mjs").clock.set_fixed_time(1_000_000)
    member.evaluate(script)
    wait_until(lambda: api.received)
    member.evaluate("stopper.abort(), result")
    api.released.set()
    member.evaluate(script)
    assert member.evaluate("result") == "hi"
    assert len(set(keys(site, path))) == len(api.received) == 2


def test_a_call_that_timed_out_keeps_its_key_for_the_retry(site, api, member):
    path = "/api/proxy/cutout/cut"
    script = """(path) => {
      window.stopper = new AbortController();
      const init = { method: "POST", body: "{}", signal: stopper.signal };
      window.result = outcome(bff.gatewayFetch(path, init));
    }"""
    api.hold()
    member.clock.set_fixed_time(1_000_000)
    member.evaluate(script, path)
    wait_until(lambda: api.received)
    member.evaluate("stopper.abort(new DOMException('', 'TimeoutError')), result")
    api.released.set()
    member.evaluate(script, path)
    assert member.evaluate("result") == 200
    assert len(api.received) == 1


def test_trying_again_does_not_prolong_already_charged(site, member):
    path = "/api/proxy/cutout/cut"
    site.answer_next(path, *[refusal(409, "already_charged")] * 2)
    for seconds in (0, 6, 12):
        member.clock.set_fixed_time(1_000_000 + seconds)
        member.evaluate("(path) => outcome(bff.gatewayFetch(path, { method: 'POST' }))", path)
    first, second, third = keys(site, path)
    assert first == second != third


def test_cancelling_a_streams_reader_closes_its_connection(site, api, member):
    api.answer = unfinished_stream(api)
    script = """async (json) => {
      const { body } = await bff.gatedFetch("/api/proxy/chat/chat/completions", { json });
      const announced = new Promise((done) => document.addEventListener("bff:usage", done));
      await body.cancel();
      await announced;
    }"""
    chat = {"model": "small", "stream": True, "messages": [{"role": "user", "content": "a"}]}
    with member.expect_event("requestfailed") as failed:
        member.evaluate(script, chat)
    assert failed.value.failure == "net::ERR_ABORTED"
