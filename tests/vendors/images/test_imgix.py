import base64
from urllib.parse import quote

import ada_url
import pytest
from hypothesis import given
from hypothesis import strategies as st
from imgix import UrlBuilder

from bff.errors import UrlError
from bff.signing.signer import Signer
from bff.signing.sources import AllowedSources
from bff.vendors.images.imgix import Imgix, imgix_signature

HOST = "shop.imgix.net"
SERVER = f"https://{HOST}"
TOKEN = "imgix-token"
SOURCES = AllowedSources(["https://cdn.example.com/art/", "https://assets.imgix.net/~text"])
IMAGE = "https://cdn.example.com/art/a.png"
OTHER = "https://other.example/a.png"

sign = Signer([Imgix(SERVER, TOKEN, SOURCES)]).sign
vendor_signed = UrlBuilder(HOST, sign_key=TOKEN, include_library_param=False).create_url
vendor_unsigned = UrlBuilder(HOST, include_library_param=False).create_url


def escaped(text):
    return quote(text, safe="")


def b64(text):
    return base64.urlsafe_b64encode(text.encode()).decode().rstrip("=")


def refusal(path, sign=sign):
    with pytest.raises(UrlError) as caught:
        sign(f"{SERVER}/{path}")
    return caught.value


NAMES = st.text(st.characters(categories=["L", "N"], include_characters=" +@&=',()!"), min_size=1)


@given(
    st.sampled_from(["products/", "https://cdn.example.com/art/"]),
    NAMES,
    st.fixed_dictionaries(
        {},
        optional={
            "w": st.integers(1, 4000),
            "ar": st.just("16:9"),
            "auto": st.just("format,compress"),
            "txt": st.text(),
            "txt64": st.text(),
            "mark": st.just(IMAGE),
            "blend64": st.just(f"{IMAGE}?w=10"),
        },
    ),
)
def test_agrees_with_the_imgix_package(folder, name, parameters):
    path = f"{folder}{name}.png"
    assert sign(vendor_unsigned(path, parameters)) == vendor_signed(path, parameters)


@pytest.mark.parametrize(
    "path",
    ["a+b.png", "red barn (1).png", "crème/it's 10:30.png", "50% off.png", f"{IMAGE}+1", IMAGE],
)
def test_an_unescaped_path_is_written_as_the_imgix_package_writes_it(path):
    assert sign(f"{SERVER}/{path}") == vendor_signed(path)


@pytest.mark.parametrize("ending", ["", "?", "?s=old", "?s=old&s=older", "?%73=old", "?s"])
def test_with_no_parameters_the_signature_follows_a_question_mark(ending):
    assert sign(f"{SERVER}/a.png{ending}") == vendor_signed("a.png")


def test_parameters_keep_their_order_and_spelling_and_a_fragment_comes_last():
    query = "w=9&txt=a+b%2c&sat=1"
    signature = imgix_signature("/a.png", query, token=TOKEN)
    url = sign(f"{SERVER}/a.png?w=9&s=old&txt=a+b%2c&sat=1#top")
    assert url == f"{SERVER}/a.png?{query}&s={signature}#top"


@pytest.mark.parametrize(
    ("path", "parameters"),
    [
        ("a.png", {"mark": "logo.png", "blend": "/textures/paper.png?w=9", "mask": "ellipse"}),
        ("a.png", {"mark": f"{SERVER}/logo.png?blend=paper.png"}),
        ("a.png", {"mark64": "https://assets.imgix.net/~text?txt=Sale&w=200"}),
        ("a.png", {"txt": OTHER, "txt64": OTHER}),
        (IMAGE, {"blend": "#80FF0000", "mask": "corners", "mark": f"{SERVER}/logo.png"}),
        *((IMAGE, {"blend": color}) for color in ("red", "RebeccaPurple", "transparent")),
        (IMAGE, {"blend64": "red"}),
        (f"{IMAGE}/50% off.png", {"mark": f"{IMAGE}/100%.png"}),
        ("a.png", {"mark": "50% off.png"}),
        (f"{IMAGE}?v=2&m=1700000000", {}),
    ],
)
def test_signs(path, parameters):
    assert sign(vendor_unsigned(path, parameters)) == vendor_signed(path, parameters)


def test_with_no_allowed_sources_only_the_own_storage_is_signed():
    sign = Signer([Imgix(SERVER, TOKEN, AllowedSources([]))]).sign
    assert sign(f"{SERVER}/a.png?mark=b.png") == vendor_signed("a.png", {"mark": "b.png"})
    assert refusal(escaped(IMAGE), sign).code == "source_not_allowed"


@pytest.mark.parametrize(
    "name", ["mark", "m", "blend", "b", "mask", "video-mark", "video-subtitle-src", "not-known-yet"]
)
def test_parameters_that_name_a_source_are_checked_in_both_forms(name):
    assert refusal(f"a.png?{name}={escaped(OTHER)}").code == "source_not_allowed"
    assert refusal(f"a.png?{name}64={b64(OTHER)}").code == "source_not_allowed"
    assert refusal(f"a.png?{name}64[1]={b64(OTHER)}").code == "source_not_allowed"


@pytest.mark.parametrize(
    "path",
    [
        OTHER,
        escaped(OTHER),
        escaped(OTHER.upper()),
        escaped(escaped(OTHER)),
        escaped(f" {OTHER}"),
        f"+{escaped(OTHER)}",
        "%68ttps%3a%2f%2fother.example",
        "/other.example/a.png",
        "..%2Fprivate.png",
        escaped("https://cdn.example.com/art/../private.png"),
        escaped("https://cdn.example.com/art/..") + "+",
        escaped(f"{IMAGE}?mark={escaped(OTHER)}"),
        f"{escaped(IMAGE)}?mark=/private.png",
        f"{escaped(IMAGE)}?MASK=private",
        f"{escaped(IMAGE)}?blend=private",
        f"{escaped(IMAGE)}?mark=red",
        f"a.png?mark={IMAGE}&mark={OTHER}",
        f"a.png?w=1;mark={OTHER}",
        f"a.png?txt=1;mark={OTHER}",
        f"a.png?%6Dark={OTHER}",
        f"a.png?mark=+{OTHER}",
        f"a.png?mark={escaped(escaped(OTHER))}",
        f"a.png?mark={SERVER}/{escaped(escaped(OTHER))}",
        f"a.png?mark={SERVER}.other.example/a.png",
        "a.png?mark=//other.example/a.png",
        "a.png?mark=%5C%5Cother.example/a.png",
        "a.png?mark=ht%09tps://other.example/a.png",
        "a.png?mark=../private.png",
        f"a.png?mark={escaped(f'logo.png?blend={OTHER}')}",
        f"a.png?mark64={b64(f'{IMAGE}?blend64={b64(OTHER)}')}",
        f"a.png?mark64=%0A{b64(OTHER)}",
        "a.png?mark-base=https://cdn.example.com/art/&mark=/private.png",
        "a.png?mb=https:&mark=other.example",
    ],
)
def test_a_source_that_is_outside_the_list_or_ambiguous_is_refused(path):
    assert refusal(path).code == "source_not_allowed"


def test_nesting_is_bounded():
    assert "deep" in refusal("a.png?mark=" * 700 + "a.png").message


def test_a_url_with_no_path_is_refused():
    assert refusal("?w=9").code == "path_not_allowed"


@pytest.mark.parametrize(
    ("url", "token"),
    [(HOST, TOKEN), (f"{SERVER}/img", TOKEN), (SERVER, ""), (SERVER, f"{TOKEN}\n")],
)
def test_bad_arguments_are_reported_without_secrets(url, token):
    with pytest.raises(ValueError, match=r"must|no path") as problem:
        Imgix(url, token, SOURCES)
    assert TOKEN not in str(problem.value)


def test_the_token_is_not_in_the_repr():
    assert TOKEN not in repr(Imgix(SERVER, TOKEN, SOURCES))


@given(
    st.sampled_from(["a", IMAGE, escaped(IMAGE), ""]),
    st.lists(st.sampled_from([*"/.:%?#&;=+^'a é\ud800", "%2F", "?s=", "&s=", "?mark=", "&m64="]))
    | st.text(),
)
def test_any_url_is_refused_or_signed_once_in_browser_form(path, noise):
    try:
        url = sign(f"{SERVER}/{path}" + "".join(noise))
    except UrlError:
        return
    assert ada_url.URL(url).href == url == sign(url)


def test_parameters_are_bounded_across_nested_sources():
    def parameters(count, separator):
        return separator.join(f"w{number}w=1" for number in range(count))

    assert sign(f"{SERVER}/a.png?{parameters(200, '&')}")
    assert refusal(f"a.png?{parameters(201, '&')}").code == "too_large"
    assert refusal(f"a.png?m=x?m=x?{parameters(80, ';')}").code == "too_large"
