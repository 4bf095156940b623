import base64

import ada_url
import pytest
from cloudinary.utils import cloudinary_url
from hypothesis import given
from hypothesis import strategies as st

from bff import SettingsError
from tests.support.signers import cases, configured, doctor_advice, verdict

SERVER = "https://res.cloudinary.com/demo"
SECRET = "cloudinary-secret"
ART = "https://cdn.example.com/art/"
SETTINGS = {
    "CLOUDINARY_DELIVERY_URL": SERVER,
    "CLOUDINARY_API_SECRET": SECRET,
    "CLOUDINARY_ALLOWED_PATHS": "products/, new_in",
    "CLOUDINARY_ALLOWED_SOURCES": ART,
}
LISTED = "l,u,d,b,g,a,bo,if,e_sepia,e_gen_restore,t_card,fl_relative"
VENDORS_OPTIONS = {
    "sha1": {},
    "sha256": {"signature_algorithm": "sha256"},
    "sha256-long": {"long_url_signature": True},
}


def signer_with(**changes):
    return configured(**SETTINGS | changes).signer


SIGNERS = {name: signer_with(CLOUDINARY_SIGNATURE=name) for name in VENDORS_OPTIONS}
USUAL = SIGNERS["sha1"]
GENEROUS = signer_with(CLOUDINARY_ALLOWED_OPTIONS=LISTED)
EVERYTHING = signer_with(CLOUDINARY_ALLOWED_PATHS="/")


def by_vendor(source, **options):
    return cloudinary_url(source, cloud_name="demo", secure=True, api_secret=SECRET, **options)[0]


def fetched(url):
    return f"l_fetch:{base64.urlsafe_b64encode(url.encode()).decode()}"


STEPS = st.fixed_dictionaries(
    {"width": st.integers(200, 1000)},
    optional={
        "height": st.integers(500, 1000),
        "crop": st.sampled_from(["fill", "fit", "limit", "pad", "thumb", "scale", "crop"]),
        "gravity": st.sampled_from(["auto", "face", "north_east", "auto:subject", "faces:center"]),
        "quality": st.sampled_from([80, "auto", "auto:eco"]),
        "fetch_format": st.sampled_from(["auto", "webp", "avif"]),
        "x": st.integers(-50, 50),
    },
)
DELIVERIES = st.sampled_from(
    [
        ("upload", "products/"),
        ("private", "new_in/2026/"),
        ("authenticated", "products/e_x/"),
        ("fetch", ART),
    ]
)


@given(
    DELIVERIES,
    st.text(st.characters(categories=["L", "N"], include_characters=" +@&',()~_"), min_size=1),
    st.lists(STEPS, max_size=2),
    st.sampled_from(list(VENDORS_OPTIONS)),
    st.fixed_dictionaries(
        {},
        optional={
            "version": st.integers(1, 2**31),
            "format": st.just("jpg"),
            "resource_type": st.sampled_from(["image", "video"]),
        },
    ),
)
def test_agrees_with_the_cloudinary_package(delivery, name, steps, signature, options):
    kind, folder = delivery
    options |= {"type": kind, "transformation": steps} | VENDORS_OPTIONS[signature]
    signed = by_vendor(folder + name, sign_url=True, **options)
    assert SIGNERS[signature].sign(by_vendor(folder + name, **options)) == signed
    assert SIGNERS[signature].sign(signed) == signed


@pytest.mark.parametrize(
    "options",
    [
        {"width": "auto", "dpr": "auto", "crop": "scale"},
        {"width": 0.5, "aspect_ratio": "16:9", "dpr": 2.0, "flags": ["progressive", "lossy"]},
        {"overlay": {"public_id": "products/logo"}, "width": 0.2, "flags": "relative"},
        {"overlay": {"text": "50%, a/b é", "font_family": "Arial", "font_size": 20}},
        {"overlay": {"text": "Only $20, or US$ 5 (net)", "font_family": "Arial", "font_size": 20}},
        {"overlay": {"url": f"{ART}a.png"}, "effect": "sepia:50", "background": "#ffffff"},
        {"transformation": "card", "default_image": "products:none.png", "angle": -20},
        {"if": "width > 500", "width": 500, "border": {"width": 4, "color": "red"}},
    ],
)
def test_agrees_on_listed_options(options):
    signed = by_vendor("products/a.jpg", sign_url=True, **options)
    assert GENEROUS.sign(by_vendor("products/a.jpg", **options)) == signed


def test_an_id_is_escaped_as_the_package_does_and_the_rest_is_kept():
    signed = by_vendor("products/red barn (é).jpg", sign_url=True)
    url = f"{SERVER}/image/upload/s--AAAAAAAA--/v1/products%2Fred barn (é).jpg?_a=BAM#top"
    assert USUAL.sign(url) == f"{signed}?_a=BAM#top"


TRANSFORMATIONS = {
    "signed": [
        *("w_8192", "w_4096,dpr_2.0", "c_crop,w_6000/w_400,dpr_3", "ar_10:1,c_fill", "dpr_2"),
        *("e_blur:3", "e_blur", "e_blur:2000", "r_20", "r_max", "r_1:2:3:4", "b_white", "b_auto"),
        *(
            "b_rgb:FFFFFF80",
            "b_transparent",
            "a_90",
            "a_-20",
            "a_hflip",
            "e_grayscale",
            "e_sharpen",
        ),
    ],
    "option_not_allowed": [
        *("e_blur:2001", "e_blur_region:9", "e_blur_faces", "b_gen", "r_iw_mul_9", "a_iw"),
        *("e_sepia", "e_gen_remove:prompt_dog", "b_gen_fill", "l_products:a", "t_card", "xyz_1"),
        *("c_imagga_scale", "g_adv_face", "g_ocr_text", "g_auto:adv_faces", "g_auto:cat"),
        *("q_jpegmini", "fl_lossy.getinfo", "w_auto:breakpoints", "fn_remote:aGk", "if_w_gt_1"),
        *("$x_9000/w_$x", "%24x_1", "w_iw_mul_99", "w_1e9", "w_9%2Ce_upscale", "w_9,", "w_-9000"),
        *("w_9/e_upscale", "w_9,E_upscale", "q_80;e_upscale"),
    ],
    "too_large": [
        *("w_8193", "h_9000", "w_4097,dpr_2", "w_4097/dpr_2", "dpr_2/w_4097", "w_4000,dpr_auto"),
        *("w_300.0", "w_4000/w_3.0", "w_1000,ar_1:9", "h_1000,ar_9", "ar_1:99,c_pad", "dpr_99"),
        *("w_10,h_8000/w_8000", "w_5000,z_2", "w_auto:100:9000", "dpr_2/dpr_2/dpr_2"),
        "w_8000,a_45",
    ],
    "invalid_url": ["w_9000,w_9"],
}
LISTED_TRANSFORMATIONS = {
    "signed": ["b_red", "e_gen_restore", "l_private:products:a/w_9/fl_layer_apply,x_-9", "a_90"],
    "option_not_allowed": [
        *("b_gen_fill", "b_gen_fill:prompt_x", "g_adv_face", "e_gen_remove", "e_sepia_x"),
        *("t_other", "t_card.other"),
    ],
    "path_not_allowed": [
        *("l_secret", "u_authenticated:secret:a", "d_secret.png", "l_products:..:secret"),
        "l_productsx:a",
    ],
    "source_not_allowed": [fetched("https://other.example/a.png")],
    "invalid_url": [
        *("l_$x", "l_products:a%2Ce_upscale", "e_sepia:1%2Ce_upscale", "b_$x", "l_text:secret"),
        *("l_text:Arial_9:a%2Fe_upscale", "l_text:Arial_9:$(x)"),
        *("l_text:Arial_9:a%24(x)", "l_text:Arial_9:%24%28x%29", "l_text:%24style_9:a"),
    ],
    "too_large": [
        *("l_products:a,w_9000", "l_text:Arial_9000:a", "l_products:a/fl_layer_apply,x_99999"),
        *("w_8000/l_products:a/w_9/fl_layer_apply/w_2.0", "w_8000,bo_200px_solid_red"),
        *("w_8000/a_45", "w_8000/if_w_lt_1/w_9/if_end/w_2.0", "/".join(["l_products:a"] * 16)),
    ],
}


@pytest.mark.parametrize(("steps", "code"), cases(TRANSFORMATIONS))
def test_transformations(steps, code):
    assert verdict(USUAL, f"{SERVER}/image/upload/{steps}/products/a.jpg") == code


@pytest.mark.parametrize(("steps", "code"), cases(LISTED_TRANSFORMATIONS))
def test_listed_transformations(steps, code):
    assert verdict(GENEROUS, f"{SERVER}/image/upload/{steps}/products/a.jpg") == code


PATHS = {
    "path_not_allowed": [
        *("upload/secret.jpg", "upload/products-old/a.jpg", "upload/products/../secret.jpg"),
        *("upload/products/..%2Fsecret.jpg", "upload/products/%252e%252e/a", "upload/products//a"),
        *("upload/products/", "upload/", "youtube/products/a", "upload/secret/v1/products/a.jpg"),
    ],
    "source_not_allowed": ["fetch/https://other.example/a.png", f"fetch/{ART}..%2Fa", "fetch/a"],
    "invalid_url": [f"fetch/{ART}a.png?v=2"],
}


@pytest.mark.parametrize(("path", "code"), cases(PATHS))
def test_paths(path, code):
    assert verdict(USUAL, f"{SERVER}/image/{path}") == code


TYPES = {
    "signed": ["image/upload/f_auto/products/a.jpg", f"image/fetch/{ART}a.gif"],
    "path_not_allowed": [
        *("video/upload/w_3840/products/a.mp4", "video/authenticated/products/a"),
        *("raw/upload/products/a.zip", f"video/fetch/{ART}a"),
        # The type is not signed, so these signatures would also work under video/.
        *("image/upload/w_3840/products/a.mp4", "image/upload/products/a.MO%56"),
        f"image/fetch/{ART}a.webm%3Fv=2",
    ],
    "option_not_allowed": [
        *("image/upload/f_mp4/products/a", "image/upload/f_auto:video/products/a.gif"),
        "image/upload/l_video:products:a/products/a.jpg",
    ],
}


@pytest.mark.parametrize(("path", "code"), cases(TYPES))
def test_only_the_allowed_types_are_signed(path, code):
    def verdict_with(types):
        signer = signer_with(CLOUDINARY_ALLOWED_TYPES=types, CLOUDINARY_ALLOWED_OPTIONS="l")
        return verdict(signer, f"{SERVER}/{path}")

    assert verdict_with("image") == code
    assert set(map(verdict_with, [None, "all", "Image, video, raw"])) == {"signed"}


def test_the_doctor_warns_until_the_types_are_set():
    assert "CLOUDINARY_ALLOWED_TYPES=image" in doctor_advice(**SETTINGS)
    assert "CLOUDINARY" not in doctor_advice(**SETTINGS, CLOUDINARY_ALLOWED_TYPES="image")


def test_a_fetched_file_may_have_a_percent_sign_in_its_name():
    assert verdict(USUAL, f"{SERVER}/image/fetch/{ART}50%25%20off.jpg") == "signed"


@pytest.mark.parametrize("effect", ["e_upscale", "e_style_transfer", "e_preview:duration_9"])
def test_listing_effects_by_name_leaves_out_those_that_run_ai(effect):
    url = f"{SERVER}/image/upload/{effect}/products/a.jpg"
    signers = [signer_with(CLOUDINARY_ALLOWED_OPTIONS=o) for o in ("e", effect.partition(":")[0])]
    assert [verdict(signer, url) for signer in signers] == ["option_not_allowed", "signed"]


def test_another_cloud_is_refused():
    assert verdict(USUAL, f"{SERVER}2/image/upload/products/a.jpg") == "path_not_allowed"


@pytest.mark.parametrize(
    "public_id",
    [
        *("e_upscale/a", "e%5Fupscale/a", "e_upscale%2Fa", "x,e_upscale/a", "$x_1/a", "W_9000/a"),
        *("https://other.example/a", "https%3A%2Fother.example", "v2/a", "a/v2/b"),
        "s--AAAAAAAA--/a",
    ],
)
def test_an_id_that_the_unsigned_parts_could_turn_into_something_else(public_id):
    assert verdict(EVERYTHING, f"{SERVER}/image/upload/v1/{public_id}") == "path_not_allowed"


def test_the_package_confirms_that_the_version_and_both_types_are_unsigned():
    def signature(source, **options):
        return by_vendor(source, sign_url=True, **options).split("--")[1]

    assert signature("e_upscale/a") == signature("a", effect="upscale")
    assert signature("a", resource_type="image") == signature("a", resource_type="video")
    assert signature(f"{ART}a", type="private") == signature(f"{ART}a", type="fetch")


NOISE = [*"/,:.%$ é\ud800#?", "w_9", "v1", "e_x", "%2F", "%2C", "%25", "products/", "l_", "ar_0"]


@given(
    st.sampled_from(["upload/", "upload/products/", f"fetch/{ART}"]),
    st.lists(st.sampled_from(NOISE)),
)
def test_any_url_is_refused_or_signed_once_in_browser_form(start, noise):
    url = f"{SERVER}/image/{start}{''.join(noise)}"
    for signer in (GENEROUS, EVERYTHING):
        if verdict(signer, url) == "signed":
            assert ada_url.URL(signer.sign(url)).href == signer.sign(url)


def test_a_hosts_own_keys_open_nothing_and_stop_no_start():
    hosts = {"CLOUDINARY_API_SECRET": "a\nb", "CLOUDINARY_API_KEY": "1", "CLOUDINARY_URL": "x"}
    found = configured(**hosts, CLOUDINARY_DELIVERY_URL=SERVER)
    assert found.warnings == configured().warnings
    assert verdict(found.signer, f"{SERVER}/image/upload/a.jpg") == "origin_not_allowed"


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("CLOUDINARY_API_SECRET", None),
        ("CLOUDINARY_DELIVERY_URL", "https://res.cloudinary.com"),
        ("CLOUDINARY_SIGNATURE", "md5"),
        ("CLOUDINARY_ALLOWED_TYPES", "images"),
        ("CLOUDINARY_ALLOWED_PATHS", "products/*"),
        ("CLOUDINARY_ALLOWED_PATHS", "a /b/"),
        ("CLOUDINARY_ALLOWED_OPTIONS", "fn"),
        ("CLOUDINARY_ALLOWED_OPTIONS", "r e"),
    ],
)
def test_a_bad_setting_is_named(name, value):
    with pytest.raises(SettingsError, match=name):
        signer_with(**{name: value})
