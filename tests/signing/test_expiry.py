"""BFF_SIGNATURE_SECONDS, on each server that supports it and each way of signing."""

import base64
import hashlib
import hmac
import re
from urllib.parse import parse_qsl, urlsplit

import pytest
from click.testing import CliRunner
from flask import render_template_string
from hypothesis import given
from hypothesis import strategies as st
from imagekitio import ImageKit
from imgix import UrlBuilder

from bff import SettingsError, UrlError
from bff.cli import main
from tests.support.shop import SETTINGS as SHOP
from tests.support.shop import U, as_user, expected_signed
from tests.support.signers import configured, verdict

IMAGE = "https://cdn.example.com/art/a.png"
KEY, SALT = bytes(range(32)), bytes(range(32, 64))
SERVERS = {
    "IMGIX_URL": "https://shop.imgix.net",
    "IMGIX_TOKEN": "imgix-token",
    "IMAGEKIT_URL_ENDPOINT": "https://ik.imagekit.io/demo",
    "IMAGEKIT_PRIVATE_KEY": "private_imagekit",
    "IMAGEKIT_ALLOWED_PATHS": "/",
    "IMGPROXY_URL": "https://imgproxy.example.com",
    "IMGPROXY_KEY": KEY.hex(),
    "IMGPROXY_SALT": SALT.hex(),
    "IMGPROXY_ALLOWED_SOURCES": "https://cdn.example.com/art/",
}
SETTINGS = SERVERS | {"BFF_SIGNATURE_SECONDS": "600"}
SIGNER = configured(**SETTINGS).signer

NOW, STAMP, STAMP_AS_TEXT = 1_780_000_300, 1_780_001_400, "2026-05-28T20:50:00.000Z"
IMGIX = "https://shop.imgix.net/a.png?w=401"
IMAGEKIT = "https://ik.imagekit.io/demo/a.png?tr=w-401"
IMGPROXY = f"https://imgproxy.example.com/insecure/w:401/plain/{IMAGE}"
URLS = [IMGIX, IMAGEKIT, IMGPROXY]
WITH_OWN = [f"{IMGIX}&expires={{}}", f"{IMAGEKIT}&ik-t={{}}", IMGPROXY.replace("w:", "exp:{}/w:")]


@pytest.fixture(autouse=True)
def stopped(clock):
    clock.now = NOW


def expiries(url):
    return [int(at) for at in re.findall(r"(?:expires=|ik-t=|/exp:|/expires:)(\d+)", url)]


def test_imgix_agrees_with_its_package():
    builder = UrlBuilder("shop.imgix.net", sign_key="imgix-token", include_library_param=False)
    for query, parameters in {"": {}, "?dpr=2": {"dpr": 2}}.items():
        expected = builder.create_url("a.png", parameters | {"expires": STAMP})
        assert SIGNER.sign(f"https://shop.imgix.net/a.png{query}") == expected


@pytest.mark.parametrize(
    ("path", "query"),
    [("/a.png", {}), ("/a.png", {"v": "2", "bff": "end"}), ("/12", {"bff": "end"})],
)
def test_imagekit_agrees_with_its_package(path, query):
    build = ImageKit(private_key="private_imagekit", base_url="http://127.0.0.1:1").helper.build_url
    where = {"src": path, "url_endpoint": SERVERS["IMAGEKIT_URL_ENDPOINT"]}
    unsigned = build(**where, query_parameters={k: v for k, v in query.items() if k != "bff"})
    assert SIGNER.sign(unsigned) == build(**where, query_parameters=query, expires_in=STAMP - NOW)


@pytest.mark.parametrize(
    "source", [f"plain/{IMAGE}@webp", base64.urlsafe_b64encode(IMAGE.encode()).decode()]
)
@pytest.mark.parametrize("options", ["", "w:9/", "pr:card/w:9/-/bl:2/"])
def test_imgproxy_signs_the_expiry_as_its_last_option(options, source):
    path = f"/{options}exp:{STAMP}/{source}"
    digest = hmac.digest(KEY, SALT + path.encode(), hashlib.sha256)
    signature = base64.urlsafe_b64encode(digest).decode().rstrip("=")
    url = SIGNER.sign(f"https://imgproxy.example.com/_/{options}{source}")
    assert url == f"https://imgproxy.example.com/{signature}{path}"


@given(st.integers(1, 86_400 * 366), st.floats(1.7e9, 2e9))
def test_the_expiry_is_one_to_two_periods_away(clock, period, now):
    clock.now = now
    [at] = expiries(configured(**SERVERS, BFF_SIGNATURE_SECONDS=period).signer.sign(IMGIX))
    assert period <= at - now <= 2 * period


@pytest.mark.parametrize("url", URLS)
def test_a_url_stays_the_same_for_a_period(clock, url):
    first = SIGNER.sign(url)
    clock.now = STAMP - 600.01
    assert SIGNER.sign(url) == SIGNER.sign(first) == first
    clock.now = STAMP - 600
    assert expiries(SIGNER.sign(url)) == [STAMP + 600]


@pytest.mark.parametrize("url", URLS)
def test_signing_a_stale_url_again_renews_it(clock, url):
    stale = SIGNER.sign(url)
    clock.advance(6000)
    assert SIGNER.sign(stale) == SIGNER.sign(url) != stale


@pytest.mark.parametrize("url", WITH_OWN)
@pytest.mark.parametrize(
    ("own", "kept"),
    [(STAMP + 1, STAMP), (9_999_999_999, STAMP), (NOW + 5, NOW + 5), (NOW - 5, NOW - 5)],
)
def test_a_later_expiry_is_replaced_and_an_earlier_one_kept(url, own, kept):
    signed = SIGNER.sign(url.format(own))
    assert expiries(signed) == [kept]
    assert SIGNER.sign(signed) == signed


@pytest.mark.parametrize(
    "pair",
    [
        *(
            "expires=0",
            "expires=",
            "expires",
            "expires=-1",
            "expires=1e12",
            "expires=" + "9" * 99,
        ),
        *("EXPIRES=1900000000", "%65xpires=1900000000", "expires[]=1900000000"),
        *("expires64=MTkwMDAwMDAwMA", "expires=1900000000&expires=1900000001"),
    ],
    ids=lambda pair: pair[:30],
)
def test_no_spelling_of_an_imgix_expiry_survives(pair):
    assert SIGNER.sign(f"{IMGIX}&{pair}") == SIGNER.sign(IMGIX)


def test_an_imgix_expiry_after_a_semicolon_is_refused():
    assert verdict(SIGNER, f"{IMGIX};expires=1900000000") == "invalid_url"


@pytest.mark.parametrize(
    "option", ["exp:0", "exp:", "exp:-1", "expires:1900000000", "exp%3A0", "exp:0/exp:1900000000"]
)
def test_no_spelling_of_an_imgproxy_expiry_survives(option):
    assert SIGNER.sign(IMGPROXY.replace("/plain", f"/{option}/plain")) == SIGNER.sign(IMGPROXY)


PIECES = ["1", "0", "a", ".", "e", "x", "é", "?", "&", "#", "v=", "tr=w-4", "ik-t=1900000000", "-"]


@given(st.sampled_from(["a", "tr:w-9/a", "a?", "a?v="]), st.lists(st.sampled_from(PIECES)))
def test_no_end_of_an_imagekit_url_can_become_the_start_of_its_expiry(start, pieces):
    try:
        url = SIGNER.sign(f"https://ik.imagekit.io/demo/{start}{''.join(pieces)}")
    except UrlError:
        return
    signed_part = url.removeprefix("https://ik.imagekit.io/demo/").split(f"ik-t={STAMP}")[0][:-1]
    assert not re.search(r"(\d[.e-]*|0x[0-9a-f]*)$", signed_part)
    expected = hmac.digest(b"private_imagekit", f"{signed_part}{STAMP}".encode(), "sha1").hex()
    assert parse_qsl(urlsplit(url).query)[-2:] == [("ik-t", str(STAMP)), ("ik-s", expected)]
    assert SIGNER.sign(url) == url


@pytest.mark.parametrize(
    ("url", "separator"),
    [
        ("https://shop.imgix.net/a?{}", "&"),
        ("https://ik.imagekit.io/demo/a?{}", "&"),
        (f"https://imgproxy.example.com/_/{{}}/plain/{IMAGE}", "/"),
    ],
)
def test_the_stamp_does_not_count_against_the_bound_on_parameters(url, separator):
    def with_parameters(count):
        return url.format(separator.join(["q:1" if separator == "/" else "q=1"] * count))

    assert [verdict(SIGNER, with_parameters(n)) for n in (200, 201)] == ["signed", "too_large"]


@pytest.mark.parametrize("padding", ["", "#" + "x" * 8000], ids=["small", "large"])
def test_the_route_says_when_the_batch_expires(client_for, padding):
    mockup = f"{U}?asset=a.png&shop=ID"
    batch = {"urls": [*(url + padding for url in URLS * 2), mockup]}
    reply = client_for(**SETTINGS).post("/api/sign", json=batch, headers=as_user()).json
    assert reply["expiresAt"] == STAMP_AS_TEXT
    assert list(map(expiries, reply["urls"])) == [[STAMP]] * 6 + [[]]
    assert reply["urls"][-1] == expected_signed(mockup)


@pytest.mark.parametrize(
    ("seconds", "urls"),
    [(None, URLS), ("off", URLS), ("600", [f"{U}?asset=a&shop=ID", f"{IMGIX}&dpr=99"])],
)
def test_a_batch_in_which_nothing_expires_has_no_such_key(client_for, seconds, urls):
    client = client_for(**SERVERS, BFF_SIGNATURE_SECONDS=seconds)
    reply = client.post("/api/sign", json={"urls": urls}, headers=as_user()).json
    assert set(reply) == {"urls", "errors"}
    assert expiries(" ".join(filter(None, reply["urls"]))) == []


def test_a_template_gets_a_fresh_expiry_each_time_that_it_is_rendered(host_for, clock):
    app, _ = host_for(**SETTINGS)
    # Jinja would work out a filter on a literal once, as it compiles the template.
    template = app.jinja_env.from_string(f"{{{{ '{IMGIX}' | signed }}}}")
    assert expiries(template.render()) == [STAMP]
    clock.advance(600)
    assert expiries(template.render()) == [STAMP + 600]
    with app.app_context():
        page = render_template_string("{{ urls | map('signed') | join(' ') }}", urls=URLS)
    assert expiries(page) == [STAMP + 600] * 3


def run(*arguments, **settings):
    env = SHOP | SETTINGS | {"BFF_STORE": "memory://"} | settings
    return CliRunner().invoke(main, arguments, env=env, catch_exceptions=False).output


def test_the_command_gives_what_the_route_does():
    assert run("sign", *URLS).split() == list(map(SIGNER.sign, URLS))


@pytest.mark.parametrize("url", URLS)
def test_the_doctor_tells_a_valid_url_from_an_expired_one(clock, url):
    signed = SIGNER.sign(url)
    clock.now = STAMP - 1
    assert "carries the signature" in run("doctor", "--url", signed)
    clock.now = STAMP + 1
    assert f"expired at {STAMP_AS_TEXT}" in run("doctor", "--url", signed)


@pytest.mark.parametrize(
    ("changes", "finding"),
    [
        ({"BFF_SIGNATURE_SECONDS": None}, "warn  Signed image URLs never expire"),
        ({"BFF_SIGNATURE_SECONDS": "5"}, "warn  BFF_SIGNATURE_SECONDS is under a minute"),
        (dict.fromkeys(SERVERS), "warn  BFF_SIGNATURE_SECONDS has no effect"),
        ({}, "last 600 to 1,200 seconds"),
    ],
)
def test_the_doctor_reports_on_the_setting(changes, finding):
    assert finding in run("doctor", **changes)


@pytest.mark.parametrize("changes", [{"BFF_SIGNATURE_SECONDS": "off"}, dict.fromkeys(SETTINGS)])
def test_the_doctor_is_silent_where_there_is_nothing_to_decide(changes):
    assert "BFF_SIGNATURE_SECONDS" not in run("doctor", **changes)


@pytest.mark.parametrize("value", ["0", "-1", "1.5", "1h", "999999999"])
def test_a_bad_period_stops_the_start(value):
    with pytest.raises(SettingsError, match="BFF_SIGNATURE_SECONDS must be a whole number"):
        configured(BFF_SIGNATURE_SECONDS=value)
