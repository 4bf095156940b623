"""Whom a Flask session signs in: the host's, or a neighbour's."""

import uuid

import pytest
from flask import Flask, session
from flask_login import LoginManager, current_user

from tests.support.shop import SECRET_KEY

DAY = 24 * 3600


def cookie_of(contents):
    neighbour = Flask("neighbour")
    neighbour.secret_key = SECRET_KEY
    return neighbour.session_interface.get_signing_serializer(neighbour).dumps(contents)


def caller(client, cookie):
    client.set_cookie("session", cookie)
    return client.get("/api/usage").json.get("caller")


@pytest.fixture(params=["host", "standalone"])
def client(request, host_for, client_for):
    return host_for()[0].test_client() if request.param == "host" else client_for()


def test_only_a_user_id_that_names_someone_is_admitted(client):
    for user_id in (0, 7, "ada", uuid.UUID(int=0)):
        assert caller(client, cookie_of({"user_id": user_id})) == f"user:{user_id}"
    for user_id in ("", " ", True, False, None, [], {}, b""):
        assert caller(client, cookie_of({"user_id": user_id})) is None, repr(user_id)


def test_a_cart_id_is_no_user_where_flask_login_says_anonymous(host_for, client_for, events):
    app, _ = host_for()
    LoginManager(app).user_loader(lambda user_id: None)

    @app.get("/cart")
    def cart():
        session["user_id"] = "cart-1"
        return str(current_user.is_anonymous)

    client = app.test_client()
    assert caller(client, cookie_of({"user_id": "cart-1"})) is None
    assert "Flask-Login" in events("gate_notice")[0]["message"]
    assert client.get("/cart").text == "True"
    assert caller(client_for(), client.get_cookie("session").value) is None


def test_a_login_manager_that_loads_no_one_does_not_decide(host_for):
    app, _ = host_for()
    LoginManager(app)
    assert caller(app.test_client(), cookie_of({"user_id": 7})) == "user:7"


@pytest.mark.parametrize(
    ("setting", "age", "admitted"),
    [
        (None, 31 * DAY, "user:7"),
        (None, 31 * DAY + 1, None),
        (3600, 3600, "user:7"),
        (3600, 3601, None),
        (0, 0, None),
    ],
)
def test_another_apps_session_expires(client_for, clock, setting, age, admitted):
    cookie = cookie_of({"user_id": 7})
    clock.advance(age)
    client = client_for(BFF_FLASK_SESSION_SECONDS=setting, BFF_GUESTS="open")
    assert caller(client, cookie) == (admitted or "guest:127.0.0.1")
