"""Finds the recipes that reproduce a signature made by the vendor."""

from dataclasses import replace
from itertools import product
from urllib.parse import unquote

from bff.errors import UrlError
from bff.url import parse_url
from bff.vendors.snowcone.recipe import ENCODINGS, HASHES, SECRET_PREFIX, Recipe

NO_MATCH = """No recipe gives this URL's signature. Check that:
  - SNOWCONE_SHOP_SECRET is the current secret of the shop in the URL, and was when it was signed
  - the URL is exactly as the vendor gave it: in quotes, with nothing unescaped or reordered
  - it is the mockup URL itself, not the address that it redirects to
If all that holds, the vendor uses a recipe that this release cannot produce."""

MIN_RELIABLE_LENGTH = 6  # below this, one of the recipes tried could fit by luck


def matching_recipes(signed_url: str, secret: str) -> list[Recipe]:
    """Every recipe that gives this URL's signature, plainest first."""
    url = parse_url(signed_url)
    pairs = url.query.split("&")
    signatures = [pair for pair in pairs if pair.startswith("signature=")]
    if len(signatures) != 1 or signatures == ["signature="]:
        hint = " It is HTML-escaped: replace &amp; with &." if "&amp;" in url.query else ""
        raise UrlError("invalid_url", f"The URL must have exactly one signature parameter.{hint}")
    pairs.remove(signatures[0])
    target = f"{url.path}?{'&'.join(pairs)}"
    wanted = unquote(signatures[0].removeprefix("signature="))

    # Without a prefix to drop, both choices are one recipe.
    prefix_choices = (False, True) if secret.startswith(SECRET_PREFIX) else (False,)
    matching = []
    for noprefix, noslash, is_sorted, hash_name, encoding in product(
        prefix_choices, (False, True), (False, True), HASHES, ENCODINGS
    ):
        whole = Recipe(hash_name, encoding, None, is_sorted, noslash, noprefix)
        for recipe in (whole, replace(whole, length=len(wanted))):
            if unquote(recipe.keyed(secret)(target)) == wanted:
                matching.append(recipe)
                break
    # Unpadded base64url is likelier than base64 that is cut just short of its padding.
    return sorted(matching, key=lambda recipe: recipe.length is not None)


def caveats(recipes: list[Recipe]) -> list[str]:
    """Why the first of the matching recipes may still be wrong, and how to find out."""
    best, *others = recipes
    notes = []
    if others:
        names = ", ".join(map(str, others))
        notes.append(f"This sample cannot tell that recipe apart from {names}.")
    if any(other.sorted != best.sorted for other in others):
        notes.append("Its query is already sorted. Try a URL whose parameters are out of order.")
    if any(other.encoding != best.encoding for other in others):
        notes.append("Its signature has none of + / - _. Try a URL whose signature has one.")
    if best.length and best.length < MIN_RELIABLE_LENGTH:
        notes.append("So short a signature can fit by chance. Confirm it with a second URL.")
    return notes
