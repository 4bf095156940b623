"""IMGIX_ALLOWED_OPTIONS and IMGIX_ALLOWED_PATHS."""

from urllib.parse import quote

import pytest

from bff import SettingsError
from tests.support.signers import cases, configured, doctor_advice, verdict

SERVER = "https://shop.imgix.net"
IMAGE = quote("https://cdn.example.com/art/a.png", safe="")
SETTINGS = {
    "IMGIX_URL": SERVER,
    "IMGIX_TOKEN": "imgix-token",
    "IMGIX_ALLOWED_SOURCES": "https://cdn.example.com/art/",
}


def signer_with(**changes):
    return configured(**SETTINGS | changes).signer


BILLED = {
    "bg-remove": [
        *("bg-remove=true", "bg-remove=1", "bg-remove", "background-remove=true", "bgremove=1"),
        *("BG-Remove=true", "bg%2Dremove=true", "bg_remove=1", "q=9;bg-remove=true"),
        *("bg-remove=false&bg-remove=true", "bg-remove64=dHJ1ZQ", "bg-remove[0]=true"),
        *("mark=b.png%3Fbg-remove%3Dtrue", f"blend={SERVER}/b.png?bg-remove=true"),
        *("mark64=Yi5wbmc_YmctcmVtb3ZlPTE", "background-removal-semi-transparency=true"),
    ],
    "bg-replace": ["bg-replace=a+beach", "bg-replace=false", "background-replace64=YQ"],
    "fill-gen": ["fill=gen", "fill=generative", "fill=%47en", "fill64=Z2Vu", "fill-gen-prompt=a"],
    "upscale": ["upscale=true"],
    "object-removal": ["object-removal-rect=0,0,9,9", "object-removal-prompt=a"],
    "ai-image-edit": ["ai-image-edit=packaging", "ai-image-edit-analysis=true"],
    "text2image": ["text2image=true&prompt=a", "mark=/ai%3Fprompt%3Da", "mark=%2561i"],
    "license-plate": ["lp-blur=50", "license-plate-blur=50", "lp-replace=b.png"],
    "motion": ["motion=pan+left", "motion-duration=10"],
    "video": ["fm=mp4", "fm=WEBM", "fm=hls", "fm=vtt", "fm=spritesheet", "video-codec=av1"],
    "video-thumbnail": ["video-thumbnail=auto"],
    "video-subtitles": [
        *("video-generate-subtitles=true", "video-generate=vtt"),
        "video-subtitle-translations=de",
    ],
}
UNSET, ALL, NONE = (signer_with(IMGIX_ALLOWED_OPTIONS=value) for value in (None, "all", "none"))
ONLY = {feature: signer_with(IMGIX_ALLOWED_OPTIONS=feature) for feature in BILLED}


@pytest.mark.parametrize(("query", "feature"), cases(BILLED))
def test_a_billed_parameter_needs_its_own_feature_listed(query, feature):
    url = f"{SERVER}/a.png?{query}"
    assert [verdict(s, url) for s in (UNSET, ALL, NONE)] == [*["signed"] * 2, "option_not_allowed"]
    assert [name for name, signer in ONLY.items() if verdict(signer, url) == "signed"] == [feature]
    assert f"list {feature} in IMGIX_ALLOWED_OPTIONS" in NONE.sign_batch([url])[1][0].message


@pytest.mark.parametrize(
    "query",
    [
        *("bg=red", "fill=blur&fill-color=red", "fill=gradient&fill-gradient-type=radial"),
        *("fm=webp", "fm=json", "crop=faces", "auto=format,compress", "txt=upscale", "aid=2"),
        *("bg-remove=false", "upscale=0", "bg-replace-fallback=false"),
    ],
)
def test_ordinary_parameters_need_no_listing(query):
    assert verdict(NONE, f"{SERVER}/a.png?{query}") == "signed"


@pytest.mark.parametrize("word", ["fill", "fill=gen", "Fill-Gen", "fill-generative-prompt"])
def test_a_feature_can_be_listed_by_any_of_its_parameters(word):
    signer = signer_with(IMGIX_ALLOWED_OPTIONS=f"upscale, {word}")
    assert verdict(signer, f"{SERVER}/a.png?fill=gen&upscale=true") == "signed"


PATHS = {
    "signed": [
        *("products/a.png", "products/2026/red barn+1.png", IMAGE, f"{IMAGE}?blend=red"),
        *("products/a.png?mark=/products/b.png", "products/a.png?blend=80FF0000&mask=ellipse"),
        *(f"products/a.png?mark={IMAGE}", "products/a.png?blend=white"),
    ],
    "path_not_allowed": [
        *("private/a.png", "products-old/a.png", "products/../a.png", "products%2Fa.png"),
        *("products/a.png?mark=private/a.png", "products/a.png?mask64=L2EucG5n"),
        *(f"{IMAGE}?mark={SERVER}/private/a.png", "products/a.png?mark=cafe"),
        *("ai?text2image=true&prompt=a", "products/a.png?lp-replace=private/a.png"),
        *("products/a.png?blend=12345", "products/a.png?mark=products/b.png%3Fblend%3Da.png"),
    ],
}


@pytest.mark.parametrize(("path", "code"), cases(PATHS))
def test_the_image_and_its_overlays_must_be_in_the_allowed_paths(path, code):
    assert verdict(signer_with(IMGIX_ALLOWED_PATHS="products/"), f"{SERVER}/{path}") == code
    assert verdict(signer_with(IMGIX_ALLOWED_PATHS="/"), f"{SERVER}/{path}") == "signed"
    assert verdict(UNSET, f"{SERVER}/{path}") == "signed"


@pytest.mark.parametrize(
    ("name", "value"), [("IMGIX_ALLOWED_OPTIONS", "none"), ("IMGIX_ALLOWED_PATHS", "/")]
)
def test_the_doctor_warns_while_a_restriction_is_unset(name, value):
    assert name in doctor_advice(**SETTINGS)
    assert name not in doctor_advice(**SETTINGS, **{name: value})
    assert name not in doctor_advice()


def test_the_safe_values_alone_switch_nothing_on_and_stop_no_start():
    found = configured(IMGIX_ALLOWED_OPTIONS="none", CLOUDINARY_ALLOWED_TYPES="image")
    assert found.warnings == configured().warnings
    assert verdict(found.signer, f"{SERVER}/a.png") == "origin_not_allowed"


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *(("IMGIX_ALLOWED_OPTIONS", v) for v in ("upscal", "none,upscale", "bg-remove upscale")),
        ("IMGIX_ALLOWED_PATHS", "products/*"),
    ],
)
def test_a_bad_setting_is_named(name, value):
    with pytest.raises(SettingsError, match=name):
        signer_with(**{name: value})
