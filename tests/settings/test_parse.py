from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bff import SettingsError
from bff.configuration import CATALOG, configure
from bff.settings import from_mapping
from bff.settings.store import parse_location
from tests.support.shop import SETTINGS

TURNSTILE = {"TURNSTILE_SITE_KEY": "site", "TURNSTILE_SECRET_KEY": "secret"}
THUMBOR = {"THUMBOR_SECURITY_KEY": "k", "THUMBOR_ALLOWED_SOURCES": "https://cdn.example/"}


def parse(**changes):
    return configure(from_mapping(CATALOG, SETTINGS | changes), instance_path=Path("/instance"))


def problems(**changes):
    with pytest.raises(SettingsError) as caught:
        parse(**changes)
    return caught.value.problems


def test_every_problem_is_reported_at_once():
    found = problems(
        SECRET_KEY=None,
        BFF_LIMIT_SIGN_USER="1 per fortnight",
        BFF_SPEND_CAPP="5/day",
        NEUROON_SHOP_ID="shop_1",
    )
    named = {problem.split()[0] for problem in found}
    assert named == {"SECRET_KEY", "BFF_LIMIT_SIGN_USER", "BFF_SPEND_CAPP", "NEUROON_API_KEY"}


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *[("BFF_LIMIT_SIGN_PRO", text) for text in ("5", "3,000/minute", "5/0 minutes", "-1/day")],
        ("BFF_LIMIT_SIGN_USER", f"{10**13}/day"),
        *[("BFF_SPEND_CAP", text) for text in ("5/hour", "1,000/day", "1.5/day", "5/day;6/day")],
        *[
            ("BFF_GENERATE_PRICES", text)
            for text in ("a", "a=-1", "a=0.5", "a=1,a=2", "a=1;b=2", ",")
        ],
        *[("BFF_GENERATE_TIMEOUT", text) for text in ("0", "nan", "inf", "2,5", "1e9")],
        *[
            ("BFF_ALLOWED_ORIGINS", text)
            for text in ("*", "null", "shop.example", "localhost:5173")
        ],
        *[("BFF_ALLOWED_ORIGINS", f"https://{rest}") for rest in ("*.a.example", "a.example/shop")],
        *[("BFF_STORE", text) for text in ("sqlite:///:memory:", "redis://a,b")],
        ("BFF_STORE", "redis://:hunter2/x@host"),
        ("BFF_STORE", "redis+sentinel://:hunter2@host"),
        ("BFF_STORE", "redis://:hunter2@host?retry_on_timeuot=1"),
        ("REDIS_URL", "reddis://:hunter2@host"),
        ("BFF_TRUSTED_PROXIES", "10.0.0.1"),
        ("BFF_GUESTS", "yes"),
        ("BFF_DEV", "maybe"),
        ("SNOWCONE_API_BASE", "http://api.snowcone.app"),
        ("SNOWCONE_API_BASE", "https://me:hunter2@api.snowcone.app"),
        ("SNOWCONE_REALTIME_URL", "ws://cdn.snowcone.app/realtime"),
        ("TURNSTILE_VERIFY_URL", "http://127.0.0.1.evil.example/"),
        ("SNOWCONE_SHOP_KEY", "hunter2\nmore"),
        ("SNOWCONE_SHOP_SECRET", "\u201chunter2\u201d"),
        ("SNOWCONE_SHOP_ID", "ID&shop=THEIRS"),
        ("SNOWCONE_SIGNATURE", "md5-hex"),
        ("SNOWCONE_ALLOWED_SOURCES", "cdn.example"),
        ("JWT_SECRET", "-----BEGIN PUBLIC KEY-----hunter2"),
        ("PREVIEW_URL_TEMPLATE", "https://a.example/{shop}?t={token}"),
        ("PREVIEW_MERCHANT_CLAIM", "merchant"),
    ],
)
def test_a_bad_value_is_named_and_never_shown(name, value):
    [problem] = problems(**{name: value})
    assert problem.startswith(f"{name} ")
    assert "hunter2" not in problem


@pytest.mark.parametrize(
    ("changes", "hint"),
    [
        ({"SNOWCONE_SHOP_ID": None}, "SNOWCONE_SHOP_ID must be set"),
        ({"SNOWCONE_SHOP_SECRET": None, "SNOWCONE_SHOP_KEY": None}, "SNOWCONE_SHOP_SECRET must"),
        ({"TURNSTILE_SITE_KEY": "site"}, "TURNSTILE_SECRET_KEY must be set"),
        ({"BFF_GUESTS": "challenge"}, "TURNSTILE_SITE_KEY"),
        (TURNSTILE | {"TURNSTILE_SECRET_KEY": f"1x{'0' * 31}AA"}, "BFF_DEV"),
        (TURNSTILE | {"TURNSTILE_SITE_KEY": "secret"}, "is public"),
        ({"JWT_JWKS_URL": "https://idp.example/keys"}, "both set"),
        ({"JWT_SECRET": None, "JWT_JWKS_URL": "https://a.example"}, "JWT_AUDIENCE and JWT_ISSUER"),
        ({"JWT_SECRET": None, "JWT_COOKIE": "jwt"}, "JWT_SECRET or JWT_JWKS_URL"),
        ({"JWT_SECRET": None, "PREVIEW_TOKEN_SECRET": "s"}, "JWT_SECRET or JWT_JWKS_URL"),
        (THUMBOR, "THUMBOR_URL must be set"),
        (THUMBOR | {"THUMBOR_URL": "https://img.snowcone.app"}, "Two image servers"),
        ({"IMGIX_TOKEN": "t"}, "IMGIX_URL must be set"),
    ],
)
def test_half_a_feature_stops_the_start(changes, hint):
    [problem] = problems(**changes)
    assert hint in problem


@pytest.mark.parametrize(
    ("slip", "meant"),
    [
        ("BFF_SPEND_CAPP", "BFF_SPEND_CAP"),
        ("BF_SPEND_CAP", "BFF_SPEND_CAP"),
        ("bff-spend-cap", "BFF_SPEND_CAP"),
        ("BFF_BUDGET_GUESTS", "BFF_BUDGET_GUEST"),
        ("BFF_BUDGET_PER_USER", "BFF_BUDGET_USER"),
        ("BFF_BUDGET_USER_MONTH", "BFF_BUDGET_USER"),
        ("BFF_BUDGET_ADDR", "BFF_BUDGET_ADDRESS"),
        ("BFF_LIMIT_SIGN_USR", "BFF_LIMIT_SIGN_USER"),
        ("BFF_LIMIT_CHALLENGE_USER", "BFF_LIMIT_CHALLENGE_ADDRESS"),
        ("SNOWCONE_ALLOWED_SOURCE", "SNOWCONE_ALLOWED_SOURCES"),
    ],
)
def test_a_slip_in_a_name_is_never_a_silent_default(slip, meant):
    [problem] = problems(**{slip: "5/day"})
    assert problem.endswith(f"Did you mean {meant}?")


def test_a_neighbours_setting_never_stops_the_start():
    parsed = parse(JWT_SECRET=None, JWT_SECRET_KEY="theirs", IMGPROXY_BIND=":80", BFF_COLOUR="red")
    assert [warning.split()[0] for warning in parsed.warnings] == ["BFF_COLOUR", "JWT_SECRET_KEY"]


def test_python_values_from_flasks_config():
    parsed = parse(
        SECRET_KEY=b"\xff\x00" * 16,
        SECRET_KEY_FALLBACKS=["old,key-5d1c7e90b3a2", b"older-8f4b2a6c0e1d"],
        BFF_ALLOWED_ORIGINS=["https://a.example"],
        BFF_GENERATE_PRICES={"default": 2},
        BFF_GENERATE_TIMEOUT=2.5,
        BFF_TRUSTED_PROXIES=0,
        BFF_DEV=False,
        BFF_STORE=None,
    )
    assert parsed.settings.gate.secret_keys == (
        "old,key-5d1c7e90b3a2",
        "older-8f4b2a6c0e1d",
        "ff00" * 16,
    )
    assert parsed.settings.gate.allowed_origins == {"https://a.example"}
    assert (
        parsed.vendors[0].shop.prices.models,
        parsed.settings.generate_timeout,
        parsed.settings.dev,
    ) == (
        {"default": 2},
        2.5,
        False,
    )
    assert parsed.settings.store.path == Path("/instance/bff.db")


def test_no_repr_shows_a_secret():
    parsed = parse(BFF_STORE="redis://:hunter2@host", **TURNSTILE)
    shown = (
        repr([vars(parsed), vars(parsed.settings), vars(parsed.vendors[0])])
        + repr(parsed)
        + str(parsed.settings.store)
    )
    assert not any(secret in shown for secret in ("hunter2", "scsec_", "sk_", "jwt-key", "cookie-"))


def test_store_locations():
    assert (
        parse(REDIS_URL="redis://a", BFF_STORE="sqlite:///a.db").settings.store.path
        == Path.cwd() / "a.db"
    )
    assert parse(REDIS_URL="redis://a").settings.store.nodes == (("a", 6379),)
    assert vars(parse_location("rediss+sentinel://me:p%2Fa@ss@[::1],b:1/shop/2")) == {
        "prefix": "",
        "mode": "sentinel",
        "nodes": (("::1", 26379), ("b", 1)),
        "tls": True,
        "username": "me",
        "password": "p/a@ss",
        "service": "shop",
        "database": 2,
        "options": {},
    }


PIECES = ["https://", "redis://", "sqlite:///", "a", "1", "0", "/", "day", ",", ";", "=", ":", "@"]
odd_values = st.lists(st.sampled_from(PIECES) | st.characters(), max_size=6).map("".join)


@settings(max_examples=600)
@given(st.sampled_from(sorted(CATALOG.settings)), odd_values | st.lists(odd_values, max_size=2))
def test_any_value_is_taken_or_named(name, value):
    try:
        parse(**{name: value})
        found = [name]
    except SettingsError as error:
        found = error.problems
    assert any(name in problem for problem in found)
