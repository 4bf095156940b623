import base64
import hmac
from itertools import product
from urllib.parse import quote

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bff.signing.signer import Signer
from bff.vendors.snowcone.calibration import matching_recipes
from bff.vendors.snowcone.recipe import HASHES, Recipe
from bff.vendors.snowcone.scheme import Snowcone
from tests.support.shop import SHOP_SECRET, U

QUERY, SORTED = "width=800&asset=a%20b&shop=ID", "asset=a%20b&shop=ID&width=800"
ENCODERS = {
    "hex": bytes.hex,
    "base64": lambda digest: base64.b64encode(digest).decode(),
    "base64url": lambda digest: base64.urlsafe_b64encode(digest).decode(),
}


def as_a_vendor_might(hash_name, encoding, length, is_sorted, noslash, noprefix):
    message = f"{'' if noslash else '/'}BEEB77?{SORTED if is_sorted else QUERY}"
    key = SHOP_SECRET[6:] if noprefix else SHOP_SECRET
    text = ENCODERS[encoding](hmac.digest(key.encode(), message.encode(), hash_name))
    text = text.rstrip("=") if length == "unpadded" else text[:length]
    return f"{U}?{QUERY}&signature={quote(text, safe='')}"


@pytest.mark.parametrize(("hash_name", "encoding"), list(product(HASHES, ENCODERS)))
def test_calibration_names_a_recipe_that_the_signer_reproduces(hash_name, encoding):
    for choices in product([None, "unpadded", 17], *[[False, True]] * 3):
        sample = as_a_vendor_might(hash_name, encoding, *choices)
        recipes = matching_recipes(sample, SHOP_SECRET)
        found = [(r.hash, r.encoding, r.sorted, r.noslash, r.noprefix) for r in recipes]
        assert (hash_name, encoding, *choices[1:]) in found
        for recipe in recipes:
            scheme = Snowcone(shop="ID", secret=SHOP_SECRET, recipe=Recipe.parse(str(recipe)))
            assert Signer([scheme]).sign(f"{U}?{QUERY}") == sample


def test_calibration_reads_base64_that_was_not_escaped():
    sample = as_a_vendor_might("sha512", "base64", None, False, False, False)
    raw = sample.replace("%2B", "+").replace("%2F", "/").replace("%3D", "=")
    assert [str(recipe) for recipe in matching_recipes(raw, SHOP_SECRET)] == ["sha512-base64"]


@given(st.sampled_from(HASHES), st.text(min_size=1, max_size=200), st.text())
def test_the_pre_keyed_hmac_is_the_standard_one(hash_name, secret, target):
    expected = hmac.new(secret.encode(), target.encode(), hash_name).hexdigest()
    assert Recipe(hash_name).keyed(secret)(target) == expected


@pytest.mark.parametrize("size", [63, 64, 65, 127, 128, 129])
@pytest.mark.parametrize("hash_name", HASHES)
def test_keys_round_the_block_size(hash_name, size):
    expected = hmac.new(b"k" * size, b"/a?b", hash_name).hexdigest()
    assert Recipe(hash_name).keyed("k" * size)("/a?b") == expected


@pytest.mark.parametrize(
    "name", ["md5-hex", "sha256", "sha256-hex-0", "sha256-hex-65", "sha1-hex-x"]
)
def test_bad_recipes(name):
    with pytest.raises(ValueError, match=r"recipe|characters"):
        Recipe.parse(name)


def test_an_unpadded_sample_that_fits_both_alphabets_is_taken_for_base64url():
    signature_of = Recipe.parse("sha256-base64url").keyed(SHOP_SECRET)
    target = next(t for n in range(99) if signature_of(t := f"/P?shop=ID&a={n}").isalnum())
    sample = f"https://img.snowcone.app{target}&signature={signature_of(target)}"
    names = [str(recipe) for recipe in matching_recipes(sample, SHOP_SECRET)]
    assert names == ["sha256-base64url", "sha256-base64-43"]
