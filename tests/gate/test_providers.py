"""Tokens in each provider's published shape, against its row of settings in the manual."""

import re
import time

import jwt
import pytest

from rig.machine import ROOT
from tests.support.provider import KEYS, public_key
from tests.support.scripted import reply
from tests.support.shop import JWT_SECRET, outcome

MANUAL = (ROOT / "docs/guides/sign-in.md").read_text("utf-8")
ROWS = dict(re.findall(r"(?m)^\| ([\w ]+) \| (`JWT_\w+=.*?) \|", MANUAL))
COGNITO = "https://cognito-idp.REGION.amazonaws.com/POOL_ID"
ENTRA_V2 = "https://login.microsoftonline.com/TENANT/v2.0"

# A user's claims, the claim that names the shop, and the tier that results.
TOKENS = {
    "Auth0": (
        {
            "iss": "https://TENANT.auth0.com/",
            "sub": "auth0|65a1",
            "aud": ["API_IDENTIFIER", "https://TENANT.auth0.com/userinfo"],
            "azp": "spa",
            "https://shop.example/tier": "pro",
        },
        "aud",
        "pro",
    ),
    "Clerk": (
        {
            "iss": "https://clerk.shop.example",
            "sub": "user_2x",
            "azp": "https://shop.example",
            "sid": "sess_9",
            "fva": [7, -1],
            "sts": "active",
        },
        "azp",
        "user",
    ),
    "Cognito": (
        {
            "iss": COGNITO,
            "sub": "0b7e",
            "client_id": "CLIENT_ID",
            "token_use": "access",
            "cognito:groups": ["REGION_Google", "pro"],
        },
        "client_id",
        "pro",
    ),
    "Entra ID": ({"iss": ENTRA_V2, "sub": "x", "aud": "CLIENT_ID", "roles": ["Pro"]}, "aud", "Pro"),
    "Entra ID, v1.0": (
        {"iss": "https://sts.windows.net/TENANT/", "sub": "x", "aud": "api://CLIENT_ID"},
        "aud",
        "user",
    ),
    "Firebase": (
        {
            "iss": "https://securetoken.google.com/PROJECT",
            "sub": "uid7",
            "aud": "PROJECT",
            "firebase": {"identities": {}, "sign_in_provider": "password"},
            "tier": "pro",
        },
        "aud",
        "pro",
    ),
    "Keycloak": (
        {
            "iss": "https://id.shop.example/realms/REALM",
            "sub": "f1c4",
            "aud": "account",
            "azp": "CLIENT_ID",
            "realm_access": {"roles": ["offline_access", "pro"]},
        },
        "azp",
        "pro",
    ),
    "Shopify": (
        {"dest": "a.myshopify.com", "sub": "gid://shopify/Customer/7", "aud": "CLIENT_ID"},
        "aud",
        "user",
    ),
    "Supabase": (
        {
            "iss": "https://PROJECT.supabase.co/auth/v1",
            "sub": "123e",
            "aud": "authenticated",
            "role": "authenticated",
            "is_anonymous": False,
            "amr": [{"method": "password", "timestamp": 1}],
            "app_metadata": {"provider": "email", "tier": "pro"},
            "user_metadata": {"tier": "self-made"},
        },
        "aud",
        "pro",
    ),
}


@pytest.fixture
def asker(client_for, api):
    """For one provider, a function that sends its user's token with some claims changed."""

    def make(provider, **more):
        row = ROWS[provider.partition(",")[0]].replace("CLIENT_SECRET", JWT_SECRET)
        settings = {"JWT_SECRET": None} | dict(re.findall(r"`(\w+)=(.*?)`", row))
        name, (key, algorithm) = None, (JWT_SECRET, "HS256")
        if "JWT_JWKS_URL" in settings:
            name = "ec" if provider == "Supabase" else "rsa"
            key, algorithm = KEYS[name]
            api.answer = reply(200, {"keys": [public_key(name)]})
            settings["JWT_JWKS_URL"] = api.url
        client = client_for(**settings, BFF_BUDGET_PRO="500/day", **more)

        def ask(**changes):
            claims = TOKENS[provider][0] | {"exp": int(time.time()) + 600} | changes
            present = {claim: value for claim, value in claims.items() if value is not None}
            token = jwt.encode(present, key, algorithm, headers=name and {"kid": name})
            if cookie := settings.get("JWT_COOKIE"):
                client.set_cookie(cookie, token)
                return client.get("/api/usage")
            return client.get("/api/usage", headers={"Authorization": f"Bearer {token}"})

        return ask

    return make


def test_every_row_has_a_token():
    assert set(ROWS) == {name.partition(",")[0] for name in TOKENS}


@pytest.mark.parametrize("provider", TOKENS)
def test_its_row_admits_our_users_and_no_one_elses(asker, events, provider):
    claims, ours, tier = TOKENS[provider]
    ask = asker(provider)
    usage = ask().json
    assert (usage["caller"], usage["tier"]) == (f"user:{claims['sub']}", tier)
    assert usage["creditsLeft"] == (50 if tier == "user" else 500)
    for claim in {ours, "iss"} & set(claims):
        for value in ("another-customer", None):
            assert ask(**{claim: value}).status_code == 401
            assert re.search(rf"\b{claim}\b", events("refusal")[-1]["reason"])


@pytest.mark.parametrize(
    ("provider", "mark"),
    [
        ("Auth0", {"sub": "anon@0b7e4c1a-52d3"}),
        ("Clerk", {"sts": "pending"}),
        ("Cognito", {"amr": ["unauthenticated"]}),
        ("Firebase", {"firebase": {"identities": {}, "sign_in_provider": "anonymous"}}),
        ("Shopify", {"sub": None}),
        ("Supabase", {"is_anonymous": True}),
        ("Supabase", {"role": "anon", "sub": None}),
        ("Keycloak", {"isAnonymous": True}),
    ],
)
def test_an_anonymous_sign_in_counts_as_no_token(asker, events, provider, mark):
    ask = asker(provider)
    assert [outcome(ask(exp=2**40, **mark)) for _ in range(2)] == [(401, "login_required")] * 2
    assert all("anonymous" in line["reason"] for line in events("refusal"))
    assert asker(provider, BFF_GUESTS="open")(**mark).json["caller"] == "guest:127.0.0.1"


def test_an_email_address_is_not_an_anonymous_id(asker):
    assert asker("Auth0")(sub="anon@shop.example").json["caller"] == "user:anon@shop.example"
