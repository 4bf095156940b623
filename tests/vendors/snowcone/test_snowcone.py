from urllib.parse import parse_qsl, urlsplit

import ada_url
import pytest
from hypothesis import event, given, settings
from hypothesis import strategies as st

from bff import AllowedSources, UrlError
from bff.signing.signer import Signer
from bff.url import MAX_URL_LENGTH
from bff.vendors.snowcone.recipe import Recipe
from bff.vendors.snowcone.scheme import Snowcone
from tests.support.shop import SHOP_SECRET, U, expected_signed
from tests.support.urls import mockup_like_urls

sign = Signer([Snowcone(shop="ID", secret=SHOP_SECRET)]).sign


def refusal_of(url, sign=sign):
    with pytest.raises(UrlError) as caught:
        sign(url)
    return caught.value


@pytest.mark.parametrize(
    ("query", "as_sent"),
    [
        ("asset=red barn.jpg&shop=ID", "asset=red%20barn.jpg&shop=ID"),
        ("asset=it's.png&shop=ID", "asset=it%27s.png&shop=ID"),
        ("asset=a+b&shop=ID", None),
        ("asset=a%20b&shop=ID", None),
        ("asset=a%2Bb&shop=ID", None),
        ("asset=cr\xe8me.jpg&shop=ID", "asset=cr%C3%A8me.jpg&shop=ID"),
        ("asset=cre\u0300me.jpg&shop=ID", "asset=cre%CC%80me.jpg&shop=ID"),
        ("asset=a%2Cb.jpg&shop=ID", None),
        ("asset=100%&&flag&shop=ID&", None),
        ("width=800&asset=a&shop=ID", None),
        ("shop=ID&asset=a&width=800", None),
        ("asset=half\ud83d&shop=ID", "asset=half%EF%BF%BD&shop=ID"),
        ("signature=old&asset=a&sign%61ture=older&shop=ID", "asset=a&shop=ID"),
    ],
)
def test_signs_what_a_browser_will_send(query, as_sent):
    signed = sign(f"{U}?{query}")
    assert signed == expected_signed(f"{U}?{as_sent or query}")
    assert sign(signed) == signed


def test_normalises_the_rest_of_the_url():
    signed = sign(" HTTPS://IMG.snowcone.app:443/x/../BEEB77?shop=ID\n")
    assert signed == expected_signed(f"{U}?shop=ID")


@pytest.mark.parametrize("fragment", ["#top", "#", "#a&signature=b"])
def test_a_fragment_stays_after_the_signature(fragment):
    assert sign(f"{U}?shop=ID{fragment}") == expected_signed(f"{U}?shop=ID") + fragment


@pytest.mark.parametrize(
    ("url", "code", "hint"),
    [
        (f"{U}?color.front=#fff&shop=ID", "wrong_shop", "unescaped #"),
        (f"{U}?asset=a.png&amp;shop=ID", "wrong_shop", "&amp;"),
        (f"{U}?asset=a", "wrong_shop", "no shop"),
        (f"{U}?shop=THEIRS", "wrong_shop", "another shop"),
        (f"{U}?shop=id", "wrong_shop", "another shop"),
        (f"{U}?shop=ID&shop=ID", "wrong_shop", "more than one"),
        (f"{U}?shop=ID&sh%6Fp=THEIRS", "wrong_shop", "more than one"),
        (f"{U}?shop=ID&shop", "wrong_shop", "more than one"),
        ("https://img.snowcone.app/realtime/grant?shop=ID", "path_not_allowed", "one product"),
        ("https://img.snowcone.app/realtime%2Fgrant?shop=ID", "path_not_allowed", "one product"),
        ("https://img.snowcone.app/realtime%252fgrant?shop=ID", "path_not_allowed", "one product"),
        ("https://img.snowcone.app/realtime\\grant?shop=ID", "path_not_allowed", "one product"),
        ("https://img.snowcone.app/?shop=ID", "path_not_allowed", "one product"),
        (f"{U}/?shop=ID", "path_not_allowed", "one product"),
        ("http://img.snowcone.app/A?shop=ID", "origin_not_allowed", "https://img.snowcone.app"),
        ("https://img.snowcone.app:444/A?shop=ID", "origin_not_allowed", "only"),
        ("https://img.snowcone.app.evil.example/A?shop=ID", "origin_not_allowed", "only"),
        ("https://me@img.snowcone.app/A?shop=ID", "origin_not_allowed", "user name"),
        ("/BEEB77?shop=ID", "invalid_url", "absolute"),
        ("", "invalid_url", "absolute"),
        ("javascript:alert(1)", "invalid_url", "http"),
    ],
)
def test_refuses(url, code, hint):
    error = refusal_of(url)
    assert error.code == code
    assert hint in error.message


def test_the_length_limit_is_exact_and_spares_our_own_output():
    longest = f"{U}?shop=ID&asset=".ljust(MAX_URL_LENGTH, "a")
    assert sign(sign(longest)) == expected_signed(longest)
    assert refusal_of(longest + "a").code == "too_large"
    assert refusal_of(f"{U}?shop=ID&asset=" + "\xe8" * 3000).code == "too_large"


def test_allowed_sources_cover_every_asset():
    sources = AllowedSources(["https://cdn.example/art/"])
    sign = Signer([Snowcone(shop="ID", secret=SHOP_SECRET, sources=sources)]).sign
    ours, theirs = "https%3A%2F%2Fcdn.example%2Fart%2Fa.png", "https://cdn.example/artless/a.png"
    allowed = f"{U}?asset={ours}&asset.back={ours}&shop=ID"
    assert sign(allowed) == expected_signed(allowed)
    for name in ("asset", "asset.back", "%61sset", "asset[]", "asset[back]"):
        url = f"{U}?asset={ours}&{name}={theirs}&shop=ID"
        assert refusal_of(url, sign).code == "source_not_allowed"


@settings(max_examples=1500)
@given(mockup_like_urls)
def test_whatever_is_signed_is_ours_in_browser_form_and_stable(url):
    try:
        signed = sign(url)
    except UrlError as error:
        event(error.code)
        return
    event("signed")
    parts = urlsplit(signed)
    pairs = parse_qsl(parts.query, keep_blank_values=True)
    assert ada_url.URL(signed).href == signed
    assert (parts.scheme, parts.netloc) == ("https", "img.snowcone.app")
    assert parts.path.count("/") == 1
    assert [value for name, value in pairs if name == "shop"] == ["ID"]
    assert [name for name, _ in pairs].count("signature") == 1
    sent = signed.partition("#")[0]
    assert sent == expected_signed(sent.rpartition("&signature=")[0])
    assert sign(signed) == signed


def by_the_parser(signer, url):
    try:
        return signer.sign(url), None
    except UrlError as error:
        return None, (error.code, error.message)


def check_batch_agrees(urls, **options):
    signer = Signer([Snowcone(**{"shop": "ID", "secret": SHOP_SECRET} | options)])
    signed, errors = signer.sign_batch(urls)
    reasons = {index: (error.code, error.message) for index, error in errors.items()}
    found = [(url, reasons.get(index)) for index, url in enumerate(signed)]
    assert found == [by_the_parser(signer, url) for url in urls]


@settings(max_examples=600)
@given(
    st.lists(mockup_like_urls, max_size=4),
    st.sampled_from(
        [{}, {}, {"shop": "I.D"}, {"recipe": Recipe(sorted=True)}, {"sources": AllowedSources([])}]
    ),
)
def test_the_fast_path_agrees_with_the_parser(urls, options):
    check_batch_agrees(urls, **options)


def test_the_fast_path_agrees_on_every_one_character_edit_of_a_plain_url():
    plain = f"{U}?asset=a%2Fb&shop=ID&width=800"
    assert Snowcone(shop="ID", secret=SHOP_SECRET).sign_plain([plain]) == [expected_signed(plain)]
    edits = [
        plain[:position] + character + plain[position + removed :]
        for position in range(len(plain) + 1)
        for character in ["", *map(chr, range(0x81)), "\xe9", "\u212a", "\ud800", "&shop=ID"]
        for removed in (0, 1)
    ]
    lengths = [plain.ljust(MAX_URL_LENGTH + extra, "0") for extra in (-1, 0, 1, 400)]
    check_batch_agrees([*edits, *lengths, f"{plain}&signature=old", f"{U}?asset=a&shop=ID&asset=b"])
    check_batch_agrees([plain], sources=AllowedSources([]))
