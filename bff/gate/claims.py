"""Reads a user's id and tier from a token's claims, or from the shop's session reply."""

import re
from collections.abc import Mapping, Set

from bff.settings.limits import setting_suffix

_AUTH0_ANONYMOUS = re.compile(r"anon@[^.]+")  # with a dot it is someone's email address


def value_at(document: object, path: str) -> object:
    """Return the member with exactly that name, or else the one at that dotted path.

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
    """Return the name of the claim, if any, that marks the visitor as anonymous.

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
    """Whether `value` identifies one user. `True` or blank text would make many users one."""
    return type(value) is int or (isinstance(value, str) and bool(value.strip()))


def tier_from(value: object, named_tiers: Set[str]) -> str:
    """Return the tier: the text itself, or the first role in a list that a setting names."""
    if isinstance(value, list):
        roles = (role for role in value if isinstance(role, str))
        value = next((role for role in roles if setting_suffix(role) in named_tiers), None)
    return value if isinstance(value, str) and value else "user"
