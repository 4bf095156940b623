"""The gate against two real sign-in servers: Better Auth in production mode, and oidc-provider."""

import base64
import hashlib
import itertools
import secrets
from contextlib import contextmanager
from pathlib import Path
from urllib.parse import parse_qsl, urljoin, urlsplit

import pytest
import requests

from bff import create_app
from rig.machine import free_port, is_listening, program, wait_until
from rig.node import installed
from rig.processes import environment, kill_group, start_group
from tests.support.shop import SECRET_KEY, outcome

SHOP, API = "https://shop.example", "https://shop.example/api"
SIGNED_OUT, INVALID = (401, "login_required"), (401, "invalid_token")
ADDRESSES = (f"10.0.{number // 250}.{number % 250 + 1}" for number in itertools.count())


@contextmanager
def node_server(script, log, *arguments, **variables):
    folder, port = installed(Path(__file__).with_name("sign_in_servers")), free_port()
    command = [program("node"), script, port, *arguments]
    process = start_group(command, log=log, cwd=folder, env=environment(variables))
    try:
        wait_until(lambda: is_listening(port), script, saw=log.read_text)
        yield f"http://127.0.0.1:{port}"
    finally:
        kill_group(process)


def new_browser():
    browser = requests.Session()
    browser.trust_env = False
    return browser


@pytest.fixture
def gateway_for():
    """Gives a function that asks a gateway with these settings who a visitor is."""

    def make(settings):
        app = create_app({"SECRET_KEY": SECRET_KEY, "BFF_STORE": "memory://"} | settings)
        return lambda headers, address="192.0.2.1": app.test_client(use_cookies=False).get(
            "/api/usage", headers=headers, environ_base={"REMOTE_ADDR": address}
        )

    return make


def bearer(token):
    return {"Authorization": f"Bearer {token}"}


@pytest.fixture(scope="module")
def better_auth(tmp_path_factory):
    log = tmp_path_factory.mktemp("better-auth") / "log"
    variables = {"NODE_ENV": "production", "BETTER_AUTH_SECRET": secrets.token_hex(32)}
    with node_server("better-auth.js", log, SHOP, **variables) as url:
        yield url


@pytest.fixture
def session_settings(better_auth):
    """The manual's settings for Better Auth."""
    return {
        "BFF_SESSION_URL": f"{better_auth}/api/auth/get-session?disableRefresh=true",
        "BFF_SESSION_COOKIES": "better-auth.session_token",
    }


class Shopper:
    """Signs up to Better Auth from an address of its own."""

    def __init__(self, server, path="sign-up/email"):
        self.address, self.cookie, self._server = next(ADDRESSES), {}, server
        account = {"name": "A", "email": f"{self.address}@shop.example", "password": "x" * 12}
        response = self.call(path, account)
        self.id = f"user:{response.json()['user']['id']}"
        self.cookie = {"Cookie": response.headers["Set-Cookie"].partition(";")[0]}

    def call(self, path, body=None):
        headers = {"Origin": SHOP, "X-Forwarded-For": self.address} | self.cookie
        method, url = "GET" if body is None else "POST", f"{self._server}/api/auth/{path}"
        with new_browser() as browser:
            response = browser.request(method, url, json=body, headers=headers, timeout=60)
        assert response.ok, response.text
        return response


@pytest.fixture(autouse=True)
def patient_gateway(monkeypatch):
    """A loaded machine is not an outage."""
    monkeypatch.setattr("bff.gate.shop_session.ASK_SECONDS", 60)
    monkeypatch.setattr("bff.gate.jwks.FETCH_SECONDS", 60)


def test_better_auth_signs_a_user_in_and_out(better_auth, session_settings, gateway_for, clock):
    ask, shopper = gateway_for(session_settings), Shopper(better_auth)
    assert shopper.cookie["Cookie"].startswith("__Secure-better-auth.session_token=")
    assert ask(shopper.cookie).json["caller"] == shopper.id
    assert outcome(ask({"Cookie": shopper.cookie["Cookie"][:-8]})) == SIGNED_OUT
    shopper.call("sign-out", {})
    clock.advance(31)
    assert outcome(ask(shopper.cookie)) == SIGNED_OUT


def test_forty_shoppers_do_not_share_better_auths_limit(
    better_auth, session_settings, gateway_for, clock
):
    ask, shoppers = gateway_for(session_settings), [Shopper(better_auth) for _ in range(40)]
    for _ in range(4):  # 160 calls, and Better Auth allows one client 100
        callers = [ask(one.cookie, one.address).json.get("caller") for one in shoppers]
        assert callers == [one.id for one in shoppers]
        clock.advance(31)


def test_better_auths_limit_is_on_and_stops_only_the_address_that_passes_it(
    better_auth, session_settings, gateway_for
):
    ask = gateway_for(session_settings | {"BFF_LIMIT_SESSION_ADDRESS": "1000/minute"})
    name, shopper = "__Secure-better-auth.session_token", Shopper(better_auth)
    outcomes = (outcome(ask({"Cookie": f"{name}={number}"})) for number in range(900))
    assert (503, "auth_unavailable") in outcomes
    assert ask(shopper.cookie, shopper.address).json["caller"] == shopper.id


@pytest.mark.parametrize(("query", "is_renewed"), [("?disableRefresh=true", True), ("", False)])
def test_the_manuals_address_leaves_a_sessions_renewal_to_the_browser(
    better_auth, session_settings, gateway_for, query, is_renewed
):
    url = f"{better_auth}/api/auth/get-session{query}"
    ask, shopper = gateway_for(session_settings | {"BFF_SESSION_URL": url}), Shopper(better_auth)
    with new_browser() as browser:
        browser.get(f"{better_auth}/age-sessions", timeout=60)
    assert ask(shopper.cookie, shopper.address).json["caller"] == shopper.id
    assert ("Set-Cookie" in shopper.call("get-session").headers) == is_renewed


def test_better_auths_anonymous_user_is_not_signed_in(better_auth, session_settings, gateway_for):
    visitor = Shopper(better_auth, "sign-in/anonymous")
    assert visitor.call("get-session").json()["user"]
    assert outcome(gateway_for(session_settings)(visitor.cookie, visitor.address)) == SIGNED_OUT


def test_better_auths_jwt_plugin(better_auth, gateway_for):
    keys = f"{better_auth}/api/auth/jwks"
    ask = gateway_for({"JWT_JWKS_URL": keys, "JWT_ISSUER": SHOP, "JWT_AUDIENCE": SHOP})
    shopper, visitor = Shopper(better_auth), Shopper(better_auth, "sign-in/anonymous")
    assert ask(bearer(shopper.call("token").json()["token"])).json["caller"] == shopper.id
    assert outcome(ask(bearer(visitor.call("token").json()["token"]))) == SIGNED_OUT


@pytest.fixture(scope="module")
def issuer(tmp_path_factory):
    with node_server("oidc-provider.js", tmp_path_factory.mktemp("oidc") / "log") as url:
        yield url


def sign_in(issuer, client="shop", **resource):
    """Go through the provider's login and consent pages as Ada, and return its tokens."""
    verifier = secrets.token_urlsafe(48)
    challenge = base64.urlsafe_b64encode(hashlib.sha256(verifier.encode()).digest()).rstrip(b"=")
    common = {"client_id": client, "redirect_uri": f"{SHOP}/callback", **resource}
    query = {"response_type": "code", "scope": "openid shop", "code_challenge": challenge}
    query |= common | {"code_challenge_method": "S256"}
    options = {"allow_redirects": False, "timeout": 60}
    with new_browser() as browser:

        def go(method, url, **details):
            response = browser.request(method, url, **details, **options)
            return urljoin(issuer, response.headers["Location"])

        place = go("GET", f"{issuer}/auth", params=query)
        for form in ({"prompt": "login", "login": "ada", "password": "x"}, {"prompt": "consent"}):
            place = go("GET", go("POST", place, data=form))
        code = dict(parse_qsl(urlsplit(place).query))["code"]
        form = common | {"grant_type": "authorization_code", "code": code}
        return browser.post(
            f"{issuer}/token", data=form | {"code_verifier": verifier}, **options
        ).json()


@pytest.fixture
def ask_for(issuer, gateway_for):
    settings = {"JWT_JWKS_URL": f"{issuer}/jwks", "JWT_ISSUER": issuer}
    return lambda audience: gateway_for(settings | {"JWT_AUDIENCE": audience})


def test_an_id_token_counts_only_if_it_is_for_the_shop(issuer, ask_for):
    ask = ask_for("shop")
    assert ask(bearer(sign_in(issuer)["id_token"])).json["caller"] == "user:ada"
    assert outcome(ask(bearer(sign_in(issuer, "other-site")["id_token"]))) == INVALID


def test_an_access_token_counts_only_if_it_is_for_the_shops_api(issuer, ask_for):
    ask = ask_for(API)
    admitted = ask(bearer(sign_in(issuer, resource=API)["access_token"])).json
    assert (admitted["caller"], admitted["tier"]) == ("user:ada", "pro")
    refused = ask(bearer(sign_in(issuer, resource="https://other.example/")["access_token"]))
    assert outcome(refused) == INVALID
    assert "JWT_AUDIENCE" in refused.json["message"]


def test_the_default_access_token_is_opaque_and_the_refusal_says_what_to_send(issuer, ask_for):
    refused = ask_for("shop")(bearer(sign_in(issuer)["access_token"]))
    assert outcome(refused) == INVALID
    assert "not a JWT" in refused.json["message"]
    assert "ID token" in refused.json["message"]
