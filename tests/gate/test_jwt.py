import base64
import time

import jwt
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bff.gate import jwks
from bff.gate.cache import MAX_ENTRIES, VerifiedCache
from rig.machine import wait_until
from tests.support.provider import KEYS, public_key
from tests.support.scripted import ScriptedServer, reply
from tests.support.shop import JWT_SECRET, as_user, outcome, token_for

INVALID = (401, "invalid_token")


def ask(client, token):
    return client.get("/api/usage", headers={"Authorization": f"Bearer {token}"})


@pytest.mark.parametrize(
    ("claims", "caller", "tier"),
    [
        ({}, "user:1", "user"),
        ({"sub": 42, "tier": "pro"}, "user:42", "pro"),
        ({"tier": ["pro"], "iat": 2**40}, "user:1", "user"),
    ],
)
def test_a_valid_token_admits_its_user(client_for, claims, caller, tier):
    usage = ask(client_for(), token_for(**claims)).json
    assert (usage["caller"], usage["tier"]) == (caller, tier)


@pytest.mark.parametrize(
    ("token", "hint"),
    [
        (token_for(exp=1), "expired"),
        (token_for(nbf=2**40), "not valid yet"),
        (token_for(secret="x" * 32), "wrong signature"),
        (token_for(aud="someone-else"), "JWT_AUDIENCE"),
        (jwt.encode({"sub": "1"}, JWT_SECRET), "lacks"),
        (jwt.encode({"exp": 2**40}, JWT_SECRET), "lacks"),
        (jwt.encode({"sub": "1", "exp": 2**40}, None, "none"), "algorithm"),
        *[(token_for(subject), "malformed") for subject in ("", True, {}, "x" * 600, "\ud800")],
        *[(token_for(exp=exp), "malformed") for exp in (float("inf"), float("nan"), [], "soon")],
        ("", "malformed"),
        ("\xe9.\xe9.\xe9", "malformed"),
    ],
    ids=lambda value: "token" if value.count(".") > 1 else value[-12:],  # tokens hold the time
)
def test_an_invalid_token_is_refused_with_the_reason(client_for, token, hint):
    reply = ask(client_for(BFF_GUESTS="open"), token)
    assert outcome(reply) == INVALID
    assert hint in reply.json["message"]


@pytest.mark.parametrize(
    ("token", "advice"),
    [
        ("Zx8q-Jr0_aB3", "looks opaque. Send a signed JWT"),
        ("ya29.a0AfH6SMB", "looks opaque. Send a signed JWT"),
        ("eyJhbGciOiJkaXIifQ..aXY.Ym9keQ.dGFn", "looks encrypted. Send a signed JWT"),
        ("undefined", "missing or wrongly formatted"),
        ("[object Promise]", "missing or wrongly formatted"),
    ],
)
def test_a_token_that_is_no_jwt_is_told_what_to_send(client_for, token, advice):
    reply = ask(client_for(), token)
    assert outcome(reply) == INVALID
    assert "not a JWT" in reply.json["message"]
    assert advice in reply.json["message"]
    assert "Sign in again" not in reply.json["message"]


def test_no_edited_token_is_admitted_as_someone_else(client_for):
    client, token = client_for(), token_for(exp=2**40)

    @given(st.integers(0, len(token)), st.integers(0, 2), st.text("aZ09._-= \xff{", max_size=2))
    def check(start, removed, inserted):
        reply = ask(client, token[:start] + inserted + token[start + removed :])
        assert outcome(reply) == INVALID or reply.json["caller"] == "user:1"

    check()


def test_a_cached_token_still_expires(client_for):
    client, expiry = client_for(), int(time.time()) + 3
    token = token_for(exp=expiry)
    was_current = ask(client, token).status_code == 200
    assert was_current or time.time() >= expiry
    wait_until(lambda: time.time() >= expiry)
    assert outcome(ask(client, token)) == INVALID


def test_the_cache_is_bounded():
    cache = VerifiedCache()
    for number in range(MAX_ENTRIES + 50):
        cache.put(str(number), number, until=2**40)
    cache.put("x" * 5000, 1, until=2**40)
    assert len(cache) == MAX_ENTRIES
    assert (cache.get("0"), cache.get("x" * 5000), cache.get("100")) == (None, None, 100)


def test_other_authorization_is_ignored(client_for):
    assert ask(client_for(JWT_SECRET=None, BFF_GUESTS="open"), "junk").json["tier"] == "guest"
    basic = {"Authorization": "Basic YTpi"}
    assert client_for(BFF_GUESTS="open").get("/api/usage", headers=basic).json["tier"] == "guest"


def test_a_bad_cookie_falls_through(client_for):
    client = client_for(JWT_COOKIE="jwt", BFF_GUESTS="open")
    for token, caller in ((token_for(), "user:1"), (token_for(exp=1), "guest:127.0.0.1")):
        client.set_cookie("jwt", token)
        assert client.get("/api/usage").json["caller"] == caller


def published(*names):
    keys = [public_key(name) for name in names]
    shared = {"kty": "oct", "kid": "shared", "k": base64.urlsafe_b64encode(b"k" * 33).decode()}
    return reply(
        200,
        {"keys": [*keys, shared, "junk", {"kty": "RSA"}, keys[0] | {"kid": "odd", "alg": "none"}]},
    )


def issued(name, kid=None, **changes):
    key, algorithm = KEYS.get(name, ("k" * 33, "HS256"))
    claims = {"sub": "1", "exp": 2**40, "aud": "shop", "iss": "idp"} | changes
    return jwt.encode(claims, key, algorithm, headers={"kid": kid or name})


@pytest.fixture
def provider():
    with ScriptedServer(published("rsa")) as server:
        yield server


@pytest.fixture
def client(client_for, provider):
    return client_for(
        JWT_SECRET=None,
        JWT_JWKS_URL=provider.url,
        JWT_AUDIENCE="shop",
        JWT_ISSUER="idp",
        BFF_GUESTS="open",
    )


def test_jwks_admits_only_our_audience_issuer_and_algorithm(client):
    assert ask(client, issued("rsa")).json["caller"] == "user:1"
    for token in (
        issued("rsa", aud="other-customer"),
        issued("rsa", iss="id"),
        issued("ec", kid="rsa"),
        issued("shared"),
        issued("shared", kid="rsa"),
        token_for(),
    ):
        assert outcome(ask(client, token)) == INVALID


def test_unknown_key_ids_cannot_flood_the_provider(client, provider, monkeypatch):
    monkeypatch.setattr(jwks, "RETRY_SECONDS", 3600)
    for number in range(10):
        assert outcome(ask(client, issued("ec", kid=str(number)))) == INVALID
    assert len(provider.received) == 1


def test_a_providers_new_key_is_fetched(client, provider, monkeypatch):
    monkeypatch.setattr(jwks, "RETRY_SECONDS", 0)
    assert ask(client, issued("rsa")).status_code == 200
    provider.answer = published("ec")
    assert ask(client, issued("ec")).status_code == 200
    assert outcome(ask(client, issued("rsa", sub="2"))) == INVALID


def test_an_outage_affects_only_those_who_need_a_new_key(client, provider, monkeypatch, events):
    monkeypatch.setattr(jwks, "RETRY_SECONDS", 0)
    monkeypatch.setattr(jwks, "FRESH_SECONDS", 0)
    assert ask(client, issued("rsa")).status_code == 200
    provider.answer = reply(503, b"<html>")
    assert outcome(ask(client, issued("ec"))) == (503, "auth_unavailable")
    assert ask(client, issued("rsa", sub="2")).status_code == 200
    assert client.get("/api/usage").json["tier"] == "guest"
    assert "503" in events("jwks_unavailable")[0]["reason"]
    provider.answer = published("rsa", "ec")
    assert ask(client, issued("ec")).status_code == 200


def test_the_scheme_is_read_in_any_case(client_for):
    headers = {"Authorization": as_user()["Authorization"].replace("Bearer ", "bearer  ")}
    assert client_for().get("/api/usage", headers=headers).status_code == 200


@pytest.mark.parametrize("algorithm", ["RS512", "PS256", "PS512"])
def test_an_rsa_key_verifies_its_own_algorithm_or_else_any_of_rsas(client, provider, algorithm):
    entries = [public_key("rsa"), public_key("rsa") | {"kid": "named", "alg": "RS256"}]
    provider.answer = reply(200, {"keys": entries})
    claims = {"sub": "1", "exp": 2**40, "aud": "shop", "iss": "idp"}
    for kid, status in (("rsa", 200), ("named", 401)):
        token = jwt.encode(claims, KEYS["rsa"][0], algorithm, headers={"kid": kid})
        assert ask(client, token).status_code == status


def test_a_cookie_that_cannot_be_checked_is_not_a_sign_out(client_for, provider):
    provider.answer = reply(503)
    jwks_settings = {"JWT_JWKS_URL": provider.url, "JWT_AUDIENCE": "shop", "JWT_ISSUER": "idp"}
    client = client_for(JWT_SECRET=None, JWT_COOKIE="jwt", **jwks_settings)
    client.set_cookie("jwt", issued("rsa"))
    assert outcome(client.get("/api/usage")) == (503, "auth_unavailable")
