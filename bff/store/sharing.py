"""Notices two shops that use the same Redis keys, and would share a cap, a pause and replies."""

import hashlib
from collections.abc import Sequence

from bff.store.base import Records, Risk

FIRST_SHOP, SECOND_SHOP = "shop:first", "shop:second"
KEEP_SECONDS = 14 * 86_400

SHARED = Risk(
    "A gateway with another shop id or SECRET_KEY has started on this Redis database in the last "
    "two weeks. Two shops there would share one cap, one pause and their stored replies.",
    "Give each shop its own BFF_STORE_PREFIX. If you only changed that id or key, ignore this.",
)


def note_shop(store: Records, names: Sequence[str]) -> None:
    """Leave this shop's mark. `names` are what it is or was known by, the current one last."""
    marks = _marks(names)
    if marks and store.claim(FIRST_SHOP, marks[-1], KEEP_SECONDS) not in (None, *marks):
        store.remember(SECOND_SHOP, marks[-1], KEEP_SECONDS)


def has_another_shop(store: Records, names: Sequence[str]) -> bool:
    ours = (None, *_marks(names))
    return bool(names) and any(store.recall(key) not in ours for key in (FIRST_SHOP, SECOND_SHOP))


def _marks(names: Sequence[str]) -> list[str]:
    # A name may be a secret key, and 16 bits of its hash cannot confirm a guess at it.
    return [hashlib.sha256(name.encode()).hexdigest()[:4] for name in names]
