import base64
import hashlib
import hmac

import ada_url
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bff.errors import SettingsError, UrlError
from bff.signing.signer import Signer
from bff.signing.sources import AllowedSources
from bff.vendors.images.imgproxy import Imgproxy
from tests.support.signers import configured, doctor_advice

SERVER = "https://imgproxy.example.com"
KEY, SALT = b"imgproxy-key", b"imgproxy-salt"
SOURCES = AllowedSources(["https://cdn.example.com/art/", "s3://bucket/public", "local:///shop"])
IMAGE = "https://cdn.example.com/art/a.png"
OTHER = "https://other.example/a.png"

sign = Signer([Imgproxy(SERVER, KEY, SALT, SOURCES)]).sign


def b64(text):
    return base64.urlsafe_b64encode(text.encode()).decode().rstrip("=")


def signed(path, base=SERVER, size=32):
    digest = hmac.new(KEY, SALT + f"/{path}".encode(), hashlib.sha256).digest()
    return f"{base}/{base64.urlsafe_b64encode(digest[:size]).decode().rstrip('=')}/{path}"


def refusal(path):
    with pytest.raises(UrlError) as caught:
        sign(f"{SERVER}/{path}")
    return caught.value


@pytest.mark.parametrize(
    "path",
    [
        f"plain/{IMAGE}",
        f"rs:fill:300:400:0/g:sm/plain/{IMAGE}@webp",
        "w:300/plain/https%3A%2F%2Fcdn.example.com%2Fart%2Flogo%402x.png%3Fv%3D2",
        "w:300/plain/https://cdn.example.com/art/plain/red%20barn.png",
        "w:300/plain/s3://bucket/public/a.png",
        "plain/https://cdn.example.com/art/50%25%20off.jpg",
        "plain/https://cdn.example.com/art/50%2525%2520off.jpg",
        b64("https://cdn.example.com/art/100%.jpg"),
        b64(IMAGE),
        f"w:300/{b64(IMAGE)[:9]}/{b64(IMAGE)[9:]}.webp",
        f"w:300/-/blur:2/{b64(IMAGE + '?v=22')}==",
        f"wm:1/wmu:{b64(IMAGE)}/fiu:{b64(IMAGE)}/plain/{IMAGE}",
        f"wmu:/wmt:{b64('https://shop.example')}/plain/{IMAGE}",
    ],
)
def test_signs(path):
    assert sign(f"{SERVER}/insecure/{path}") == signed(path)


@pytest.mark.parametrize(
    ("path", "as_verified"),
    [
        (f"rs%3Afit%3A300/plain/{IMAGE}%3A1", f"rs:fit:300/plain/{IMAGE}%3A1"),
        (f"w%3A300/{b64(IMAGE)}", f"w:300/{b64(IMAGE)}"),
        ("w:300/plain/https:/cdn.example.com/art/a.png", f"w:300/plain/{IMAGE}"),
        ("plain/local:/shop/a.png", "plain/local:///shop/a.png"),
        (f"plain/{IMAGE} é", f"plain/{IMAGE}%20%C3%A9"),
    ],
)
def test_signs_the_path_that_the_server_will_verify(path, as_verified):
    assert sign(f"{SERVER}/insecure/{path}") == signed(as_verified)


@pytest.mark.parametrize("placeholder", ["unsafe", "_", "oKfUtW34Dvo2BGQehJFR4Nr0_rIjOtdtzJ3Q-s"])
def test_any_placeholder_or_old_signature_is_replaced(placeholder):
    assert sign(f"{SERVER}/{placeholder}/plain/{IMAGE}") == signed(f"plain/{IMAGE}")


def test_a_query_and_a_fragment_stay_outside_the_signature():
    assert sign(f"{SERVER}/_/plain/{IMAGE}?v=2#top") == signed(f"plain/{IMAGE}") + "?v=2#top"


def test_a_path_prefix_and_a_short_signature():
    sign = Signer([Imgproxy(f"{SERVER}/img", KEY, SALT, SOURCES, signature_size=8)]).sign
    assert sign(f"{SERVER}/img/_/plain/{IMAGE}") == signed(f"plain/{IMAGE}", f"{SERVER}/img", 8)


@pytest.mark.parametrize(
    "path",
    [
        f"plain/{OTHER}",
        b64(OTHER),
        "plain/art/a.png",
        "plain",
        "asd",
        f"{b64(OTHER)}/plain/{IMAGE}",
        f"{b64('https://cdn.example.com/art/')}AAAA/{b64('/../../private.png')}",
        f"plain/{IMAGE}@other.example/a.png",
        f"plain/{IMAGE}@png@png",
        f"plain/{IMAGE}/a:/b",
        "plain/https://cdn.example.com/art/..%2Fprivate.png",
        "plain/https://cdn.example.com/art/%25/%252e%252e/%252e%252e/private.png",
        "plain/https://cdn.example.com/art/%25%2532%2565/private.png",
        "plain/local:///shop/%252e%252e/etc/passwd",
        f"{b64(IMAGE)}.png.png",
        f"{b64(IMAGE)}%0A",
        f"enc/{b64(IMAGE)}",
        f"w%3a300/plain/{IMAGE}",  # imgproxy repairs only "%3A", so this is not an option
        f"wmu%3A{b64(OTHER)}/plain/{IMAGE}",
        f"w:1/-/wmu:{b64(OTHER)}/plain/{IMAGE}",
        f"wmu:{b64(IMAGE)}/wmu:{b64(OTHER)}/plain/{IMAGE}",
        f"future_option:1:{b64(OTHER)}/plain/{IMAGE}",
    ],
)
def test_a_source_that_is_outside_the_list_or_ambiguous_is_refused(path):
    assert refusal(f"insecure/{path}").code == "source_not_allowed"


@pytest.mark.parametrize("option", ["watermark_url", "wmu", "fallback_image_url", "fiu"])
@pytest.mark.parametrize("source", [OTHER, "s3://bucket/private/a.png"])
def test_options_that_name_a_source_are_checked(option, source):
    assert refusal(f"insecure/{option}:{b64(source)}/plain/{IMAGE}").code == "source_not_allowed"


@pytest.mark.parametrize(
    "option",
    ["max_src_resolution", "msr", "max_src_file_size", "msfs", "maf", "mafr", "mrd", "raw"],
)
def test_options_that_lift_a_limit_are_refused(option):
    error = refusal(f"insecure/{option}:1/plain/{IMAGE}")
    assert error.code == "path_not_allowed"
    assert f"Remove the {option} option" in error.message


@pytest.mark.parametrize(
    "path",
    [
        "",
        "health",
        "insecure/",
        "insecure/w:300",
        f"w:300/plain/{IMAGE}",
        f"_/%72aw:1/{b64(IMAGE)}",
    ],
)
def test_a_path_that_is_not_an_image_request_is_refused(path):
    assert refusal(path).code == "path_not_allowed"


@pytest.mark.parametrize(
    "change",
    [
        {"url": "imgproxy"},
        {"key": b""},
        {"salt": b""},
        {"key": KEY.hex()},
        {"signature_size": 0},
        {"signature_size": 33},
    ],
)
def test_bad_arguments_are_reported_without_secrets(change):
    with pytest.raises(ValueError, match="must") as problem:
        Imgproxy(**{"url": SERVER, "key": KEY, "salt": SALT, "sources": SOURCES, **change})
    assert KEY.decode() not in str(problem.value)
    assert KEY.hex() not in str(problem.value)


def with_keys(keys, salts):
    return {
        "IMGPROXY_URL": SERVER,
        "IMGPROXY_KEY": keys,
        "IMGPROXY_SALT": salts,
        "IMGPROXY_ALLOWED_SOURCES": "https://cdn.example.com/art/",
    }


@pytest.mark.parametrize(("more_salts", "is_warned"), [(",cd", False), (", cd", False), ("", True)])
def test_of_several_keys_the_first_signs(more_salts, is_warned):
    settings = with_keys(f"{KEY.hex()},ab", SALT.hex() + more_salts)
    assert configured(**settings).signer.sign(f"{SERVER}/_/{b64(IMAGE)}") == signed(b64(IMAGE))
    assert ("a salt for every key" in doctor_advice(**settings)) == is_warned


def test_every_listed_key_must_be_hex():
    with pytest.raises(SettingsError, match="IMGPROXY_KEY must be hex"):
        configured(**with_keys(f"{KEY.hex()},old", "ab,cd"))


def test_no_secret_is_in_the_repr():
    shown = repr(Imgproxy(SERVER, KEY, SALT, SOURCES))
    assert KEY.decode() not in shown
    assert SALT.decode() not in shown


@given(
    st.lists(st.sampled_from(["w:9", "w%3A9", "bg:", "-", f"wmu:{b64(IMAGE)}"]), max_size=3),
    st.sampled_from([f"plain/{IMAGE}", "plain/local:/shop/", b64(IMAGE), ""]),
    st.lists(st.sampled_from([*"/.:@%?#=a é\ud800", "%3A", ":/", "/plain/"])) | st.text(),
)
def test_any_url_is_refused_or_signed_once_in_browser_form(options, source, noise):
    try:
        url = sign("/".join([SERVER, "insecure", *options, source]) + "".join(noise))
    except UrlError:
        return
    assert ada_url.URL(url).href == url == sign(url)
    assert url.startswith(signed(ada_url.URL(url).pathname.split("/", 2)[2]))
