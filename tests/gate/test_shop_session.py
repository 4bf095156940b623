"""Asking the shop who is signed in."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from bff import Caller, create_app, standard_checks
from bff.gate import shop_session
from rig.machine import wait_until
from tests.support.scripted import HANG_UP, ScriptedServer, reply
from tests.support.shop import as_user, outcome

ADA = reply(200, {"user": {"id": 7, "plan": "pro"}})
SIGNED_OUT = (401, "login_required")
UNAVAILABLE = (503, "auth_unavailable")


@pytest.fixture
def shop():
    with ScriptedServer(ADA) as server:
        server.settings = {"BFF_SESSION_URL": f"{server.url}/me", "BFF_SESSION_COOKIES": "a.sid,b"}
        yield server


@pytest.fixture
def asker(shop, shop_settings):
    def make(**changes):
        app = create_app(shop_settings | shop.settings | changes)
        return lambda cookie="a.sid=1", address="192.0.2.1", **headers: app.test_client(False).get(
            "/api/usage",
            headers={"Cookie": cookie, **headers},
            environ_base={"REMOTE_ADDR": address},
        )

    return make


@pytest.mark.parametrize(
    ("sent", "passed_on"),
    [
        ("city=M\xfcnchen; a.sid=1; render_session=x", "a.sid=1"),
        ('a.sid="x=="; b=2; bb=3; axsid=4; xb=5; b.x=6', 'a.sid="x=="; b=2'),
        ("__Host-b=1;other=b=2", "__Host-b=1"),
        (f"__Secure-a.sid.0={'x' * 4000}; __Secure-a.sid.1=y",) * 2,
    ],
    ids=["plain", "near names", "prefixed", "chunked"],
)
def test_the_shop_gets_its_cookies_and_nothing_else(asker, shop, sent, passed_on):
    ask = asker()
    for _ in range(2):
        assert ask(sent, Authorization="Basic YTpi").json["caller"] == "user:7"
    [call] = shop.received
    assert (call.method, call.target, call.headers["cookie"]) == ("GET", "/me", passed_on)
    assert "authorization" not in call.headers
    assert call.headers.get("x-forwarded-proto") == ("https" if "__" in sent else None)


@pytest.mark.parametrize(
    ("settings", "address", "told"),
    [
        ({}, "192.0.2.1", "192.0.2.1"),
        ({}, "2001:db8::7", "2001:db8::7"),
        ({}, "", None),
        ({"BFF_TRUSTED_PROXIES": 1}, "127.0.0.1", "198.51.100.2"),
    ],
)
def test_the_shop_is_told_the_address_that_the_gateway_trusts(asker, shop, settings, address, told):
    asker(**settings)(address=address, **{"X-Forwarded-For": "198.51.100.1, 198.51.100.2"})
    assert shop.received[0].headers.get("x-forwarded-for") == told


@pytest.mark.parametrize("cookie", ["", "other=1", "a.sid=", "a.sid", "a.sid=\x01"])
def test_without_its_cookie_the_shop_is_not_asked(asker, shop, cookie):
    assert outcome(asker()(cookie)) == SIGNED_OUT
    assert not shop.received


def test_a_token_comes_first(asker, shop):
    assert asker()(**as_user()).json["caller"] == "user:1"
    assert not shop.received


def test_the_id_and_the_tier_are_where_the_settings_say(asker, shop):
    assert asker()().json["tier"] == "user"
    assert asker(BFF_SESSION_TIER="user.plan")().json["tier"] == "pro"
    shop.answer = reply(200, {"pk": "a", "groups": ["staff", "pro"]})
    usage = asker(BFF_SESSION_ID="pk", BFF_SESSION_TIER="groups", BFF_BUDGET_PRO="9/day")().json
    assert (usage["caller"], usage["tier"], usage["creditsLeft"]) == ("user:a", "pro", 9)


@pytest.mark.parametrize(
    "answer",
    [
        *[reply(200, body) for body in (b"null", b"", {}, [], {"user": None}, {"user": "id"})],
        *[reply(200, {"user": {"id": no_id}}) for no_id in ("", " ", True, False, None, {}, [7])],
        *[reply(status, {"user": {"id": 7}}, Location="/login") for status in (302, 401, 403)],
    ],
)
def test_no_id_admits_no_one(asker, shop, events, answer):
    shop.answer = answer
    ask = asker()
    assert [outcome(ask()), outcome(ask())] == [SIGNED_OUT] * 2
    assert len(shop.received) == 1
    assert not events("session_unavailable")


@pytest.mark.parametrize(
    ("answer", "reason"),
    [
        *[(reply(status, {"user": {"id": 7}}), str(status)) for status in (301, 400, 404, 500)],
        (reply(200, b"<html>"), "not in JSON"),
        (reply(200, {"user": {"id": "x" * 600}}), "too long"),
        (lambda request: HANG_UP, "cannot be reached"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_failure_is_logged_and_is_not_a_sign_out(asker, shop, events, caplog, answer, reason):
    shop.answer = answer
    ask = asker()
    assert outcome(ask("a.sid=hunter2")) == UNAVAILABLE
    assert reason in events("session_unavailable")[0]["reason"]
    assert "hunter2" not in caplog.text
    assert asker(BFF_GUESTS="open")().json["tier"] == "guest"
    shop.answer = ADA
    assert ask("a.sid=hunter2").json["caller"] == "user:7"


def test_a_failure_still_asks_the_later_checks(asker, shop, verifier, host_for):
    shop.answer = reply(500)
    assert outcome(asker(**verifier.settings)()) == (401, "challenge_required")
    app, _ = host_for(gate=[*standard_checks, lambda request: Caller("own:1")], **shop.settings)
    usage = app.test_client(False).get("/api/usage", headers={"Cookie": "b=1"}).json
    assert (usage["caller"], len(shop.received)) == ("own:1", 2)


def test_a_sign_out_counts_after_thirty_seconds(asker, shop, clock):
    ask = asker()
    assert ask().status_code == 200
    shop.answer = reply(401)
    clock.advance(29)
    assert ask().status_code == 200
    clock.advance(1)
    assert outcome(ask()) == SIGNED_OUT


def test_concurrent_requests_share_a_call_and_only_so_many_wait(asker, shop, monkeypatch):
    monkeypatch.setattr(shop_session, "MAX_WAITING", 6)
    monkeypatch.setattr(shop_session, "ASK_SECONDS", 60)
    shop.answer = lambda request: shop.released.wait(60) and ADA
    ask = asker()
    with ThreadPoolExecutor(8) as pool:
        calls = [pool.submit(ask) for _ in range(8)]
        wait_until(lambda: sum(call.done() for call in calls) == 2)
        shop.released.set()
    assert sorted(call.result().status_code for call in calls) == [200] * 6 + [503] * 2
    assert len(shop.received) == 1


def test_made_up_cookies_neither_flood_the_shop_nor_sign_anyone_out(asker, shop, clock):
    shop.answer = lambda request: ADA if request.headers["cookie"] == "a.sid=1" else reply(401)
    ask = asker(BFF_LIMIT_SESSION_ADDRESS="4/day")
    assert ask().status_code == 200
    assert [ask(f"b={n}").status_code for n in range(9)] == [401] * 3 + [429] * 6
    assert len(shop.received) == 4
    assert outcome(ask("b=x", "192.0.2.2")) == SIGNED_OUT
    clock.advance(31)
    assert ask().status_code == 200
    assert len(shop.received) == 6


def test_an_anonymous_user_of_the_shops_is_no_user(asker, shop):
    shop.answer = reply(200, {"session": {}, "user": {"id": "a1", "isAnonymous": True}})
    assert outcome(asker()()) == SIGNED_OUT


def test_a_user_with_no_id_is_explained_once(asker, shop, events):
    shop.answer = reply(200, {"user": {"name": "A", "email": "a@shop.example"}})
    ask = asker()
    assert [outcome(ask(f"b={n}")) for n in range(2)] == [SIGNED_OUT] * 2
    [notice] = events("gate_notice")
    assert "BFF_SESSION_ID" in notice["message"]
