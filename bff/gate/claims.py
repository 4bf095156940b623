"""Reads a user out of someone else's JSON: a token's claims, or the shop's reply."""

import re
from collections.abc import Mapping, Set

from bff.settings.limits import setting_suffix

_AUTH0_ANONYMOUS = re.compile(r"anon@[^.]+")  # with a dot it is someone's email address


def value_at(document: object, path: str) -> object:
    """The member of that exact name, or else the one at that dotted path.

    Names hold dots too, as in `https://shop.example/app.tier`, so the longest one is tried first.
    """
    if not isinstance(document, Mapping):
        return None
    name = path
    while name and name not in document:
        name = name.rpartition(".")[0]
    if name in (path, ""):
        return document.get(path)
    return value_at(document[name], path[len(name) + 1 :])


def anonymous_mark(claims: Mapping[str, object]) -> str | None:
    """The claim by which a provider says that this visitor has not signed in.

    Anyone can get any number of such identities, and each would bring a user's budget.
    """
    methods = claims.get("amr")
    marks = {
        "is_anonymous": claims.get("is_anonymous") in (True, "true"),  # Supabase
        "isAnonymous": claims.get("isAnonymous") in (True, "true"),  # Better Auth
        "role": claims.get("role") == "anon",  # Supabase's public key
        "firebase.sign_in_provider": value_at(claims, "firebase.sign_in_provider") == "anonymous",
        "amr": isinstance(methods, list) and "unauthenticated" in methods,  # Cognito
        "sub": _AUTH0_ANONYMOUS.fullmatch(str(claims.get("sub"))),
        "dest without sub": "dest" in claims and claims.get("sub") in (None, ""),  # Shopify
        "sts": claims.get("sts") == "pending",  # Clerk, until the sign-in is finished
    }
    return next((name for name, is_marked in marks.items() if is_marked), None)


def is_id(value: object) -> bool:
    """`True` and blank text say that someone is there, but all such people would be one caller."""
    return type(value) is int or (isinstance(value, str) and bool(value.strip()))


def tier_from(value: object, named_tiers: Set[str]) -> str:
    """Text is the tier. From a list of roles or groups, it is the first that a setting names."""
    if isinstance(value, list):
        roles = (role for role in value if isinstance(role, str))
        value = next((role for role in roles if setting_suffix(role) in named_tiers), None)
    return value if isinstance(value, str) and value else "user"
