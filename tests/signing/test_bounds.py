"""No scheme signs a URL that asks for unbounded work."""

import json
import re
from urllib.parse import quote, unquote

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bench.parts import costly
from bench.parts.costly import ART, CLOUDINARY, IMAGEKIT, IMGIX, IMGPROXY, SNOWCONE, THUMBOR
from bff import AllowedSources, UrlError
from bff.signing.escapes import escape, unescape
from tests.support.signers import configured, verdict

SIGNER = configured(**costly.SETTINGS).signer
SMALL = configured(**costly.SETTINGS, BFF_MAX_IMAGE_SIDE=1000).signer
A = f"{ART}a.png"
SHAPES = {
    "snowcone": f"{SNOWCONE}&{{}}",
    "thumbor": f"{THUMBOR}{{}}/{A}",
    "imgproxy": f"{IMGPROXY}{{}}/plain/{A}",
    "imgix": f"{IMGIX}a.png?{{}}",
    "cloudinary": f"{CLOUDINARY}upload/{{}}/art/a.png",
    "imagekit": f"{IMAGEKIT}art/a.png?tr={{}}",
}


def times(count, text, separator):
    return separator.join([text] * count)


@pytest.mark.parametrize(
    ("scheme", "within", "past"),
    [
        ("snowcone", "width=8192", "width=8193"),
        ("snowcone", "width=5461&aspect=2%3A3", "width=5462&aspect=2%3A3"),
        ("snowcone", "width=9&width=9", "%77idth=9000&width=9"),
        ("snowcone", "width=", "width=1e9"),
        ("snowcone", times(199, "a=1", "&"), times(200, "a=1", "&")),
        ("snowcone", times(16, f"asset={A}", "&"), times(17, f"asset={A}", "&")),
        ("thumbor", "8192x8192", "60000x60000"),
        ("thumbor", "fit-in/origx-8192", "fit-in/origx-8193"),
        ("thumbor", "x9", "x" + "9" * 5000),
        (
            "thumbor",
            f"filters:watermark({A},0,0,0,100,100)",
            f"filters:watermark({A},0,0,0,10000,10000)",
        ),
        (
            "thumbor",
            f"4096x9/filters:watermark({A},0,0,0,none,200)",
            f"4097x9/filters:watermark({A},0,0,0,none,200)",
        ),
        (
            "thumbor",
            f"9x9/filters:watermark({A},0,0,0,200)",
            f"9x0/filters:watermark({A},0,0,0,%20200)",
        ),
        ("thumbor", "filters:sharpen(2,150,true)", "filters:sharpen(2,99999,true)"),
        (
            "thumbor",
            "filters:convolution(1;2;1,3,true)",
            f"filters:convolution({times(201, '1', ';')},3,true)",
        ),
        (
            "thumbor",
            "filters:" + times(200, "blur(1)", ":"),
            "filters:" + times(201, "blur(1)", "%3A"),
        ),
        (
            "thumbor",
            "filters:" + times(15, f"frame({A})", ":"),
            "filters:" + times(16, f"frame({A})", ":"),
        ),
        ("imgproxy", "rs:fill:8192:8192", "rs:fill:9:8193"),
        ("imgproxy", "s:4096:9/dpr:2", "dpr:2/size:4097:9"),
        ("imgproxy", "w:2048/z:2/dpr:2", "w:2049/z:1:2/dpr:2"),
        ("imgproxy", "w:8000/pd:96", "w:8000/pd:0:97"),
        ("imgproxy", "mw:8192", "min-height:8193"),
        ("imgproxy", "dpr:5", "dpr:6/el:1"),
        ("imgproxy", "w:5000/-/w:9/z:2", "w:5000/-/z:2"),
        ("imgproxy", "w:9/dpr:2.5", "w:9/dpr:Inf"),
        ("imgproxy", "w:800/wm:1:ce:0:0:0.5", "w:800/wm:1:ce:0:0:99"),
        ("imgproxy", "wms:800:0", "wms:0:9000"),
        ("imgproxy", "pix:50", "pixelate:99999"),
        ("imgproxy", "wmsh:150", "watermark_shadow:9999"),
        ("imgproxy", "vtt:1:8:8:1024:9", "vtt:1:9:8:1024:9"),
        ("imgproxy", "vtt:1:9:8:9:1024", "video_thumbnail_tile:1:9:9:9:1024"),
        ("imgproxy", "vta:1:100:10:800:600", "vta:1:100:10:800:9000"),
        ("imgproxy", "bl:150", "bl:9999"),
        ("imgproxy", times(200, "q:1", "/"), times(201, "q:1", "/")),
        ("imgix", "w=4096&dpr=2", "w=4097&dpr=2"),
        ("imgix", "w=0.5&h=auto", "HEIGHT=9000&h=9"),
        ("imgix", costly.numbered("w=9{}&", 32), costly.numbered("w=9{}&", 33)),
        ("imgix", "w64=OTAw", "w64=OTAwMA"),
        ("imgix", "w=1000&ar=1:8", "w=1000&ar=1:9"),
        ("imgix", "w=8000&pad=96", "w=8000&border=97,FFF"),
        ("imgix", "mark-w=900", "mark-w=9000"),
        ("imgix", "mark=b.png%3Fw%3D900", "mark=b.png%3Fw%3D9000"),
        ("imgix", "txt=" + "%E2%82%AC" * 900, "m=a?m=a?txt=" + "%" * 4000),
        ("cloudinary", times(200, "q_9", "/"), times(201, "q_9", "/")),
        ("imagekit", times(200, "q-9", ":"), times(201, "q-9", ":")),
    ],
    ids=lambda text: text[:30],
)
def test_a_url_is_signed_up_to_each_bound_and_refused_past_it(scheme, within, past):
    within, past = map(SHAPES[scheme].format, (within, past))
    assert (verdict(SIGNER, within), verdict(SIGNER, past)) == ("signed", "too_large")


@pytest.mark.parametrize(
    ("scheme", "width"),
    list(zip(SHAPES, ["width={}", "{}x0", "w:{}", "w={}", "w_{}", "w-{}"], strict=True)),
)
def test_the_side_is_a_setting(scheme, width):
    urls = [SHAPES[scheme].format(width.format(pixels)) for pixels in (1000, 1001)]
    assert [verdict(SMALL, url) for url in urls] == ["signed", "too_large"]


@pytest.mark.parametrize("side", [16, 1000, 1500, 8192])
def test_the_fast_path_keeps_the_bounds(side):
    signer = configured(BFF_MAX_IMAGE_SIDE=side).signer
    urls = [
        *(
            f"{SNOWCONE}&width={width}{aspect}"
            for width in (9, 10, 11, 99, 599, 667, 999, 1001, 4999, 5462, 8193, 10**5)
            for aspect in ("", "&aspect=2:3", "&aspect=1:9", "&aspect=2:30")
        ),
        *(SNOWCONE + "&a=1" * count for count in (99, 199, 200)),
        *(SNOWCONE.replace("?", "?" + "a=1&" * count) + "&a=1" * count for count in (99, 100)),
    ]
    signed, _ = signer.sign_batch(urls)
    assert list(map(bool, signed)) == [verdict(signer, url) == "signed" for url in urls]


@pytest.mark.parametrize("start", [SNOWCONE, f"{IMGIX}a?", f"{THUMBOR}{A}?", f"{IMAGEKIT}art/a?"])
def test_thousands_of_empty_parameters_are_refused(start):
    assert verdict(SIGNER, start + "%&" * 4000) == "too_large"


def test_a_file_name_may_have_only_a_few_percent_signs():
    verdicts = [verdict(SIGNER, f"{THUMBOR}{ART}{'%25' * count}.png") for count in (16, 17)]
    assert verdicts == ["signed", "source_not_allowed"]


@pytest.mark.parametrize("scheme", costly.STARTS)
def test_the_benchmarks_batches_get_through_the_checks_that_they_time(scheme):
    for name, start in costly.STARTS[scheme].items():
        url = json.loads(costly.batch_of(start, "a"))["urls"][0]
        assert verdict(SIGNER, url) == "signed" or name in ("one option", "nested paths"), name


@pytest.mark.parametrize("character", "%?#")
def test_a_stored_files_forbidden_character_is_named(character):
    with pytest.raises(UrlError, match=f'no "{re.escape(character)}"'):
        AllowedSources(["s3://b/"]).require(f"s3://b/50{character} off.jpg")
    with pytest.raises(ValueError, match='no "%"'):
        AllowedSources(["s3://b/50% off.jpg"])


PIECES = ["%4", *"%=_ \r\n\t\\aF3é€", "%3D", "%c3", "%A9", "%25", "%ff", "=\n", "%0A"]


@given(st.lists(st.sampled_from(PIECES)).map("".join) | st.text())
def test_escapes_agree_with_the_standard_library(text):
    assert unescape(text) == unquote(text)
    assert escape(text, re.compile(r"[^A-Za-z0-9_.~%-]")) == quote(text, safe="%")
