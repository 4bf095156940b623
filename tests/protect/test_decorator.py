from functools import wraps

import pytest
from flask import abort, request

from bff import Gateway, SettingsError
from tests.support.shop import as_user, outcome, spent

PAGE = "https://page.example"


@pytest.fixture
def client(host_for, store_url, verifier):
    app, gateway = host_for(
        BFF_STORE=store_url, BFF_BUDGET_USER="5/day", BFF_ALLOWED_ORIGINS=PAGE, **verifier.settings
    )

    @app.post("/cut/<action>")
    @gateway.protect("cut", limit="4/minute", credits=2)
    def cut(action):
        if action == "refund":
            gateway.refund()
            gateway.refund()
        elif action == "crash":
            raise RuntimeError
        elif action == "missing":
            abort(404)
        return {"caller": gateway.caller.id}

    @app.get("/free")
    @gateway.protect("free", limit="1/minute")
    def free():
        return {}

    @app.post("/sized")
    @gateway.protect("sized", credits=lambda: int(request.args["credits"]))
    def sized():
        return {}

    @gateway.protect("upside-down", credits=1)
    @app.post("/upside-down")
    def upside_down():
        return {}

    @gateway.protect("layered", credits=1)
    @passing_on
    @app.post("/layered")
    def layered():
        return {}

    return app.test_client()


def passing_on(view):
    return wraps(view)(lambda: view())


@pytest.mark.parametrize("path", ["/cut/now", "/upside-down", "/layered"])
def test_is_closed_by_default(client, path):
    assert outcome(client.post(path)) == (401, "challenge_required")
    elsewhere = as_user() | {"Origin": "https://evil.example"}
    assert outcome(client.post(path, headers=elsewhere)) == (403, "cross_origin")


def test_charges_the_same_ledger(client):
    replies = [client.post("/cut/now", headers=as_user()) for _ in range(3)]
    assert replies[0].json == {"caller": "user:1"}
    assert replies[0].headers["Cache-Control"] == "no-store"
    assert outcome(replies[2]) == (429, "budget_exceeded")
    assert spent(client) == 4


def test_refunds_once_and_still_limits(client):
    client.post("/cut/now", headers=as_user())
    replies = [client.post("/cut/refund", headers=as_user()) for _ in range(4)]
    assert [outcome(reply) for reply in replies] == [(200, None)] * 3 + [(429, "rate_limited")]
    assert spent(client) == 2


@pytest.mark.parametrize(("action", "status"), [("crash", 500), ("missing", 404)])
def test_a_failing_view_keeps_the_charge_the_hosts_page_and_the_cookie(client, action, status):
    reply = client.post(f"/cut/{action}", headers={"X-Turnstile-Token": "good"})
    assert (reply.status_code, reply.mimetype) == (status, "text/html")
    assert client.get("/api/usage").json["today"]["credits"] == 2


def test_guests_at_one_address_share_five_times_the_limit(client):
    statuses = []
    for number in range(6):
        client.delete_cookie("render_session")
        statuses.append(
            client.get("/free", headers={"X-Turnstile-Token": f"good{number}"}).status_code
        )
    assert statuses == [200] * 5 + [429]


def test_a_price_from_the_request_can_never_be_negative(client):
    assert client.post("/sized?credits=3", headers=as_user()).status_code == 200
    for bad in ("-3", "lots"):
        reply = client.post(f"/sized?credits={bad}", headers=as_user())
        assert outcome(reply) == (400, "invalid_request")
    assert spent(client) == 3


def test_a_preflight_is_answered_without_the_view(client):
    headers = {"Origin": PAGE, "Access-Control-Request-Method": "POST"}
    reply = client.options("/cut/crash", headers=headers)
    assert reply.status_code == 204
    assert reply.headers["Access-Control-Allow-Origin"] == PAGE


def test_open_guests_may_not_spend(host_for):
    app, gateway = host_for(BFF_GUESTS="open")
    app.add_url_rule("/paid", "paid", gateway.protect("paid", credits=1)(dict))
    app.add_url_rule("/free", "free", gateway.protect("free")(dict))
    assert outcome(app.test_client().get("/paid")) == (401, "login_required")
    assert app.test_client().get("/free").status_code == 200


@pytest.mark.parametrize(
    ("name", "options"),
    [("a", {"limit": "1 per fortnight"}), ("a", {"credits": -1}), ('a"b', {}), ("sign", {})],
)
def test_bad_arguments_stop_the_start(name, options):
    with pytest.raises(SettingsError, match="protect"):
        Gateway().protect(name, **options)
