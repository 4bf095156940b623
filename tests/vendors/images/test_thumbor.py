import re
from pathlib import Path
from urllib.parse import quote, unquote

import ada_url
import pytest
from hypothesis import given
from hypothesis import strategies as st
from libthumbor import CryptoURL
from libthumbor.url import Url

from bff.errors import UrlError
from bff.signing.signer import Signer
from bff.signing.sources import AllowedSources
from bff.url import parse_url
from bff.vendors.images.thumbor import Thumbor, thumbor_signature

SERVER = "https://thumbor.example.com"
KEY = "thumbor-key"
SOURCES = AllowedSources(["https://cdn.example.com/art/", "http://plain.example.com"])
IMAGE = "https://cdn.example.com/art/a.png"
OTHER = "https://other.example/a.png"

sign = Signer([Thumbor(SERVER, KEY, SOURCES)]).sign


def signed(path):
    return f"{SERVER}/{thumbor_signature(path, key=KEY)}/{path}"


def refusal(url, sign=sign):
    with pytest.raises(UrlError) as caught:
        sign(url)
    return caught.value


SIZES = st.integers(1, 4000)
POINTS = st.tuples(SIZES, SIZES)
FILTERS = ["quality(80)", "no_upscale()", "round_corner(9|9,0,0,0)", f"watermark({IMAGE},-9,9p,50)"]


@given(
    st.text(st.characters(categories=["L", "N"], include_characters=" +@&',()"), min_size=1),
    st.sampled_from(["", ":/"]),
    st.sampled_from([None, "fit_in", "full_fit_in", "adaptive_fit_in", "adaptive_full_fit_in"]),
    st.fixed_dictionaries(
        {"width": SIZES},
        optional={
            "height": SIZES,
            "crop": st.tuples(POINTS, POINTS),
            "trim": st.sampled_from([True, ("top-left", 0), ("bottom-right", 15)]),
            "halign": st.sampled_from(["left", "center", "right"]),
            "valign": st.sampled_from(["top", "middle", "bottom"]),
            "filters": st.lists(st.sampled_from(FILTERS), max_size=3),
            **dict.fromkeys(["meta", "smart", "flip", "flop"], st.booleans()),
        },
    ),
)
def test_agrees_with_libthumbor(name, unescaped, fit, options):
    options["image_url"] = quote(f"https://cdn.example.com/art/{name}.png", safe=unescaped)
    if fit:
        options[fit] = True
    vendor = CryptoURL(KEY)
    unsigned = vendor.generate(unsafe=True, **options)
    assert sign(f"{SERVER}/{unsigned}") == SERVER + vendor.generate(**options)


@pytest.mark.parametrize(
    "path",
    [
        IMAGE,
        "300x200/plain.example.com/a.png",
        f"debug/origx-0/{IMAGE}%3Fv=2",
        f"filters:frame({IMAGE})/{IMAGE}",
        f"filters:watermark('{IMAGE}',%20center,repeat,0,none,20)/{IMAGE}",
        f"filters:watermark({quote(IMAGE, safe='')},0,0,0)/{IMAGE}",
        f"filters:watermark(https://cdn.example.com/art/a%252Cb(1%2529.png,0,0,0)/{IMAGE}",
        f"filters:curve([(0,0),(255,255)],[],[],[]):format(webp)/{IMAGE}",
    ],
)
def test_signs(path):
    assert sign(f"{SERVER}/unsafe/{path}") == signed(path)


def test_every_filter_that_thumbor_ships_is_known():
    filters = pytest.importorskip("thumbor.filters", reason="thumbor is not installed")
    source = "".join(path.read_text() for path in Path(filters.__file__).parent.glob("*.py"))
    names = set(re.findall(r"(?s)@filter_method\(.*?async def (\w+)", source))
    assert len(names) > 25
    for name in names - {"extract_focal"}:
        path = f"filters:{name}({IMAGE if name in ('frame', 'watermark') else ''})/{IMAGE}"
        assert sign(f"{SERVER}/unsafe/{path}") == signed(path)


def test_signs_the_bytes_that_a_browser_sends():
    url = sign(f"{SERVER}/unsafe/https://cdn.example.com/art/crème brûlée.png")
    assert url == signed("https://cdn.example.com/art/cr%C3%A8me%20br%C3%BBl%C3%A9e.png")


def test_a_query_and_a_fragment_stay_outside_the_signature():
    assert sign(f"{SERVER}/unsafe/{IMAGE}?v=2#top") == f"{signed(IMAGE)}?v=2#top"


@pytest.mark.parametrize("padding", ["=", "%3D"])
def test_an_old_signature_is_replaced(padding):
    assert sign(f"{SERVER}/{'A' * 27}{padding}/{IMAGE}") == signed(IMAGE)


@pytest.mark.parametrize("base", [f"{SERVER}/img", f"{SERVER}/img/"])
def test_a_path_prefix_is_required_and_not_signed(base):
    sign = Signer([Thumbor(base, KEY, SOURCES)]).sign
    assert sign(f"{SERVER}/img/unsafe/{IMAGE}") == signed(IMAGE).replace(SERVER, f"{SERVER}/img")
    assert refusal(f"{SERVER}/unsafe/{IMAGE}", sign).code == "path_not_allowed"
    assert refusal(f"{SERVER}/imgs/unsafe/{IMAGE}", sign).code == "path_not_allowed"


def test_another_origin_is_refused_without_a_signer_too():
    url = parse_url(f"https://other.example/unsafe/{IMAGE}")
    assert refusal(url, Thumbor(SERVER, KEY, SOURCES).sign).code == "origin_not_allowed"


@pytest.mark.parametrize("path", ["", "healthcheck", "unsafe", "unsafe/", f"300x200/{IMAGE}"])
def test_a_path_with_no_place_for_a_signature_or_no_source_is_refused(path):
    assert refusal(f"{SERVER}/{path}").code == "path_not_allowed"


@pytest.mark.parametrize(
    "path",
    [
        OTHER,
        "cdn.example.com/art/a.png",  # thumbor would fetch it without TLS
        f"other.example/{IMAGE}",
        f"smart/300x200/{IMAGE}",  # out of order, so "300x200" is the host
        f"300%78200/{IMAGE}",
        "HTTPS://cdn.example.com/art/a.png",
        "plain.example.com%40other.example/a.png",
        "https://cdn.example.com/art/..%2Fprivate.png",
        "https://cdn.example.com/art/%252e%252e/private.png",
        "https://cdn.example.com/art/%25/%252e%252e/%252e%252e/private.png",
        "https://cdn.example.com/art/%25u002e%25u002e/private.png",
        f"filters:blur(1)/other.example/a)/{IMAGE}",
        f"filters:frame({OTHER})/{IMAGE}",
        f"filters:watermark({OTHER},0,0,0)/{IMAGE}",
        f"filters:watermark(other.example,0,0,0)/{IMAGE}",
        f"filters:blur(1):watermark({OTHER},0,0,0):blur(1)/{IMAGE}",
        f"filters:blur(1%29%3A%77atermark%28{OTHER},0,0,0)/{IMAGE}",
        f"filters:watermark('{IMAGE},%2F..%2F..%2Fprivate.png',0,0,0)/{IMAGE}",
        f"filters:watermark({IMAGE}%25252F%25252e%25252e,0,0,0)/{IMAGE}",
        f"filters:frame(https://cdn.example.com/art/..)x)/{IMAGE}",
        f"filters:frame(https://cdn.example.com/art/..%C2%A0)/{IMAGE}",
        f"filters:extract_focal()/{IMAGE}/unsafe/1x1:9x9/other.example",
        f"filters:plugin(other.example)/{IMAGE}",
    ],
)
def test_a_source_that_is_outside_the_list_or_ambiguous_is_refused(path):
    assert refusal(f"{SERVER}/unsafe/{path}").code == "source_not_allowed"


@pytest.mark.parametrize(
    ("url", "key"),
    [
        ("thumbor.example.com", "hunter2"),
        ("https://me:hunter2@thumbor.example.com", "hunter2"),
        (f"{SERVER}?key=hunter2", "hunter2"),
        (SERVER, "hunter2\n"),
        (SERVER, ""),
    ],
)
def test_bad_arguments_are_reported_without_secrets(url, key):
    with pytest.raises(ValueError, match="must") as problem:
        Thumbor(url, key, SOURCES)
    assert "hunter2" not in str(problem.value)


def test_the_key_is_not_in_the_repr():
    assert KEY not in repr(Thumbor(SERVER, KEY, SOURCES))


OPTIONS = st.sampled_from(
    ["meta", "trim:9", "1x1:9x9", "fit-in", "x", "-9x", "left", "top", "smart", "filters:blur(1)"]
)
NOISE = st.lists(st.sampled_from([*"/.%?#):,'\\ é\ud800", "%2F", "%25", "filters:", OTHER]))


@given(st.lists(OPTIONS, max_size=3), NOISE | st.text())
def test_any_url_is_refused_or_signed_once_for_the_source_that_thumbor_reads(options, noise):
    try:
        url = sign("/".join([SERVER, "unsafe", *options, IMAGE]) + "".join(noise))
    except UrlError:
        return
    assert ada_url.URL(url).href == url == sign(url)
    read_by_thumbor = re.fullmatch(Url.regex(), ada_url.URL(url).pathname)
    assert unquote(read_by_thumbor["image"]).startswith("https://cdn.example.com/art/")
