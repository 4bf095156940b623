"""`BFF-Token`: a route of the shop's spends for its visitor."""

import gzip
from concurrent.futures import ThreadPoolExecutor

import anthropic
import openai
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bff import Caller, SettingsError, create_app
from bff.gate.render_session import RenderSessionCheck
from rig.machine import wait_until
from tests.support.scripted import ScriptedServer, reply
from tests.support.serving import Server, run_bff
from tests.support.shop import SECRET_KEY, as_user, batch, outcome
from tests.vendors.ai.support import (
    CHAT,
    CUTOUT,
    DONE,
    FAL,
    HELLO,
    settings_for,
    stream,
    to_fal,
    usage,
    usage_event,
    word,
)

ROUTE = "/api/proxy/shop/chat"
SHOP_TABLE = """
[shop]
kind = "http"
base_url = "{url}"
key = "VENDOR_KEY"
delegate = true
routes."POST /chat" = {{ each = 0 }}
"""
OK, FORBIDDEN, INVALID = (200, None), (403, "forbidden"), (401, "invalid_token")
COST = 10 + 2 * 5


@pytest.fixture
def route():
    """The shop's own route."""
    with ScriptedServer() as server:
        yield server


@pytest.fixture
def settings(shop_settings, api, route, verifier, tmp_path):
    api.answer = reply(200, usage(10, 5))
    tables = settings_for(
        api.url, tmp_path, chat="server_only = true", cutout=SHOP_TABLE.format(url=route.url)
    )
    return shop_settings | verifier.settings | tables | {"BFF_BUDGET_GUEST": "1000/day"}


class Shop:
    """A gateway, called by a visitor and by the shop's server."""

    def __init__(self, app, route):
        self.client = app.test_client(use_cookies=False)
        self._route = route

    def visit(self, headers, address="192.0.2.1"):
        environ = {"REMOTE_ADDR": address}
        return self.client.post(ROUTE, json={}, headers=headers, environ_base=environ)

    def token(self, headers, address="192.0.2.1"):
        assert outcome(self.visit(headers, address)) == OK
        return self._route.received[-1].headers["bff-token"]

    def chat(self, token, **headers):
        return self.client.post(CHAT, json=HELLO, headers=bearer(token) | headers)

    def spent(self, headers):
        return self.client.get("/api/usage", headers=headers).json["today"]["credits"]


@pytest.fixture
def shop_for(settings, route):
    roomy = {"BFF_BUDGET_ADDRESS": "1000/day", "BFF_BUDGET_ALL_GUESTS": "9000/day"}
    return lambda **changes: Shop(create_app(settings | roomy | changes), route)


@pytest.fixture
def shop(shop_for):
    return shop_for()


def bearer(token):
    return {"Authorization": f"Bearer {token}"}


def as_guest(name):
    sessions = RenderSessionCheck([SECRET_KEY], dev=False)
    return {"Cookie": f"render_session={sessions.cookie_for(Caller(f'guest:{name}'), 2**40)}"}


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("Authorization", "Bearer {}"),
        ("Authorization", "key  {}"),
        ("X-Api-Key", "{}"),
        ("BFF-Token", "{}"),
    ],
)
def test_the_visitor_pays_however_the_sdk_sends_its_key(shop, api, name, value):
    token = shop.token(as_user("7"))
    response = shop.client.post(CHAT, json=HELLO, headers={name: value.format(token)})
    assert outcome(response) == OK
    assert (shop.spent(as_user("7")), shop.spent(as_user("8"))) == (COST, 0)
    assert token not in str(api.received)


def test_the_token_outranks_a_cookie_that_the_route_passes_on(shop):
    shop.chat(shop.token(as_user()), **as_guest("a"))
    assert (shop.spent(as_user()), shop.spent(as_guest("a"))) == (COST, 0)


def test_a_fal_job_belongs_to_the_visitor(shop, api):
    api.answer = reply(200, {"request_id": "r1"})
    submit = to_fal("https://queue.fal.run/fal-ai/flux/dev")
    key = {"Authorization": f"Key {shop.token(as_user())}"}
    assert outcome(shop.client.post(FAL, json={}, headers=submit | key)) == OK
    result = to_fal("https://queue.fal.run/fal-ai/flux/requests/r1")
    statuses = [shop.client.get(FAL, headers=result | who).status_code for who in (key, as_user(2))]
    assert statuses == [200, 404]


def test_the_visitors_tier_picks_the_budget_and_the_limit(shop_for):
    shop = shop_for(BFF_BUDGET_TRIAL="5/day", BFF_LIMIT_GENERATE_SLOW="1/day")
    assert outcome(shop.chat(shop.token(as_user(tier="trial")))) == (429, "budget_exceeded")
    token = shop.token(as_user("2", tier="slow"))
    assert [outcome(shop.chat(token)) for _ in range(2)] == [OK, (429, "rate_limited")]


def test_a_guest_is_counted_at_its_own_address_and_not_the_servers(shop_for, api):
    api.answer = reply(200, usage(50, 100))
    shop = shop_for(BFF_BUDGET_ADDRESS="400/day", BFF_TRUSTED_PROXIES=1)

    def chat(name, address):
        token = shop.token(as_guest(name), address)
        return outcome(shop.chat(token, **{"X-Forwarded-For": "203.0.113.9"}))

    assert chat("a", "2001:db8::1") == OK
    assert chat("b", "2001:db8::2") == (429, "budget_exceeded")
    assert chat("c", "192.0.2.2") == OK


@pytest.mark.parametrize(
    ("command", "refusal"),
    [
        (["block", "guest:a"], (403, "blocked")),
        (["block", "192.0.2.1"], (403, "blocked")),
        (["pause"], (503, "paused")),
    ],
)
def test_the_operator_stops_a_token_that_is_already_out(shop_for, settings, command, refusal):
    token = shop_for().token(as_guest("a"))
    assert run_bff(*command, cwd=".", settings=settings).returncode == 0
    assert outcome(shop_for().chat(token)) == refusal


def test_a_guest_who_may_not_spend_gets_no_token(shop_for, route):
    assert outcome(shop_for(BFF_GUESTS="open").visit({})) == (401, "login_required")
    assert not route.received


def test_only_a_table_with_delegate_is_sent_one(shop, api):
    token = shop.token(as_user())
    for headers in (as_user(), bearer(token), {"BFF-Token": token}):
        assert outcome(shop.client.post(CUTOUT, json={}, headers=headers)) == OK
        assert "bff-token" not in str(api.received[-1])


def test_a_token_cannot_earn_another(shop, route):
    token = shop.token(as_user())
    assert outcome(shop.visit(bearer(token))) == FORBIDDEN
    assert outcome(shop.visit(as_user() | {"X-Api-Key": token})) == FORBIDDEN
    assert len(route.received) == 1


@pytest.mark.parametrize("path", ["sign", "generate", "realtime-grant", "usage"])
def test_a_token_opens_no_other_route(shop, path):
    token = shop.token(as_user())
    for headers in (bearer(token), {"BFF-Token": token}, {"X-Api-Key": token}):
        method = "GET" if path == "usage" else "POST"
        response = shop.client.open(f"/api/{path}", method=method, json=batch(), headers=headers)
        assert response.status_code == 401
        assert token not in response.text


def test_in_a_host_app_it_stands_for_the_hosts_checks_but_opens_no_view(host_for, settings, route):
    def partner(request):
        return Caller("partner:1", "pro\ud800") if "X-Partner" in request.headers else None

    app, gateway = host_for(gate=[partner], **settings)
    app.post("/view")(gateway.protect("view")(lambda: "done"))
    shop = Shop(app, route)
    token = shop.token({"X-Partner": "1"})
    assert outcome(shop.chat(token)) == OK
    assert shop.spent({"X-Partner": "1"}) == COST
    assert shop.client.post("/view", headers=bearer(token)).status_code == 401


def test_server_only_refuses_everyone_else_and_spends_no_challenge(shop, api, verifier):
    for headers in ({}, as_user(), as_guest("a"), {"X-Turnstile-Token": "good"}, bearer("unused")):
        assert outcome(shop.client.post(CHAT, json=HELLO, headers=headers)) == FORBIDDEN
    assert not api.received + verifier.received


def test_a_token_lasts_as_long_as_the_call_that_it_came_with(shop_for, clock):
    shop = shop_for(BFF_GENERATE_TIMEOUT="60")
    token = shop.token(as_user())
    clock.advance(59.9)
    assert outcome(shop.chat(token)) == OK
    clock.advance(0.2)
    assert outcome(shop.chat(token)) == FORBIDDEN
    refused = shop.client.post(CUTOUT, json={}, headers=bearer(token) | as_guest("a"))
    assert outcome(refused) == INVALID
    assert "expired" in refused.json["error"]["message"]


def test_a_token_outlives_a_rotation_but_not_its_key(shop_for):
    token, rotated = shop_for().token(as_user()), {"SECRET_KEY": SECRET_KEY[::-1]}
    assert outcome(shop_for(**rotated, SECRET_KEY_FALLBACKS=SECRET_KEY).chat(token)) == OK
    assert outcome(shop_for(**rotated).chat(token)) == FORBIDDEN


def test_a_changed_token_or_a_cookie_in_its_place_admits_no_one(shop, api):
    token = shop.token(as_guest("a"))
    cookie = as_guest("a")["Cookie"].partition("=")[2]
    assert outcome(shop.chat(f"bff-token.{cookie}")) == FORBIDDEN
    as_cookie = {"Cookie": f"render_session={token.removeprefix('bff-token.')}"}
    assert shop.client.get("/api/usage", headers=as_cookie).status_code == 401

    @given(
        st.integers(len("bff-token."), len(token) - 2),
        st.text(
            st.characters(min_codepoint=33, max_codepoint=255, exclude_characters="="), max_size=3
        ),
    )
    def check(place, text):
        changed = token[:place] + text + token[place + 1 :]
        is_same = [c for c in changed if c.isalnum() and c.isascii()] == [
            c for c in token if c.isalnum()
        ]
        if not is_same:  # base64 passes over stray marks
            assert outcome(shop.client.post(CUTOUT, json={}, headers=bearer(changed))) == INVALID

    check()
    assert not api.received


@pytest.mark.parametrize(
    "echo",
    [
        lambda token: reply(200, {"token": token}, BFF_Token=token),
        lambda token: reply(400, {"error": token}, Content_Disposition=token),
        lambda token: reply(500, {"error": token}),
        lambda token: reply(200, gzip.compress(token.encode(), 0), Content_Encoding="gzip"),
        lambda token: stream(b"data: " + token[:30].encode(), token[30:].encode() + b"\n\n"),
    ],
    ids=["body", "refusal", "failure", "compressed", "split stream"],
)
def test_a_token_that_the_route_echoes_reaches_no_browser_log_or_replay(
    shop_for, route, caplog, echo
):
    caplog.set_level("DEBUG")
    route.answer = lambda request: echo(request.headers["bff-token"])
    shop, headers = shop_for(BFF_ACCESS_LOG="on"), as_user() | {"Idempotency-Key": "k"}
    seen = ""
    for _ in range(2):
        response = shop.visit(headers)
        seen += f"{response.headers}{response.data.decode('latin-1')}"
    token = route.received[0].headers["bff-token"]
    shop.chat(token)
    shop.chat(token + "x")
    assert "refusal" in caplog.text
    assert token.rpartition(".")[2] not in seen + caplog.text


def test_routes_leave_room_for_the_calls_that_they_make(shop_for, route):
    shop = shop_for(BFF_GENERATE_CONCURRENCY=2)
    route.hold()
    with ThreadPoolExecutor() as pool:
        first = pool.submit(shop.visit, as_user())
        try:
            token = wait_until(lambda: route.received)[0].headers["bff-token"]
            assert outcome(shop.visit(as_user("2"))) == (503, "busy")
            assert outcome(shop.chat(token)) == OK
        finally:
            route.released.set()
        assert outcome(first.result()) == OK


@pytest.mark.parametrize(
    ("lines", "problem"),
    [
        ('base_url = "http://127.0.0.1"\ndelegate = "yes"', "delegate must be true or false"),
        ('base_url = "http://127.0.0.1"\ndelegate = true\nserver_only = true', "cannot go with"),
        ('base_url = "http://shop.example"\ndelegate = true', "must start with https://"),
    ],
)
def test_mistakes_in_the_table_stop_the_start(shop_settings, tmp_path, lines, problem):
    file = tmp_path / "apis.toml"
    file.write_text(f'[shop]\nkind = "http"\n{lines}\nroutes."POST /chat" = {{ each = 0 }}')
    with pytest.raises(SettingsError, match=problem):
        create_app(shop_settings | {"BFF_APIS": str(file)})


def test_real_sdks_spend_for_a_new_guest_on_a_gateway_behind_a_proxy(
    settings, api, route, tmp_path
):
    secret = "proxy-secret-4e1b7c9a2f6d8035"
    message = {"content": [{"type": "text", "text": "!"}]}
    message["usage"] = {"input_tokens": 3, "output_tokens": 1}
    api.answer = lambda request: (
        stream(word("Hel"), word("lo"), usage_event(10, 5), DONE)
        if "chat" in request.target
        else reply(200, message)
    )

    def answer(request):
        options = {"api_key": request.headers["bff-token"]}
        chat = openai.OpenAI(base_url=f"{server.url}/api/proxy/chat", **options)
        claude = anthropic.Anthropic(base_url=f"{server.url}/api/proxy/claude", **options)
        chunks = chat.chat.completions.create(**HELLO, stream=True)
        text = "".join(chunk.choices[0].delta.content for chunk in chunks if chunk.choices)
        return reply(200, [text + claude.messages.create(**HELLO, max_tokens=9).content[0].text])

    route.answer = answer
    roomy = dict.fromkeys(["GUEST", "ADDRESS", "ALL_GUESTS"], "9000/day")
    changes = {f"BFF_BUDGET_{name}": budget for name, budget in roomy.items()}
    changes |= {"BFF_PROXY_SECRET": secret, "TURNSTILE_HOSTNAMES": "localhost"}
    proxied = {"BFF-Proxy-Secret": secret, "BFF-Client-Address": "192.0.2.1"}
    with Server(tmp_path, settings | changes, workers=2) as server:
        response = server.post(ROUTE, json={}, headers=proxied | {"X-Turnstile-Token": "good"})
        assert response.json() == ["Hello!"]
        cookie = {"Cookie": response.headers["Set-Cookie"].partition(";")[0]}
        today = server.get("/api/usage", headers=proxied | cookie).json()["today"]
        assert today["credits"] == COST + 3 + 2 * 1
        token = route.received[0].headers["bff-token"]
        assert outcome(server.get("/api/usage", headers=bearer(token))) == FORBIDDEN
        assert outcome(server.post(ROUTE, json={}, headers=bearer(token))) == FORBIDDEN
        assert outcome(server.post("/api/proxy/typo/x", headers=bearer(token)))[0] == 404
    assert "bff-token" not in server.output
