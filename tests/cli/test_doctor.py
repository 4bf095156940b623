"""The doctor, against the stand-ins, broken in each way."""

import re
from pathlib import Path

import pytest

from bff import create_app
from rig.redis_servers import RedisServer
from tests.support.scripted import reply
from tests.support.serving import Server
from tests.support.shop import JWT_SECRET, SECRET_KEY, expected_signed
from tests.vendors.ai.support import settings_for

LOCAL = {"TURNSTILE_HOSTNAMES": "127.0.0.1"}
NOWHERE = "http://127.0.0.1:1"


@pytest.fixture
def healthy(vendors):
    """A shop whose gateway has started before, so that its ledger is not new."""
    create_app({"SECRET_KEY": SECRET_KEY})
    return vendors.settings() | {
        "SECRET_KEY": SECRET_KEY,
        "TURNSTILE_HOSTNAMES": "shop.example",
        "BFF_GENERATE_FIELDS": "prompt",
    }


@pytest.fixture
def doctor(bff, healthy):
    """Gives the exit status, and each finding that is not ok, joined to its fix."""

    def run(*options, **changes):
        result = bff("doctor", *options, settings=healthy | changes)
        for name, value in healthy.items():
            assert not name.endswith(("SECRET", "KEY")) or value not in result.output
        return result.exit_code, re.findall(r"(?m)^(?:warn|FAIL).*(?:\n +Fix.*)?", result.stdout)

    return run


def assert_finds(result, status, *words):
    exit_code, [finding] = result
    assert exit_code == status
    assert "Fix: " in finding
    assert all(word in finding for word in words), finding


def test_a_healthy_shop_is_never_billed(doctor, vendors):
    assert doctor("--live", "--strict") == (0, [])
    assert not vendors.api.billed_prompts


@pytest.mark.parametrize(
    ("changes", "status", "words"),
    [
        ({"SECRET_KEY": "a" * 40}, 1, ["SECRET_KEY could be guessed"]),
        ({"JWT_SECRET": "please-changeme-0123456789abcdefghij"}, 1, ["JWT_SECRET could be"]),
        ({"JWT_SECRET": SECRET_KEY}, 0, ["SECRET_KEY and JWT_SECRET are the same"]),
        ({"BFF_DEV": "on"}, 0, ["BFF_DEV"]),
        ({"TURNSTILE_HOSTNAMES": None}, 0, ["TURNSTILE_HOSTNAMES"]),
        ({"BFF_GENERATE_FIELDS": None, "BFF_GENERATE_PRICES": "default=1"}, 0, ["_FIELDS"]),
        ({"BFF_GENERATE_FIELDS": "prompt,model"}, 0, ["BFF_GENERATE_PRICES"]),
        ({"BFF_GENERATE_PRICES": "big=5"}, 1, ["Every generate call is refused"]),
        ({"SNOWCONE_SHOP_ID": "YOUR_SHOP_ID"}, 1, ["SNOWCONE_SHOP_ID is still an example"]),
        ({"SNOWCONE_SHOP_SECRET": "scsec_..."}, 1, ["SNOWCONE_SHOP_SECRET is still"]),
        ({"SNOWCONE_SHOP_SECRET": "sk_an_api_key"}, 0, ["not an API key"]),
        ({"BFF_GUESTS": "closed"}, 0, ["in a grid"]),
        ({"BFF_GUESTS": "open"}, 0, ["any script"]),
        ({"BFF_LIMIT_SIGN_GUEST": "10/minute"}, 0, ["BFF_LIMIT_SIGN_GUEST", "grid"]),
        ({"BFF_STORE": "redis://127.0.0.1:1"}, 1, ["takes no writes", "BFF_STORE"]),
    ],
)
def test_offline_findings(doctor, changes, status, words):
    assert_finds(doctor(**changes), status, *words)
    assert doctor("--strict", **changes)[0] == 1


def test_a_readable_env_file(bff, healthy):
    bff("doctor", settings=healthy)
    Path(".env").chmod(0o644)
    assert "chmod 600 .env" in bff("doctor").stdout


def test_redis_policies(doctor, tmp_path):
    with RedisServer(tmp_path) as server:
        create_app({"SECRET_KEY": SECRET_KEY, "BFF_STORE": server.url})
        assert_finds(doctor(BFF_STORE=server.url), 1, "appendonly yes")
        server.client.config_set("appendonly", "yes")
        assert doctor(BFF_STORE=server.url) == (0, [])
        server.client.config_set("maxmemory-policy", "allkeys-lru")
        assert_finds(doctor(BFF_STORE=server.url), 1, "allkeys-lru", "noeviction")


def test_an_unlocked_shop(doctor, vendors):
    vendors.edge.locked = False
    assert_finds(doctor("--live"), 1, "not locked", "require_signed_urls")


def test_a_rotated_secret_or_the_wrong_recipe(doctor, vendors):
    words = ("Invalid signature", "SNOWCONE_SHOP_SECRET", "bff calibrate")
    assert_finds(doctor("--live", SNOWCONE_SIGNATURE="sha256-hex-sorted"), 1, *words)
    vendors.edge.secret = "scsec_rotated"
    assert_finds(doctor("--live"), 1, *words)


def test_a_proxy_that_drops_the_signature(doctor, api):
    api.answer = reply(403, b"Missing required signature")
    assert_finds(doctor("--live", SNOWCONE_IMAGE_BASE=api.url), 1, "Missing required", "query")


def test_a_broken_url(doctor, healthy):
    url = f"{healthy['SNOWCONE_IMAGE_BASE']}/BEEB77?asset=a&shop={healthy['SNOWCONE_SHOP_ID']}"
    assert_finds(doctor("--url", url), 1, "Missing required signature", "bffSigner")
    assert_finds(doctor("--url", expected_signed(url, "old")), 1, "Invalid signature")
    assert_finds(doctor("--url", url + "x"), 1, "wrong_shop")
    assert doctor("--live", "--url", expected_signed(url, healthy["SNOWCONE_SHOP_SECRET"])) == (
        0,
        [],
    )


def test_realtime_that_will_not_connect(doctor, vendors, healthy):
    words = ("Realtime will not connect", "SNOWCONE_API_KEY", "mockups:realtime")
    assert_finds(doctor("--live", SNOWCONE_API_KEY=healthy["SNOWCONE_SHOP_KEY"]), 1, *words)
    vendors.api.accepts_signed_grants = True
    assert doctor("--live", SNOWCONE_API_KEY=None) == (0, [])
    vendors.api.accepts_signed_grants = False
    assert_finds(doctor("--live", SNOWCONE_API_KEY=None), 1, "shop secret", *words)


def test_a_wrong_turnstile_secret(doctor, vendors):
    vendors.turnstile.secret = "rotated"
    assert_finds(doctor("--live"), 1, "invalid-input-secret", "TURNSTILE_SECRET_KEY")


@pytest.mark.parametrize(
    "name", ["SNOWCONE_IMAGE_BASE", "SNOWCONE_API_BASE", "TURNSTILE_VERIFY_URL", "JWT_JWKS_URL"]
)
def test_a_vendor_that_cannot_be_reached(doctor, name):
    jwks = {"JWT_AUDIENCE": "a", "JWT_ISSUER": "i"} if name == "JWT_JWKS_URL" else {}
    assert_finds(doctor("--live", **{name: NOWHERE}, **jwks), 1, name)


def test_a_sign_route_that_fails(doctor, healthy, tmp_path, api):
    running = healthy | {"BFF_LIMIT_SIGN_GUEST": "60/hour", "JWT_SECRET": JWT_SECRET}
    with Server(tmp_path, running) as server:

        def examine(**changes):
            return doctor("--gateway", server.url, **LOCAL | changes)

        assert examine() == (0, [])
        assert examine(BFF_GUESTS="closed", JWT_SECRET=JWT_SECRET)[0] == 0
        assert_finds(examine(SNOWCONE_SHOP_SECRET="scsec_other"), 1, "signs differently")
        assert_finds(examine(), 1, "in a grid", "429 rate_limited", "BFF_LIMIT_SIGN_GUEST")
        assert_finds(examine(SECRET_KEY=SECRET_KEY[::-1]), 1, "challenge_required", "SECRET_KEY")
    assert_finds(examine(), 1, "cannot be reached")
    api.answer = reply(404, b"<html>")
    assert_finds(doctor("--gateway", api.url, **LOCAL), 1, "404", "proxy")


def test_tiers_are_named_so_that_a_stray_one_shows(bff, healthy):
    tiers = {"BFF_BUDGET_DAYLIGHT": "1/day", "BFF_LIMIT_GRANT_POWER_USER": "1/minute"}
    assert "for DAYLIGHT, POWER_USER." in bff("doctor", settings=healthy | tiers).stdout


def test_previews_that_bff_serve_would_refuse(doctor):
    assert_finds(doctor(PREVIEW_TOKEN_SECRET=JWT_SECRET), 0, "bff serve", "JWT_SECRET")


def test_a_shop_that_turnstile_does_not_list(doctor, healthy, tmp_path):
    with Server(tmp_path, healthy) as server:
        assert_finds(doctor("--gateway", server.url), 0, "127.0.0.1", "TURNSTILE_HOSTNAMES")
        assert doctor("--gateway", server.url, BFF_ALLOWED_ORIGINS="https://shop.example") == (
            0,
            [],
        )


@pytest.mark.parametrize("recipe", ["sha1-base64-8", "sha1-base64url-8"])
def test_the_sample_tells_the_base64_alphabets_apart(doctor, api, recipe):
    for secret in ("scsec_a", "scsec_b", "scsec_c"):
        api.received.clear()
        changes = {"SNOWCONE_SIGNATURE": recipe, "SNOWCONE_SHOP_SECRET": secret}
        doctor("--live", SNOWCONE_IMAGE_BASE=api.url, **changes)
        assert not api.received[0].target.partition("&signature=")[2].isalnum()


def test_a_new_ledger_stays_new_until_a_gateway_starts(doctor, store_url):
    def says_new():
        findings = doctor(BFF_STORE=store_url)[1]
        return [finding[:4] for finding in findings if "The ledger is new" in finding]

    assert [says_new(), says_new()] == [["warn"], ["warn"]]
    create_app({"SECRET_KEY": SECRET_KEY, "BFF_STORE": store_url})
    assert says_new() == []


def test_another_directory_has_another_ledger(doctor, monkeypatch, tmp_path):
    (tmp_path / "elsewhere").mkdir()
    monkeypatch.chdir("elsewhere")
    assert_finds(doctor(), 0, "is new", str(tmp_path / "elsewhere/instance/bff.db"), "absolute")


def test_a_store_in_memory_is_for_development(doctor):
    assert_finds(doctor(BFF_STORE="memory://"), 1, "memory://")
    assert doctor(BFF_STORE="memory://", BFF_DEV="on")[0] == 0


def test_a_guessable_fallback_is_not_called_strong(bff, healthy):
    result = bff("doctor", settings=healthy | {"SECRET_KEY_FALLBACKS": "none"})
    assert result.exit_code == 1
    assert "FAIL  SECRET_KEY_FALLBACKS" in result.stdout
    assert "strong" not in result.stdout


def test_the_shops_session(doctor, api):
    session = {"BFF_SESSION_URL": api.url, "BFF_SESSION_COOKIES": "sessionid"}
    assert (doctor(**session), api.received) == ((0, []), [])
    assert doctor("--live", **session) == (0, [])
    api.answer = reply(301, Location="/whoami/")
    assert_finds(doctor("--live", **session), 1, "BFF_SESSION_URL answered 301", "slash")
    api.answer = reply(200, {"user": {"id": "visitor-1"}})
    assert_finds(doctor("--live", **session), 1, "made-up cookie", "BFF_SESSION_ID")


def test_better_auth_must_be_asked_not_to_renew_sessions(doctor):
    url, cookies = f"{NOWHERE}/api/auth/get-session", "better-auth.session_token"
    assert_finds(doctor(BFF_SESSION_URL=url, BFF_SESSION_COOKIES=cookies), 0, "disableRefresh")
    url += "?disableRefresh=true"
    assert doctor(BFF_SESSION_URL=url, BFF_SESSION_COOKIES=cookies) == (0, [])


@pytest.mark.parametrize("guests", ["closed", "open"])
def test_a_shop_with_only_a_chat_hears_nothing_of_images(bff, api, tmp_path, guests):
    settings = settings_for(api.url, tmp_path) | {"SECRET_KEY": SECRET_KEY, "BFF_GUESTS": guests}
    output = bff("doctor", "--gateway", api.url, settings=settings).stdout
    assert "/api/proxy/chat" in output
    assert not re.search("(?i)grid|signature|api/sign|snowcone|imgix|Fix: None", output)


def test_a_first_run_is_called_normal(bff):
    bff("init")
    output = bff("doctor").stdout
    assert "That is normal before the first start." in output
    assert "run `bff add`" in output
    assert "grid" not in output


def test_a_server_only_table_that_no_token_can_reach(bff, api, tmp_path):
    def output(**lines):
        tables = settings_for(api.url, tmp_path, chat="server_only = true", **lines)
        return bff("doctor", settings=tables | {"SECRET_KEY": SECRET_KEY}).stdout

    assert "warn  No one can call [chat]" in output()
    assert "No one can call" not in output(cutout="delegate = true")
