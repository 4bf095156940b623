"""Notices two shops that use the same Redis keys, and would share a cap, a pause and replies."""

import hashlib
from collections.abc import Sequence
from typing import NamedTuple

from bff.store.base import Records, Risk

KEEP_SECONDS = 14 * 86_400

SHARED = Risk(
    "A gateway with another shop id or SECRET_KEY has started on this Redis database in the last "
    "two weeks. Two shops there would share one cap, one pause and their stored replies.",
    "Give each shop its own BFF_STORE_PREFIX. If you only changed that id or key, ignore this.",
)


class ShopIdentity(NamedTuple):
    """What tells one shop from another. Only identities of the same kind are compared."""

    kind: str
    names: Sequence[str] = ()  # those that it has or had, the current one last

    def record(self, store: Records) -> None:
        """Leave this shop's mark, beside that of the first shop to have used the store."""
        marks, (first, second) = self._marks(), self._keys()
        if marks and store.claim(first, marks[-1], KEEP_SECONDS) not in (None, *marks):
            store.remember(second, marks[-1], KEEP_SECONDS)

    def shares(self, store: Records) -> bool:
        """Whether another shop has left its mark."""
        ours = (None, *self._marks())
        return bool(self.names) and any(store.recall(key) not in ours for key in self._keys())

    def _keys(self) -> tuple[str, str]:
        return f"shop:{self.kind}:first", f"shop:{self.kind}:second"

    def _marks(self) -> list[str]:
        # A name may be a secret key, and 16 bits of its hash cannot confirm a guess at it.
        return [hashlib.sha256(name.encode()).hexdigest()[:4] for name in self.names]
