from posixpath import normpath
from urllib.parse import unquote, urlsplit

import ada_url
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bff.errors import UrlError
from bff.signing.sources import AllowedSources, decode_base64url

ART = "https://cdn.example.com/art"
SOURCES = AllowedSources([f"{ART}/", "http://[::1]:8080", "s3://bucket/public", "local:///shop/"])


@pytest.mark.parametrize(
    "source",
    [
        ART,
        f"{ART}/a.png",
        f"{ART}/2024/red barn (1).jpg",
        f"{ART}/red%20barn.jpg",
        f"{ART}/crème brûlée.jpg",
        f"{ART}/cr%C3%A8me.jpg",
        f"{ART}/it's+logo@2x.png",
        f"{ART}/50%25 off.png",
        f"{ART}/.hidden/wait...png",
        f"{ART}/folder%2Fa.png?alt=media",
        f"{ART}/a.png?v=2&token=a%252Bb&next=https://other.example/",
        "HTTPS://CDN.Example.com:443/art/a.png",
        "https://cdn.example.com/%61rt/a.png",
        "http://[::1]:8080/a.png",
        "s3://bucket/public/a b.png",
        "local:///shop/a.png",
    ],
)
def test_ordinary_sources_are_allowed(source):
    assert SOURCES.allows(source)


@pytest.mark.parametrize(
    "source",
    [
        "http://cdn.example.com/art/a.png",
        "https://cdn.example.com:8443/art/a.png",
        "https://cdn.example.com.other.example/art/a.png",
        "https://sub.cdn.example.com/art/a.png",
        "https://cdn.example.com./art/a.png",
        "https://other.example/https://cdn.example.com/art/a.png",
        "https://cdn.example.com/",
        "https://cdn.example.com?/art/a.png",
        "https://cdn.example.com/artists/a.png",
        "https://cdn.example.com/Art/a.png",
        "https://cdn.example.com//art/a.png",
        "https://cdn.example.com/art%2Fa.png",
        "https://cdn.example.com/art;x/a.png",
        "http://[::1]/a.png",
        "s3://bucket/public-not/a.png",
        "gs://bucket/public/a.png",
        "local:///etc/passwd",
    ],
)
def test_a_prefix_matches_only_its_scheme_host_port_and_whole_segments(source):
    with pytest.raises(UrlError, match="outside the allowed sources") as refusal:
        SOURCES.require(source)
    assert refusal.value.code == "source_not_allowed"


@pytest.mark.parametrize(
    ("source", "advice"),
    [
        ("", "full URL"),
        ("cdn.example.com/art/a.png", "full URL"),
        ("//cdn.example.com/art/a.png", "full URL"),
        ("https:/cdn.example.com/art/a.png", "full URL"),
        (f" {ART}/a.png", "full URL"),
        ("https://user@cdn.example.com/art/a.png", "no user name"),
        ("https://cdn.example.com@other.example/art/a.png", "no user name"),
        ("https://cdn.example.com\\@other.example/art/a.png", "no user name"),
        ("https://cdn.example.com#@other.example/art/a.png", "fragment"),
        (f"{ART}/a.png#x", "fragment"),
        ("https://cdn%2Eexample.com/art/a.png", "ASCII host"),
        ("https://cdn\u3002example.com/art/a.png", "ASCII host"),
        ("http\u017f://cdn.example.com/art/a.png", "full URL"),
        ("https://cdn.example.com:0443/art/a.png", "full URL"),
        ("https://cdn.example.com:65979/art/a.png", "port"),
        (f"{ART}/../private.png", "segment"),
        (f"{ART}/./a.png", "segment"),
        (f"{ART}/..", "segment"),
        (f"{ART}/%2e%2E/private.png", "segment"),
        (f"{ART}/a%2F..%2F..%2Fprivate.png", "segment"),
        (f"{ART}/..;x/private.png", "segment"),
        (f"{ART}/..%20/private.png", "segment"),
        (f"{ART}/..%3F", "segment"),
        (f"{ART}/a?/../../private.png", "segment"),
        (f"{ART}/%252e%252e/private.png", "exactly once"),
        (f"{ART}/%%32%65%%32%65/private.png", "exactly once"),
        (f"{ART}/%u002e%u002e/private.png", "exactly once"),
        (f"{ART}/100%.png", "exactly once"),
        (f"{ART}/..\\private.png", "backslash"),
        (f"{ART}/..%5Cprivate.png", "backslash"),
        (f"{ART}/.\t./private.png", "control"),
        (f"{ART}/a.png%00", "control"),
        (f"{ART}/a.png\n", "control"),
        (f"{ART}/a.png?\r\nHost: other.example", "control"),
        (f"{ART}/%c0%ae%c0%ae/private.png", "UTF-8"),
        (f"{ART}/\ud800.png", "UTF-8"),
        ("s3://bucket/%70ublic/a.png", "full URL"),
        ("local:///shop/../etc/passwd", "segment"),
        ("local:///shop?/../etc/passwd", "full URL"),
    ],
)
def test_what_parsers_could_read_differently_is_refused_with_advice(source, advice):
    with pytest.raises(UrlError, match=advice) as refusal:
        SOURCES.require(source)
    assert refusal.value.code == "source_not_allowed"


def test_an_empty_list_allows_nothing():
    assert not AllowedSources([]).allows(f"{ART}/a.png")


@pytest.mark.parametrize(
    "prefix",
    [
        "",
        "*",
        "cdn.example.com",
        "https://",
        "https://*.example.com",
        "ftp://a.example",
        f"{ART}/..",
    ],
)
def test_a_bad_prefix_is_named(prefix):
    with pytest.raises(ValueError, match="must") as problem:
        AllowedSources([ART, prefix])
    assert repr(prefix) in str(problem.value)


@pytest.mark.parametrize("prefix", ["https://me:hunter2@cdn.example.com/", f"{ART}?key=hunter2"])
def test_a_bad_prefix_that_may_hold_a_secret_is_not_repeated(prefix):
    with pytest.raises(ValueError, match="must") as problem:
        AllowedSources([prefix])
    assert "hunter2" not in str(problem.value)


def test_one_string_is_not_taken_for_a_list():
    with pytest.raises(ValueError, match="as a list"):
        AllowedSources(ART)


@pytest.mark.parametrize("text", ["w6k_", "w6k_=", "w6k_=="])
def test_base64_padding_is_optional(text):
    assert decode_base64url(text) == "é?"


@pytest.mark.parametrize("text", ["a", "w6k/", "w6 k_", "YQ==YQ", "é"])
def test_base64_that_decoders_could_read_differently_is_refused(text):
    with pytest.raises(UrlError, match="base64"):
        decode_base64url(text)


PIECES = st.sampled_from(
    [*"/./.\\?#@:; \t%a", "..", "/..", "%2e", "%2E", "%2f", "%5c", "%25", "2e", "/art", "art/"]
)


@settings(max_examples=1000)
@given(st.sampled_from([f"{ART}/", ART, "https://cdn.example.com"]), st.lists(PIECES, max_size=8))
def test_whatever_is_allowed_is_inside_the_prefix_for_other_parsers(start, pieces):
    source = start + "".join(pieces)
    if not SOURCES.allows(source):
        return
    browser, python = ada_url.URL(source), urlsplit(source)
    assert browser.host == python.netloc == "cdn.example.com"
    for path in (browser.pathname, python.path, unquote(unquote(python.path))):
        assert f"{normpath(path)}/".startswith("/art/")
