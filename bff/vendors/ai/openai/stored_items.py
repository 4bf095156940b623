"""The output items that the Responses API has stored, which a later request may name by id.

The AI SDK sends each earlier answer back that way. The API bills the item as input, and would
give it to anyone who has the shop's key, so the gateway notes whose it is and how long.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress
from itertools import islice

from bff.billing.idempotency import digest
from bff.billing.periods import DAY_SECONDS
from bff.body import invalid
from bff.caller import Caller
from bff.errors import Refusal, StoreError
from bff.store.base import Records

KEEP_DAYS = 7
MAX_ITEMS = 256  # noted from one reply, or looked up for one request


class StoredItems:
    """One caller's items, on one table."""

    def __init__(self, store: Records, table: str, caller: Caller) -> None:
        self._store = store
        self._owner = (table, caller.id)

    def keep(self, tokens_by_id: Mapping[str, int]) -> None:
        with suppress(StoreError):  # the reply is paid for, so it goes out all the same
            for id, tokens in islice(tokens_by_id.items(), MAX_ITEMS):
                self._store.remember(self._key(id), str(tokens), KEEP_DAYS * DAY_SECONDS)

    def tokens_of(self, ids: Sequence[str], *, if_unknown: int | None) -> int:
        """The most tokens that these items can be. Without `if_unknown`, others' are refused."""
        total = 0
        for index, (id, count) in enumerate(Counter(ids).items()):
            noted = self._store.recall(self._key(id)) if index < MAX_ITEMS else None
            tokens = if_unknown if noted is None else int(noted)
            if tokens is None:
                raise _not_yours() if index < MAX_ITEMS else _too_many()
            total += tokens * count
        return total

    def _key(self, id: str) -> str:
        return f"item:{digest(*self._owner, id)}"


def _not_yours() -> Refusal:
    message = (
        f"The input names a stored item that you were not given in the last {KEEP_DAYS} days. "
        'Start a new chat, or send "store": false and the earlier messages in full. The shop can '
        'allow any stored item by adding "item_reference" to this API\'s `fields`.'
    )
    return Refusal(400, "field_not_allowed", message)


def _too_many() -> Refusal:
    return invalid(f"The input may name {MAX_ITEMS} stored items at most. Start a new chat.")
