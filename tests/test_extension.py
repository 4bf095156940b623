"""The gateway inside someone else's Flask app, with the real extensions."""

import runpy

import pytest
from flask import Flask, request, session
from flask_limiter import Limiter
from flask_login import LoginManager, UserMixin, login_user, logout_user
from flask_wtf import CSRFProtect
from werkzeug.middleware.proxy_fix import ProxyFix

from bff import Gateway, SettingsError
from rig.machine import ROOT
from tests.support.shop import as_user, batch, outcome

in_either_order = pytest.mark.parametrize("gateway_first", [True, False])


@pytest.fixture
def app(shop_settings):
    app = Flask("shop")
    app.config.update(shop_settings)
    app.add_url_rule("/cart", "cart", lambda: "cart", methods=["GET", "POST"])
    return app


def set_up(app, extension, gateway_first):
    steps = [Gateway, extension]
    return [step(app) for step in (steps if gateway_first else reversed(steps))]


def sign(client, **options):
    return client.post("/api/sign", json=batch(), **({"headers": as_user()} | options))


@in_either_order
def test_csrf_protect_guards_the_host_and_spares_the_gateway(app, gateway_first):
    set_up(app, CSRFProtect, gateway_first)
    client = app.test_client()
    assert sign(client).status_code == 200
    assert client.post("/cart").status_code == 400


@in_either_order
@pytest.mark.parametrize("kind", ["RATELIMIT_DEFAULT", "RATELIMIT_APPLICATION"])
def test_the_hosts_limiter_and_ours_never_meet(app, gateway_first, kind):
    app.config.update(
        {kind: "2/hour"},
        RATELIMIT_STORAGE_URI="memory://",
        RATELIMIT_HEADERS_ENABLED=True,
        BFF_LIMIT_SIGN_USER="4/hour",
    )
    set_up(app, lambda app: Limiter(lambda: "everyone", app=app), gateway_first)
    client = app.test_client()
    replies = [sign(client) for _ in range(5)]
    assert [outcome(reply) for reply in replies] == [(200, None)] * 4 + [(429, "rate_limited")]
    assert "Retry-After" not in replies[0].headers
    assert [client.get("/cart").status_code for _ in range(3)] == [200, 200, 429]
    assert app.config["RATELIMIT_STRATEGY"] == "fixed-window"


def test_switching_the_hosts_limits_off_leaves_ours_on(app):
    app.config.update(RATELIMIT_ENABLED=False, BFF_LIMIT_SIGN_USER="1/hour")
    Gateway(app)
    assert [sign(app.test_client()).status_code for _ in range(2)] == [200, 429]


@in_either_order
@pytest.mark.parametrize("trusted", [0, 1])
def test_proxy_fix_is_respected_and_not_applied_twice(app, gateway_first, trusted, events):
    app.config.update(BFF_GUESTS="open", BFF_TRUSTED_PROXIES=trusted)
    set_up(app, lambda app: setattr(app, "wsgi_app", ProxyFix(app.wsgi_app)), gateway_first)
    reply = app.test_client().get("/api/usage", headers={"X-Forwarded-For": "1.1.1.1, 192.0.2.7"})
    assert reply.json["caller"] == "guest:192.0.2.7"
    assert not events("untrusted_proxy")


@in_either_order
def test_flask_login(app, gateway_first):
    class User(UserMixin):
        id = 7

    set_up(app, LoginManager, gateway_first)
    app.login_manager.user_loader(lambda user_id: User())
    app.add_url_rule("/in", "in", lambda: str(login_user(User())))
    app.add_url_rule("/out", "out", lambda: str(logout_user()))
    client = app.test_client()
    client.get("/in")
    assert client.get("/api/usage").json["caller"] == "user:7"
    client.get("/out")
    assert outcome(client.get("/api/usage")) == (401, "login_required")


def test_the_host_is_left_as_it_was(app):
    app.config["MAX_CONTENT_LENGTH"] = 10
    app.add_url_rule("/upload", "upload", lambda: request.get_data(), methods=["POST"])
    app.register_error_handler(404, lambda error: ("our own page", 404))
    app.register_error_handler(405, lambda error: ("our own page", 405))
    config = dict(app.config)
    Gateway(app)
    client = app.test_client()

    assert dict(app.config) == config
    assert client.get("/nowhere").text == client.get("/healthz").text == "our own page"
    assert set(client.get("/cart").headers.keys()) == {"Content-Type", "Content-Length"}
    assert client.post("/upload", data="x" * 11).status_code == 413
    assert outcome(client.get("/api/sign")) == (405, "method_not_allowed")
    with client.session_transaction() as held:
        held["user_id"] = 0
    reply = sign(client, headers={})
    assert reply.status_code == 200
    assert "Set-Cookie" not in reply.headers


def test_a_body_that_the_host_has_already_read(app):
    app.before_request(lambda: request.get_json(silent=True) and None)
    Gateway(app)
    assert len(sign(app.test_client()).json["urls"]) == 1


def test_prefix_and_probes(app):
    Gateway(app, prefix="gateway/", probes=True)
    client = app.test_client()
    assert client.post("/gateway/api/sign", json=batch(), headers=as_user()).status_code == 200
    assert client.get("/gateway/readyz").json == {"status": "ok"}
    assert sign(client).status_code == 404


@in_either_order
def test_a_clash_is_reported(app, gateway_first):
    with pytest.raises(SettingsError, match=r"/api/usage clashes with the app's `theirs`.*prefix"):
        set_up(app, lambda app: app.add_url_rule("/api/usage", "theirs", str), gateway_first)


def test_one_gateway_serves_two_apps_apart(shop_settings, tmp_path):
    gateway, apps = Gateway(), []
    for shop in ("ID", "OTHER"):
        apps.append(Flask(shop, instance_path=str(tmp_path / shop)))
        apps[-1].config.update(shop_settings, SNOWCONE_SHOP_ID=shop, BFF_STORE=None)
        gateway.init_app(apps[-1])
    assert [len(sign(app.test_client()).json["errors"]) for app in apps] == [0, 1]
    assert (tmp_path / "ID" / "bff.db").exists()
    assert (tmp_path / "OTHER" / "bff.db").exists()


def test_standalone_reads_a_neighbours_session_and_never_writes_it(app, client_for):
    @app.get("/in")
    def sign_in():
        session.permanent = True  # which Flask would refresh on every request
        session["user_id"] = 5
        return ""

    cookie = app.test_client().get("/in").headers["Set-Cookie"].split(";")[0].split("=", 1)[1]
    for secret_key, caller in ((app.secret_key, "user:5"), ("another-key-" * 3, None)):
        client = client_for(SECRET_KEY=secret_key)
        client.set_cookie("session", cookie)
        reply = client.get("/api/usage")
        assert reply.json.get("caller") == caller
        assert "Set-Cookie" not in reply.headers


def test_app_py_is_the_standalone_gateway(shop_settings, tmp_path):
    del shop_settings["BFF_STORE"]
    (tmp_path / ".env").write_text("".join(f"{k}={v}\n" for k, v in shop_settings.items()))
    assert sign(runpy.run_path(ROOT / "app.py")["app"].test_client()).status_code == 200
    assert (tmp_path / "instance" / "bff.db").exists()
