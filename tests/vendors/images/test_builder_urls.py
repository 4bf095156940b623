"""URLs made by public front-end builders get the signatures that the servers' SDKs give them."""

import json

import pytest

from rig.machine import shared_file
from tests.support.signers import configured, verdict

STRICTEST = {
    "IMGIX_ALLOWED_OPTIONS": "none",
    "IMGIX_ALLOWED_PATHS": "products/",
    "CLOUDINARY_ALLOWED_TYPES": "image",
    "IMAGEKIT_ALLOWED_TYPES": "image",
}


@pytest.fixture(scope="module")
def data():
    found = json.loads(shared_file("data/builder-urls.json").read_text("utf-8"))
    assert len(found["urls"]) > 200
    return found


@pytest.mark.parametrize("restrictions", [{}, STRICTEST], ids=["default", "strictest"])
def test_every_url_gets_the_sdks_signature(data, restrictions):
    signer = configured(**data["settings"] | restrictions).signer
    urls, signed = ([case[key] for case in data["urls"]] for key in ("url", "signed"))
    assert signer.sign_batch(urls) == (signed, {})


def test_every_url_is_signed_with_an_expiry_too(data, clock):
    signer = configured(**data["settings"], BFF_SIGNATURE_SECONDS=3600).signer
    stamp = signer.current_expiry().at
    for case in data["urls"]:
        assert verdict(signer, case["url"]) == "signed"
        signed = signer.sign(case["url"])
        if case["url"].startswith(("https://res.cloudinary.com/", "https://thumbor.")):
            assert signed == case["signed"]
        else:
            assert signer.expiry_of(signed) <= stamp
