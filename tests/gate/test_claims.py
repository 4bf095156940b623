"""How a token's claims are judged and read, and what the log says of them."""

import base64

import jwt
import pytest

from bff import Caller
from tests.support.shop import as_user, token_for

LONG_KEY = bytes(range(190, 254))


def usage(client, **claims):
    return client.get("/api/usage", headers=as_user(**claims))


def test_a_fast_clock_is_forgiven_but_an_expiry_is_not(client_for, clock):
    client, now = client_for(), int(clock.now)
    ahead = [usage(client, nbf=now + seconds).status_code for seconds in (2, 30, 31)]
    assert ahead == [200, 200, 401]
    assert [usage(client, exp=now + seconds).status_code for seconds in (1, 0)] == [200, 401]


def test_any_listed_issuer_is_admitted_and_no_part_of_one(client_for):
    client = client_for(JWT_ISSUER="https://idp.example,idp.example")
    for issuer in ("https://idp.example", "idp.example"):
        assert usage(client, iss=issuer).status_code == 200
    for issuer in ("idp", "https://idp.example,idp.example", ""):
        assert usage(client, iss=issuer).status_code == 401


@pytest.mark.parametrize("algorithm", ["HS256", "HS384", "HS512"])
@pytest.mark.parametrize(
    "written", [base64.encodebytes(LONG_KEY), base64.urlsafe_b64encode(LONG_KEY).rstrip(b"=")]
)
def test_the_secret_may_be_in_base64(client_for, algorithm, written):
    client = client_for(JWT_SECRET=written.decode(), JWT_SECRET_ENCODING="base64")
    for key, status in ((LONG_KEY, 200), (written, 401)):
        token = jwt.encode({"sub": "1", "exp": 2**40}, key, algorithm)
        reply = client.get("/api/usage", headers={"Authorization": f"Bearer {token}"})
        assert reply.status_code == status


@pytest.mark.parametrize(
    ("path", "claims", "tier"),
    [
        ("a.tier", {"a": {"tier": "pro"}, "tier": "other"}, "pro"),
        ("a.tier", {"a": {"tier": "other"}, "a.tier": "pro"}, "pro"),
        ("https://shop.example/app.tier", {"https://shop.example/app": {"tier": "pro"}}, "pro"),
        ("roles", {"roles": [7, "staff", "pro"]}, "pro"),
        (None, {"tier": ["pro"]}, "user"),
        *[("a.tier", {"a": odd}, "user") for odd in ("tier", ["tier"], None, {"tier": {}})],
    ],
)
def test_the_tier_is_read_from_its_claim(client_for, path, claims, tier):
    client = client_for(JWT_TIER_CLAIM=path, BFF_BUDGET_PRO="9/day")
    assert usage(client, **claims).json["tier"] == tier


def test_a_tier_that_no_setting_names_is_a_user_with_one_log_line(client_for, host_for, events):
    client = client_for(BFF_LIMIT_SIGN_POWER_USER="9/day")
    for number, tier in enumerate(["banned", "banned", "power-user", "user"]):
        assert usage(client, sub=str(number), tier=tier).json["creditsLeft"] == 50
    usage(host_for(gate=[lambda request: Caller("a", "gold")])[0].test_client())
    banned, gold = (line["message"] for line in events("gate_notice"))
    assert "'banned'" in banned
    assert "'gold'" in gold


@pytest.mark.parametrize(
    ("claim", "value"),
    [("exp", 1), ("exp", "x"), ("nbf", 2**40), ("nbf", []), ("aud", "x"), ("sub", " ")],
)
def test_the_log_names_the_claim_for_a_cookie_too(client_for, verifier, events, claim, value):
    token = token_for(**{claim: value})
    for guests in ({}, verifier.settings):
        client = client_for(JWT_COOKIE="jwt", **guests)
        client.get("/api/usage", headers={"Authorization": f"Bearer {token}"})
        client.set_cookie("jwt", token)
        client.get("/api/usage")
    codes = [line["code"] for line in events("refusal")]
    assert codes == ["invalid_token", "login_required", "invalid_token", "challenge_required"]
    lines = [line["reason"] for line in events("refusal")]
    lines += [line["message"] for line in events("gate_notice")]
    assert len(lines) == 6
    assert all(f"({claim})" in line or f"malformed {claim}" in line for line in lines)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("jwt", "eyJhbGciOiJkaXIifQ..aXY.aHVudGVyMg.dGFn"),
        ("jwt", "base64-eyJhY2Nlc3NfdG9rZW4iOiJ4In0"),
        ("jwt", f"%5B%22{token_for(exp=2**40)}%22%5D"),
        ("jwt.0", "base64-eyJhY2Nlc3Nf"),
    ],
    ids=["encrypted", "wrapped", "in an array", "chunked"],
)
def test_a_cookie_that_is_no_jwt_points_to_the_shop_once(client_for, events, caplog, name, value):
    client = client_for(JWT_COOKIE="jwt", BFF_GUESTS="open")
    client.set_cookie(name, value)
    assert [client.get("/api/usage").json["tier"] for _ in range(3)] == ["guest"] * 3
    [notice] = events("gate_notice")
    assert "BFF_SESSION_URL" in notice["message"]
    assert value not in caplog.text
