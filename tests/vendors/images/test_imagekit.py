import hmac

import ada_url
import pytest
from hypothesis import given
from hypothesis import strategies as st
from imagekitio import ImageKit

from bff import SettingsError
from tests.support.signers import cases, configured, doctor_advice, verdict

SERVER = "https://ik.imagekit.io/demo"
KEY = "private_imagekit"
SETTINGS = {
    "IMAGEKIT_URL_ENDPOINT": SERVER,
    "IMAGEKIT_PRIVATE_KEY": KEY,
    "IMAGEKIT_ALLOWED_PATHS": "/products",
}
LISTED = "l,di,ff,fs,bg,b,rt,e,n-card,e-upscale,ik-thumbnail"

USUAL = configured(**SETTINGS).signer
GENEROUS = configured(**SETTINGS, IMAGEKIT_ALLOWED_OPTIONS=LISTED).signer
EVERYTHING = configured(**SETTINGS | {"IMAGEKIT_ALLOWED_PATHS": "/"}).signer
HELPER = ImageKit(private_key=KEY, base_url="http://127.0.0.1:1").helper


def by_vendor(src="/products/a.jpg", **options):
    return HELPER.build_url(src=src, url_endpoint=SERVER, **options)


STEPS = st.fixed_dictionaries(
    {"width": st.integers(500, 1000)},
    optional={
        "height": st.integers(500, 1000),
        "aspect_ratio": st.sampled_from(["4-3", "4:3", "16_9", 1.5]),
        "crop": st.sampled_from(["force", "at_max", "maintain_ratio"]),
        "crop_mode": st.sampled_from(["extract", "pad_resize"]),
        "focus": st.sampled_from(["auto", "face", "top_left"]),
        "quality": st.integers(1, 100),
        "format": st.sampled_from(["auto", "webp", "avif"]),
        "progressive": st.booleans(),
        "dpr": st.sampled_from([1, 1.5, 2]),
    },
)


@given(
    st.text(st.characters(categories=["L", "N"], include_characters=" +@&',()~_?#"), min_size=1),
    st.fixed_dictionaries(
        {},
        optional={
            "transformation": st.lists(STEPS, max_size=2),
            "transformation_position": st.sampled_from(["path", "query"]),
            "query_parameters": st.sampled_from([{"v": 2}, {"updatedAt": 1700000000000}]),
        },
    ),
)
def test_agrees_with_the_imagekit_package(name, options):
    signed = by_vendor(f"/products/{name}.jpg", signed=True, **options)
    assert USUAL.sign(by_vendor(f"/products/{name}.jpg", **options)) == signed
    assert USUAL.sign(signed) == signed


@pytest.mark.parametrize(
    "step",
    [
        {"width": 0.4, "dpr": "auto", "rotation": "N40", "border": "5_FF0000"},
        {"named": "card", "ai_upscale": True, "sharpen": 10, "default_image": "/products/no.png"},
        {"overlay": {"type": "image", "input": "products/logo.png", "position": {"x": "N10"}}},
        {"overlay": {"type": "image", "input": "products/é.png", "transformation": [{"width": 9}]}},
        {"overlay": {"type": "text", "text": "50%, a:b", "transformation": [{"font_size": 20}]}},
        {"overlay": {"type": "solidColor", "color": "FF0000"}},
    ],
)
def test_agrees_on_listed_options(step):
    signed = by_vendor(transformation=[step], signed=True)
    assert GENEROUS.sign(by_vendor(transformation=[step])) == signed


def test_an_expiry_is_kept_and_an_old_signature_replaced():
    signed = by_vendor(transformation=[{"width": 300}], expires_in=600)
    assert "&ik-t=" in signed
    assert USUAL.sign(signed[:-40] + "old#top") == f"{signed}#top"


QUERIES = {
    "signed": [
        *("tr=w-8192", "tr=w-300%2Ch-200", "tr=", "ik-attachment=true", "tr=h-400,ar-16-10"),
        *("tr=bl-3", "tr=r-max", "tr=r-20", "tr=r-10_20_max_0", "tr=bg-FFFFFF", "tr=bg-AAFF0010"),
        *("tr=bg-white", "tr=bg-blurred_25_N15", "tr=rt-90", "tr=rt-N40", "tr=rt-auto", "tr=fl-h"),
        *("tr=e-grayscale", "tr=e-sharpen-10"),
    ],
    "option_not_allowed": [
        *("tr=bl-101", "tr=bg-genfill-prompt-x", "tr=bg-GENFILL", "tr=r-bw_mul_9", "tr=rt-iw"),
        *("tr=e-bgremove", "tr=w-9:e-upscale", "tr=bg-genfill", "tr=fo-dog", "tr=n-card"),
        *("tr=orig-true", "tr=l-image,i-products@@a,l-end", "tr=w-iw_mul_99", "tr=w-1e9"),
        *("tr=w-9%2Ce-upscale", "tr=%65-upscale", "tr=W-9000", "tr=i-a", "ik-new=1", "tr=w-9,"),
    ],
    "too_large": [
        *("tr=w-8193", "tr=w-4097,dpr-2", "tr=w-4097:dpr-2", "tr=w-1000,ar-1-9", "tr=dpr-99"),
        *("tr=h-1000,ar-9:1", "tr=w-10,h-8000:w-8000", "tr=w-5000,z-2", "tr=w-4000,dpr-auto"),
        "tr=w-8000,rt-45",
    ],
    "invalid_url": [
        *("tr=w-9&tr=w-9000", "TR=w-9000", "%74r=w-9000", "tr[]=w-9000", "v=1;tr=w-9000"),
        *("tr=w-9000,w-9", "tr=w-9,q-9%2Ch-9", "tr=w-9%252Ce-upscale"),
        *("tr=w-100&ik-t=009999999999", "ik-t=", "ik-t=1", "ik-t=1900000000&ik-t=1900000000"),
    ],
}
LISTED_CHAINS = {
    "signed": [
        *("bg-red", "e-grayscale", "e-upscale", "l-text,i-secret,ff-Roboto,l-end"),
        *("l-image,i-products@@batik-print.png,l-end", "di-products@@Ik_a@@sputnik-1.png"),
    ],
    "option_not_allowed": [
        "bg-genfill",
        "e-bgremove",
        "e-edit-prompt-x",
        "n-card-2",
        "b-iw_mul_9_F",
    ],
    "path_not_allowed": [
        *("l-image,i-secret.png,l-end", "l-image,ie-c2VjcmV0,l-end", "di-secret.png"),
        *("l-image,i-products@@..@@a,l-end", "l-text,i-a,ff-secret.ttf,l-end"),
        *("l-text,l-image,i-secret,l-end,l-end", "l-image,l-text,i-a,l-end,i-secret,l-end"),
    ],
    "source_not_allowed": [
        "l-image,ie-aHR0cHM6Ly9hLmV4YW1wbGUvYQ%3D%3D,l-end",
        "l-image,i-products@@a.mp4@@ik-thumbnail.jpg,l-end",
        "l-image,i-IK-genimg-prompt-x@@a.png,l-end",
    ],
    "too_large": [
        *("l-image,i-ik_canvas,w-9000,l-end", "l-text,i-a,fs-9000,l-end", "w-8000,b-200_F"),
        "w-8000:rt-45",
    ],
}
PATHS = {
    "signed": ["tr:w-300/products/a.jpg", "products/a.jpg", "products/batik-1.jpg"],
    "path_not_allowed": [
        *("secret.jpg", "tr:w-9/secret.jpg", "products-old/a.jpg", "products/..%2Fsecret.jpg"),
        *("products%2Fa.jpg", "products//a.jpg", "tr:w-9", "", "../other/products/a.jpg"),
    ],
    "option_not_allowed": ["products/ik-genimg-prompt-x/a.jpg", "products/a.mp4/%69k-master.m3u8"],
    "invalid_url": [
        *("products/tr:e-upscale/a.jpg", "tr:w-9/products/tr:w-9000/a.jpg"),
        *("tr:w-9/products/a.jpg?tr=w-9", "products/TR%3Aw-9000/a.jpg"),
    ],
}


@pytest.mark.parametrize(("query", "code"), cases(QUERIES))
def test_queries(query, code):
    assert verdict(USUAL, f"{SERVER}/products/a.jpg?{query}") == code


@pytest.mark.parametrize(("chain", "code"), cases(LISTED_CHAINS))
def test_listed_transformations(chain, code):
    assert verdict(GENEROUS, f"{SERVER}/tr:{chain}/products/a.jpg") == code


@pytest.mark.parametrize(("path", "code"), cases(PATHS))
def test_paths(path, code):
    assert verdict(USUAL, f"{SERVER}/{path}") == code


@pytest.mark.parametrize("before", ["", "tr:w-9/", "proxy/", "tr:w-9/a/b/", "proxy%2F"])
@pytest.mark.parametrize(
    "address",
    [
        *("https://other.example/a", "https%3A%2F%2Fother.example", "HTTP:/other.example/a"),
        *("%20https:other.example", "ftp%3A%2F%2Fother.example"),
    ],
)
def test_allowing_every_path_opens_no_web_proxy(before, address):
    assert verdict(EVERYTHING, f"{SERVER}/{before}{address}") == "source_not_allowed"


def test_a_colon_in_a_file_name_is_no_address():
    assert verdict(EVERYTHING, f"{SERVER}/products/sale:10:30.png") == "signed"


@pytest.mark.parametrize(
    "chain", ["h-600,ar-16-10", "h-1000,ar-100-100", "w-1500,ar-0.19", "w-8000,rt-90"]
)
def test_a_size_that_would_grow_if_it_lost_digits_is_not_left_at_the_end(chain):
    url = USUAL.sign(f"{SERVER}/products/a.jpg?tr={chain}")
    unsigned = f"{SERVER}/products/a.jpg?tr={chain}&bff=end"
    signature = hmac.digest(
        KEY.encode(), f"{unsigned[len(SERVER) + 1 :]}9999999999".encode(), "sha1"
    )
    assert url == USUAL.sign(url) == f"{unsigned}&ik-s={signature.hex()}"


@pytest.mark.parametrize(
    ("path", "code"),
    cases(
        {
            "signed": ["a.jpg?tr=f-webp", "mp4", "a.mp4.jpg"],
            "path_not_allowed": [
                "a.mp4?tr=w-3840",
                "a.MOV",
                "a.mp41",
                "a.mp%34",
                "a.mp4/ik-thumbnail.jpg",
            ],
            "option_not_allowed": ["a.gif?tr=f-mp4", "a.gif?tr=f-mp41", "a.gif?tr=w-9:f-webm"],
        }
    ),
)
def test_video_is_refused_unless_its_type_is_allowed(path, code):
    def verdict_with(types):
        settings = {"IMAGEKIT_ALLOWED_OPTIONS": "ik-thumbnail.jpg", "IMAGEKIT_ALLOWED_TYPES": types}
        return verdict(configured(**SETTINGS, **settings).signer, f"{SERVER}/products/{path}")

    assert list(map(verdict_with, ["image", "image,video", None])) == [code, "signed", "signed"]


def test_the_doctor_warns_until_the_types_are_set():
    assert "IMAGEKIT_ALLOWED_TYPES=image" in doctor_advice(**SETTINGS)
    assert "IMAGEKIT" not in doctor_advice(**SETTINGS, IMAGEKIT_ALLOWED_TYPES="image")


NOISE = [*"/,:.%&=?# é\ud800", "w-9", "ar-1", "l-end", "l-image", "ie-", "%2C", "tr=", "ik-t="]


@given(st.sampled_from(["tr:", "products/", "products/a?tr="]), st.lists(st.sampled_from(NOISE)))
def test_any_url_is_refused_or_signed_once_in_browser_form(start, noise):
    url = f"{SERVER}/{start}{''.join(noise)}"
    for signer in (GENEROUS, EVERYTHING):
        if verdict(signer, url) == "signed":
            assert ada_url.URL(signer.sign(url)).href == signer.sign(url)


def test_a_hosts_own_keys_open_nothing_and_stop_no_start():
    hosts = {"IMAGEKIT_PRIVATE_KEY": KEY, "IMAGEKIT_PUBLIC_KEY": "a", "IMAGEKIT_URL_ENDPOINT": "x"}
    found = configured(**hosts)
    assert found.warnings == configured().warnings
    assert verdict(found.signer, f"{SERVER}/products/a.jpg") == "origin_not_allowed"


@pytest.mark.parametrize(
    ("name", "value"),
    [("IMAGEKIT_PRIVATE_KEY", None), ("IMAGEKIT_URL_ENDPOINT", "https://ik.imagekit.io")],
)
def test_a_bad_setting_is_named(name, value):
    with pytest.raises(SettingsError, match=name):
        configured(**SETTINGS | {name: value})
