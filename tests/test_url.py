import json

import pytest

from bff import UrlError
from bff.url import hostname_of, is_loopback, parse_url, parser_for
from rig.machine import shared_file


def platform_cases():
    """The web-platform-tests cases that do not depend on their base URL."""
    cases = json.loads(shared_file("data/urltestdata.json").read_text("utf-8"))
    return [
        case
        for case in cases
        if isinstance(case, dict)
        and (
            case["base"] is None
            or case["input"].strip().lower().startswith(("http://", "https://"))
        )
    ]


def test_agrees_with_the_web_platform_tests():
    agreed = 0
    for case in platform_cases():
        is_web = case.get("protocol") in ("http:", "https:")
        if not is_web or case["username"] or case["password"]:
            with pytest.raises(UrlError):
                parse_url(case["input"])
            continue
        url = parse_url(case["input"])
        before_fragment = case["href"].partition("#")[0]
        assert url.origin == f"{case['protocol']}//{case['host']}", case
        assert url.path == case["pathname"], case
        assert url.query == case["search"].removeprefix("?"), case
        assert url.fragment == case["href"].removeprefix(before_fragment), case
        agreed += 1
    assert agreed > 150


@pytest.mark.parametrize(
    ("host", "expected"),
    [
        ("localhost", True),
        ("shop.localhost", True),
        ("127.8.0.1", True),
        ("0x7f.1", True),
        ("[::1]", True),
        ("127.0.0.1.evil.example", False),
        ("localhost.evil.example", False),
        ("127.0.0.1@evil.example", False),
        ("", False),
    ],
)
def test_loopback(host, expected):
    assert is_loopback(hostname_of(f"http://{host}")) is expected


@pytest.mark.parametrize("start", ["https://", "https:", " HTTPS:/\t\\"])
@pytest.mark.parametrize("mark", ["\u0301", "%CC%81"])
def test_a_host_too_long_for_dns_never_reaches_the_parser(start, mark):
    with pytest.raises(UrlError, match="too long"):
        parse_url(f"{start}a{mark * 600}.example/")
    assert hostname_of(f"{start}a{mark * 600}.example/") == ""
    assert parse_url(f"{start}a.example/{mark * 600}").origin == "https://a.example"


def test_the_quick_parser_agrees_on_every_small_edit_of_a_plain_url():
    def outcome(parse, text):
        try:
            return parse(text)
        except UrlError as error:
            return error.code

    plain, quick = "https://img.example/a:1/b.png?w=1&h=%41", parser_for(["https://img.example"])
    pieces = ["", *map(chr, range(0x81)), "\xe9", "/./", "/../", "/%2e/", "/.%2E/", "/%2E%2e?"]
    for position in range(len(plain) + 1):
        for piece in pieces:
            for text in (plain[:position] + piece + plain[end:] for end in (position, len(plain))):
                assert outcome(quick, text) == outcome(parse_url, text)
