"""Checks a caller's id that the operator has typed, and finds the one that was probably meant."""

from collections.abc import Iterable

from bff.billing.periods import recent_days
from bff.billing.usage import COUNTERS
from bff.caller import GUEST
from bff.store.base import CALLER_PREFIX, Store

RECENT_DAYS = 31
SEARCHED_DAYS = 2  # a search may read every caller of a day
MAX_SEARCH_RESULTS = 1000
MAX_SUGGESTIONS = 3


def is_known(store: Store, caller: str) -> bool:
    """Whether anything was counted for this caller in the last month."""
    return any(
        store.spent(day, CALLER_PREFIX + caller) or any(store.usage_of(day, caller, COUNTERS))
        for day in recent_days(RECENT_DAYS)
    )


def suggestions_for(store: Store, typed: str) -> list[str]:
    """The ids that an unknown one may stand for, such as user:42 for 42, usr:42 or User:42."""
    name = _without_prefix(typed)
    as_user, as_guest = f"user:{name}", f"{GUEST}:{name}"
    found = [caller for caller in (as_user, as_guest) if is_known(store, caller)]
    for day in recent_days(SEARCHED_DAYS):
        found += store.find_callers(day, f":{name}", MAX_SEARCH_RESULTS)
    return similar_ids(typed, found) or ([] if ":" in typed else [as_user])


def similar_ids(typed: str, callers: Iterable[str]) -> list[str]:
    """The ids that differ from the typed one only in their prefix, case or outer spaces."""
    name = _without_prefix(typed).casefold()
    similar = [
        caller
        for caller in dict.fromkeys(callers)
        if caller != typed and name in (_without_prefix(caller).casefold(), caller.casefold())
    ]
    return similar[:MAX_SUGGESTIONS]


def _without_prefix(caller: str) -> str:
    return caller.split(":", 1)[-1].strip()
