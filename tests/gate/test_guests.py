"""The Turnstile challenge and the cookie that it earns."""

import uuid

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bff import create_app
from rig.machine import free_port
from tests.support.scripted import HANG_UP, reply
from tests.support.shop import SECRET_KEY, as_user, batch, outcome

SOLVED = {"X-Turnstile-Token": "good"}
REQUIRED, FAILED = (401, "challenge_required"), (401, "challenge_failed")
PASSED = {"success": True, "hostname": "localhost", "action": "render-session"}


@pytest.fixture
def ask_for(shop_settings, verifier):
    """Makes a gateway, and gives a function that asks it who we are. It keeps no cookies."""

    def make(**changes):
        client = create_app(shop_settings | verifier.settings | changes).test_client(False)
        return lambda headers=None, **options: client.get("/api/usage", headers=headers, **options)

    return make


def cookie_from(reply):
    return {"Cookie": reply.headers["Set-Cookie"].split(";")[0]}


def attributes_of(reply):
    return set(reply.headers["Set-Cookie"].split("; ")[1:])


def test_a_new_visitor_is_told_how_to_solve_the_challenge(ask_for):
    reply = ask_for()()
    assert outcome(reply) == REQUIRED
    assert reply.json["siteKey"] == "site-key"
    assert reply.json["action"] == "render-session"
    assert reply.json["scriptUrl"].startswith(
        "https://challenges.cloudflare.com/turnstile/v0/api.js"
    )


def test_a_good_token_with_a_bad_body_still_earns_the_cookie(client_for, verifier):
    client = client_for(**verifier.settings)
    assert client.post("/api/sign", json={}, headers=SOLVED).status_code == 400
    assert client.post("/api/sign", json=batch()).status_code == 200
    [sent] = [request.json for request in verifier.received]
    assert uuid.UUID(sent.pop("idempotency_key")).version == 4
    secret = verifier.settings["TURNSTILE_SECRET_KEY"]
    assert sent == {"secret": secret, "response": "good", "remoteip": "127.0.0.1"}


def test_a_token_is_good_once(ask_for, verifier):
    ask = ask_for()
    assert ask(SOLVED).json["tier"] == "guest"
    replayed = ask(SOLVED)
    assert outcome(replayed) == FAILED
    assert replayed.json["siteKey"] == "site-key"
    assert "Set-Cookie" not in replayed.headers
    assert len({request.json["idempotency_key"] for request in verifier.received}) == 2


@pytest.mark.parametrize(
    "changes",
    [{"hostname": "evil.example"}, {"hostname": None}, {"action": "login"}, {"action": None}],
)
def test_a_token_from_elsewhere_is_refused(ask_for, verifier, changes):
    verifier.answer = reply(200, PASSED | changes)
    assert outcome(ask_for()(SOLVED)) == FAILED


def test_which_hostnames_count(ask_for, verifier):
    verifier.answer = reply(200, PASSED | {"hostname": "Shop.example"})
    assert ask_for(BFF_ALLOWED_ORIGINS="https://shop.example:8443")(SOLVED).status_code == 200
    assert ask_for(TURNSTILE_HOSTNAMES="a.example,shop.example")(SOLVED).status_code == 200
    pinned = ask_for(TURNSTILE_HOSTNAMES="a.example")
    assert outcome(pinned(SOLVED, base_url="https://shop.example")) == FAILED
    forwarded = SOLVED | {"X-Forwarded-Host": "shop.example"}
    assert outcome(ask_for()(forwarded)) == FAILED
    assert ask_for(BFF_TRUSTED_PROXIES=1)(forwarded).status_code == 200


def test_a_rewritten_host_is_explained_in_the_log(ask_for, events):
    ask_for()(SOLVED, base_url="http://gateway.internal:8000")
    reason = events("refusal")[0]["reason"]
    assert all(word in reason for word in ("localhost", "gateway.internal", "TURNSTILE_HOSTNAMES"))


@pytest.mark.parametrize(
    ("answer", "cause", "calls"),
    [
        (reply(503, b"<html>", Content_Type="text/html"), "503", 1),
        (reply(400, {"success": False, "error-codes": ["invalid-input-secret"]}), "-secret", 1),
        (reply(200, {"success": "true"}), "without a verdict", 1),
        (reply(200, {"success": False, "error-codes": ["internal-error"]}), "internal-error", 2),
        (reply(429, {"success": False}), "429", 1),
        (HANG_UP, "cannot be reached", 2),
    ],
    ids=["html", "our secret", "odd JSON", "their fault", "throttled", "hang-up"],
)
def test_an_outage_stops_only_new_guests(ask_for, verifier, events, caplog, answer, cause, calls):
    ask = ask_for()
    cookie = cookie_from(ask(SOLVED))
    verifier.answer = answer
    assert outcome(ask({"X-Turnstile-Token": "good-again"})) == (503, "challenge_unavailable")
    assert cause in events("refusal")[0]["reason"]
    assert ask(cookie).status_code == ask(as_user()).status_code == 200
    keys = [request.json["idempotency_key"] for request in verifier.received[1:]]
    assert keys == keys[:1] * calls
    for secret in ("good-again", verifier.settings["TURNSTILE_SECRET_KEY"], cookie["Cookie"][15:]):
        assert secret not in caplog.text


def test_an_unreachable_verifier_admits_no_new_guest(ask_for):
    ask = ask_for(TURNSTILE_VERIFY_URL=f"http://127.0.0.1:{free_port()}")
    assert outcome(ask(SOLVED)) == (503, "challenge_unavailable")


def test_the_verifier_cannot_be_flooded(ask_for, verifier):
    ask = ask_for(BFF_LIMIT_CHALLENGE_ADDRESS="2/minute")
    assert outcome(ask({"X-Turnstile-Token": "x" * 2049})) == FAILED
    outcomes = [outcome(ask({"X-Turnstile-Token": "bad"})) for _ in range(3)]
    assert outcomes == [FAILED, FAILED, (429, "rate_limited")]
    assert len(verifier.received) == 2


def test_test_keys_skip_hostname_and_action_in_development(ask_for, verifier):
    verifier.answer = reply(200, {"success": True, "hostname": "example.com"})
    assert outcome(ask_for(BFF_DEV="on")(SOLVED)) == FAILED
    ask = ask_for(BFF_DEV="on", TURNSTILE_SECRET_KEY=f"1x{'0' * 31}AA")
    assert ask(SOLVED).status_code == 200


def test_closing_guests_shuts_out_cookies_and_tokens(ask_for):
    cookie = cookie_from(ask_for()(SOLVED))
    reply = ask_for(BFF_GUESTS="closed")(cookie | {"X-Turnstile-Token": "good-again"})
    assert outcome(reply) == (401, "login_required")


@pytest.mark.parametrize(
    ("base_url", "headers", "changes", "scope"),
    [
        ("http://localhost", {}, {}, {"SameSite=Lax"}),
        ("http://shop.example", {}, {}, {"SameSite=Lax", "Secure"}),
        ("http://shop.example", {}, {"BFF_DEV": "1"}, {"SameSite=Lax"}),
        (
            "http://127.0.0.1:8000",
            {"Origin": "https://shop.example", "Sec-Fetch-Site": "same-origin"},
            {},
            {"SameSite=Lax", "Secure"},
        ),
        (
            "https://api.shop.example",
            {"Origin": "https://shop.example", "Sec-Fetch-Site": "same-site"},
            {"BFF_ALLOWED_ORIGINS": "https://shop.example"},
            {"SameSite=Lax", "Secure"},
        ),
        (
            "http://127.0.0.1:8000",
            {"Origin": "http://localhost:5173", "Sec-Fetch-Site": "cross-site"},
            {"BFF_ALLOWED_ORIGINS": "http://localhost:5173"},
            {"SameSite=None", "Secure", "Partitioned"},
        ),
    ],
)
def test_the_cookies_attributes(ask_for, base_url, headers, changes, scope):
    ask = ask_for(TURNSTILE_HOSTNAMES="localhost", **changes)
    reply = ask(SOLVED | headers, base_url=base_url)
    assert attributes_of(reply) == {"HttpOnly", "Path=/", "Max-Age=1800"} | scope


def test_an_idle_cookie_lasts_thirty_minutes(ask_for, clock):
    ask = ask_for()
    cookie = cookie_from(ask(SOLVED))
    assert "Set-Cookie" not in ask(cookie).headers
    clock.advance(1799)
    assert ask(cookie).status_code == 200
    clock.advance(1)
    assert outcome(ask(cookie)) == outcome(ask_for()(cookie)) == REQUIRED


def test_a_cookie_in_use_keeps_its_guest_for_a_day_and_no_longer(ask_for, clock):
    ask = ask_for()
    reply = ask(SOLVED)
    guest = reply.json["caller"]
    for _ in range(71):
        clock.advance(20 * 60)
        reply = ask(cookie_from(reply))
        assert reply.json["caller"] == guest
    assert "Max-Age=1200" in attributes_of(reply)
    clock.advance(20 * 60)
    assert outcome(ask(cookie_from(reply))) == REQUIRED


def test_keys_rotate(ask_for, clock):
    old, new_key = cookie_from(ask_for()(SOLVED)), "new-key-" * 5
    clock.advance(120)
    renewed = cookie_from(ask_for(SECRET_KEY=new_key, SECRET_KEY_FALLBACKS=f"x,{SECRET_KEY}")(old))
    after = ask_for(SECRET_KEY=new_key)
    assert after(renewed).status_code == 200
    assert outcome(after(old)) == REQUIRED


def test_a_cookie_from_a_faster_clock_is_good(ask_for, clock):
    cookie = cookie_from(ask_for()(SOLVED))
    clock.advance(-5)
    assert ask_for()(cookie).status_code == 200


def test_a_planted_cookie_does_not_hide_the_good_one(ask_for):
    ask = ask_for()
    good = cookie_from(ask(SOLVED))["Cookie"]
    assert ask({"Cookie": f'render_session=stale; odd="; {good}; session=\xff'}).status_code == 200


def test_no_edited_cookie_becomes_another_guest(ask_for):
    ask = ask_for()
    first = ask(SOLVED)
    text = cookie_from(first)["Cookie"]

    @given(st.integers(0, len(text)), st.integers(0, 3), st.text('aZ09._-=;" \xff\\', max_size=3))
    def check(start, removed, inserted):
        reply = ask({"Cookie": text[:start] + inserted + text[start + removed :]})
        assert outcome(reply) == REQUIRED or reply.json["caller"] == first.json["caller"]

    check()
