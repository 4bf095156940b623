"""A slip in the settings never loosens a guard."""

import random
import string
from pathlib import Path

import pytest
from flask import Flask

from bff import Caller, SettingsError, create_app
from bff.configuration import CATALOG, configure
from bff.gate.render_session import RenderSessionCheck
from bff.settings import from_mapping
from bff.settings.strength import is_guessable, is_placeholder
from tests.support.shop import SETTINGS, U, as_user, batch

OLD_KEY = "old-5d1c7e90b3a2f8c46d07"
PLACEHOLDERS = [
    *("${FLASK_SECRET_KEY}", "${KEY:-dev}", "${KEY:-${OTHER}}", "${A}${B}", '"${KEY}"', "$KEY"),
    *("$secret_key", "$env:KEY", "%KEY%", "${{ secrets.KEY }}", "{{ .Values.key }}", "#{KEY}"),
    *("$(openssl rand -hex 32)", "$(KEY)", "`cat key`", "<your key here>", "<%= ENV['K'] %>"),
    *("op://shop/gateway/key", "@Microsoft.KeyVault(SecretName=key)", "# 32 random characters"),
]


def parse(**changes):
    return configure(from_mapping(CATALOG, SETTINGS | changes), instance_path=Path("/instance"))


def problem(**changes):
    with pytest.raises(SettingsError) as caught:
        parse(**changes)
    [only] = caught.value.problems
    return only


@pytest.mark.parametrize("value", PLACEHOLDERS)
def test_a_placeholder_is_no_key(value):
    assert problem(SECRET_KEY=value).startswith("SECRET_KEY is a placeholder")


@pytest.mark.parametrize(
    "name", ["JWT_SECRET", "SNOWCONE_SHOP_SECRET", "BFF_METRICS_TOKEN", "SECRET_KEY_FALLBACKS"]
)
def test_nor_any_other_secret_even_from_a_file(name):
    Path("secret").write_text(f"{OLD_KEY},${{KEY}}" if name.endswith("S") else "${KEY}\n")
    assert problem(**{name: None, f"{name}_FILE": "secret"}).startswith(f"{name} is a placeholder")


def test_a_secret_that_only_contains_one_is_kept():
    for value in ("k3${x}9f2b7c1d8e4a6", "${x}9f2b7c1d8e4a6${y}", "$2b$12$9f2b7c1d8e4a6"):
        parsed = parse(SECRET_KEY=value)
        assert (parsed.settings.gate.secret_keys, parsed.dangers) == ((value,), [])


def test_no_random_key_is_taken_for_a_slip():
    draw = random.Random(1).choices
    for alphabet in (string.hexdigits, string.ascii_lowercase + "0123456789!@#$%^&*(-_=+)"):
        keys = ["".join(draw(alphabet, k=32)) for _ in range(5000)]
        assert [key for key in keys if is_placeholder(key) or is_guessable(key)] == []
    assert not is_guessable(f"django-insecure-{keys[0]}")


def test_a_placeholder_elsewhere_is_a_warning_and_a_hosts_own_is_not_read():
    [warning] = parse(JWT_AUDIENCE="${AUDIENCE}", OPENAI_API_KEY="${KEY}").warnings
    assert warning.startswith("JWT_AUDIENCE is a placeholder")


@pytest.mark.parametrize("weak", ["none", "null", "[]", "e", "0" * 40, "changeme-in-production"])
def test_a_guessable_fallback_verifies_nothing(client_for, verifier, events, clock, weak):
    client = client_for(SECRET_KEY_FALLBACKS=f"{OLD_KEY},{weak}", **verifier.settings)
    [line] = events("settings")
    assert line["level"] == "error"
    assert line["message"].startswith("SECRET_KEY_FALLBACKS")
    assert "number 2 of 2" in line["message"]
    for key, status in ((OLD_KEY, 200), (weak, 401)):
        neighbour = Flask("neighbour")
        neighbour.secret_key = key
        sessions = neighbour.session_interface.get_signing_serializer(neighbour)
        guest = RenderSessionCheck([key], dev=False).cookie_for(Caller("guest:1"), int(clock.now))
        for name, value in (("session", sessions.dumps({"user_id": 1})), ("render_session", guest)):
            client.set_cookie(name, value)
            assert client.get("/api/usage").status_code == status
            client.delete_cookie(name)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("JWT_SECRET", "changeme"),
        ("JWT_SECRET", "super-secret-jwt-token-with-at-least-32-characters-long"),
        ("JWT_SECRET", "a-string-secret-at-least-256-bits-long"),
        ("SECRET_KEY", "undefined"),
        ("SECRET_KEY", "ab" * 32),
        ("PREVIEW_TOKEN_SECRET", "REPLACE_ME_WITH_A_LONG_ONE"),
        ("BFF_METRICS_TOKEN", "metrics"),
        ("JWT_TIER_CLAIM", "user_metadata.tier"),
    ],
)
def test_what_anyone_could_forge_is_an_error_in_the_log(shop_settings, events, name, value):
    create_app(shop_settings | {name: value})
    [line] = events("settings")
    assert (line["level"], line["message"].split()[0]) == ("error", name)
    assert value not in line["message"]


@pytest.mark.parametrize(
    ("slip", "meant"),
    [
        *[
            (f"BFF_BUDGET_{word}", "BFF_SPEND_CAP")
            for word in ("DAILY", "MONTHLY", "PER_DAY", "CAP", "GLOBAL", "TOTAL", "DAILY_MAX")
        ],
        ("BFF_BUDGET_ANONYMOUS", "BFF_BUDGET_GUEST"),
        ("BFF_BUDGET_PER_IP", "BFF_BUDGET_ADDRESS"),
        ("BFF_BUDGET_ALL_GUEST", "BFF_BUDGET_ALL_GUESTS"),
        ("BFF_LIMIT_SIGN_DEFAULT", "BFF_LIMIT_SIGN_USER"),
        ("BFF_LIMIT_GENERATE_PER_MINUTE", "BFF_LIMIT_GENERATE_USER"),
    ],
)
def test_a_name_that_is_no_tier_stops_the_start(slip, meant):
    assert f"Did you mean {meant}" in problem(**{slip: "0/day"})


def test_a_tier_can_still_have_any_name(client_for):
    client = client_for(BFF_BUDGET_TIER_MAX="1/day", BFF_BUDGET_TIER_2="2/day")
    for tier, credits in (("max", 1), ("tier-2", 2)):
        assert client.get("/api/usage", headers=as_user(tier=tier)).json["creditsLeft"] == credits


def test_a_tier_that_no_one_can_have_is_reported():
    [warning] = parse(JWT_SECRET=None, BFF_BUDGET_WEBSITE="5/day").warnings
    assert "WEBSITE apply to no one" in warning


@pytest.mark.parametrize("fields", ["prompt,image=1,000", "image=2,5,prompt", "image=1, 000.00"])
def test_a_comma_in_a_price_stops_the_start(fields):
    assert "comma inside a number" in problem(BFF_GENERATE_FIELDS=fields)


@pytest.mark.parametrize("between", [" ", ";", "; ", "\t", " | "])
@pytest.mark.parametrize("first", ["https://a.example/art/", "https://a.example/art"])
def test_sources_with_another_separator_are_understood(first, between):
    sources = f"{first}{between}https://b.example/my art/;"
    signer = parse(SNOWCONE_ALLOWED_SOURCES=sources).signer
    inside = ["https://a.example/art/1.png", "https://b.example/my%2520art/1.png"]
    urls = [f"{U}?asset={asset}&shop=ID" for asset in (*inside, "https://b.example/my/1.png")]
    assert [bool(signed) for signed in signer.sign_batch(urls)[0]] == [True, True, False]


def test_a_piece_that_is_no_url_stops_the_start():
    assert "bad prefix" in problem(SNOWCONE_ALLOWED_SOURCES="https://a.example/art/ b.example/")


@pytest.mark.parametrize("name", CATALOG.in_use_with(()).secrets)
def test_an_empty_secret_file_is_named(name):
    Path("empty").write_text(" \n")
    with pytest.raises(SettingsError, match=f"{name}_FILE is empty"):
        parse(**{name: None, f"{name}_FILE": "empty"})


@pytest.mark.parametrize(
    ("changes", "start"),
    [
        ({"BFF_SESSION_URL": "https://shop.example/me"}, "BFF_SESSION_COOKIES must be set"),
        ({"BFF_SESSION_TIER": "plan"}, "BFF_SESSION_URL and BFF_SESSION_COOKIES must"),
        ({"BFF_SESSION_URL": "http://shop.example", "BFF_SESSION_COOKIES": "a"}, "BFF_SESSION_URL"),
        ({"BFF_SESSION_URL": "https://a.example", "BFF_SESSION_COOKIES": "a b"}, "BFF_SESSION_COO"),
        ({"JWT_AUDIENCE_CLAIM": "azp"}, "JWT_AUDIENCE must be set"),
        ({"JWT_SECRET": "not base64, this", "JWT_SECRET_ENCODING": "base64"}, "JWT_SECRET is not"),
        ({"BFF_CLIENT_ADDRESS_HEADER": "HTTP_X_REAL_IP"}, "BFF_CLIENT_ADDRESS_HEADER"),
        ({"BFF_CLIENT_ADDRESS_HEADER": "Forwarded"}, "BFF_CLIENT_ADDRESS_HEADER"),
        ({"BFF_FLASK_SESSION_SECONDS": "1h"}, "BFF_FLASK_SESSION_SECONDS"),
    ],
)
def test_the_gates_settings_are_checked(changes, start):
    assert problem(**changes).startswith(start)


@pytest.mark.parametrize("tier", ["uber", "pro", "guests", "users", "daily", "tier-2", "2"])
def test_any_tier_can_be_named_with_the_tier_prefix(client_for, tier):
    suffix = tier.upper().removeprefix("TIER-")
    settings = {f"BFF_BUDGET_TIER_{suffix}": "500/day", f"BFF_LIMIT_SIGN_TIER_{suffix}": "1/hour"}
    client, headers = client_for(JWT_TIER_CLAIM="plan", **settings), as_user(plan=tier)
    assert client.get("/api/usage", headers=headers).json["creditsLeft"] == 500
    assert client.post("/api/sign", json=batch(2), headers=headers).status_code == 429


def test_the_tier_prefix_on_a_built_in_tier_is_warned_of(client_for, events):
    client_for(JWT_TIER_CLAIM="plan", BFF_BUDGET_TIER_GUEST="9/day")
    assert "Write BFF_BUDGET_GUEST" in str(events("settings"))
