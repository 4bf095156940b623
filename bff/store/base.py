"""What the gateway asks of a store. Any method may raise `StoreError`."""

import logging
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import NamedTuple, Protocol

from bff.lifecycle import Lifecycle
from bff.log import log_event
from bff.settings.store import Location
from bff.store.breaker import Breaker
from bff.store.window import Window, WindowLimit

# The ledger's accounts. The prefixes keep a caller's id apart from every other name.
EVERYONE = "all"
ALL_GUESTS = "guests"
CALLER_PREFIX = "caller:"
ADDRESS_PREFIX = "address:"
API_PREFIX = "api:"
MODEL_PREFIX = "model:"
REFUNDS_PREFIX = "refunds:"  # counts refunds, where every other account counts credits
RANKED = (CALLER_PREFIX, API_PREFIX, MODEL_PREFIX)  # the accounts that `top_spending` can list

MAX_LEADERS = 100
# How long a call's state is kept from trimming when its worker has not said that it is final.
PROTECTED_SECONDS = 86_400


class LedgerLine(NamedTuple):
    """One account's running total for one calendar period."""

    period: str  # "2026-06-14" or "2026-06"
    account: str
    ceiling: int | None  # None: count, but never refuse
    keep_until: int  # Unix seconds


class Entry(NamedTuple):
    """One write to the ledger: "this call now costs this much".

    The store keeps each call's latest step and cost, and moves the totals by the difference. It
    ignores a step that is not later than the stored one, so an entry can be repeated or be late.
    """

    call_id: str
    step: int
    credits: int
    lines: Sequence[LedgerLine]  # a rise is refused if it would pass any of their ceilings
    record: str  # the call's record, which the store does not read
    # The cost and step that the store last confirmed. If it has since lost the call, or holds an
    # earlier step, the difference is taken from this cost, which the restored totals include.
    confirmed: int = 0
    confirmed_step: int = -1
    allowance: LedgerLine | None = None  # a fall counts 1 here, and is refused at its ceiling
    is_final: bool = False  # no other entry for this call is on its way, so it may be trimmed


class Charge(NamedTuple):
    """The store's answer to an entry."""

    accepted: bool
    totals: list[int]  # of each line, before the entry


class Bounds(NamedTuple):
    """Limits on the call records and stored replies that a store keeps beside its totals."""

    call_records: int = 20_000
    record_seconds: int = 90 * 86_400
    reply_bytes: int = 64 * 2**20


class UsageKey(NamedTuple):
    day: str
    caller: str
    counter: str


class Risk(NamedTuple):
    """A way in which the store, as it is set up, could forget spend."""

    problem: str
    fix: str


class Windows(Protocol):
    """Sliding-window counters."""

    def hit(self, key: str, limit: int, seconds: int, cost: int) -> bool:
        """Add `cost` if it fits under `limit`, atomically. A refused hit adds nothing."""

    def window(self, key: str, seconds: int) -> Window:
        """The counter as it stands now."""

    def clear_window(self, key: str) -> None:
        """Forget the counter."""


class Records(Protocol):
    """Small texts that expire, such as idempotency keys.

    If a charge survives a crash or a failover, so does any text that was stored before it.
    """

    def claim(
        self, key: str, value: str, seconds: float, *, heartbeat: tuple[str, float] | None = None
    ) -> str | None:
        """Store `value` if the key is free, and return None. Else return the stored value. Atomic.

        `heartbeat` is a second key and its life in seconds, to be stored in the same trip.
        """

    def end_claim(self, key: str, owner: str, value: str | None, seconds: float) -> None:
        """If the stored value starts with `owner`, replace it, or delete it for None. Atomic."""

    def keep_reply(self, key: str, owner: str, reply: str, seconds: float) -> bool:
        """Like `end_claim`, but gives False if the stored replies have no room for this one."""

    def recall(self, key: str) -> str | None:
        """The stored value, or None if there is none or it has expired."""

    def replace(self, key: str, expected: str, value: str | None, seconds: float) -> bool:
        """If the stored value is `expected`, replace it, or delete it for None. Atomic."""

    def remember(self, key: str, value: str, seconds: float) -> None:
        """Store `value`, in place of any other."""


class Changes(Protocol):
    """The operator's changes: texts by id, which never expire."""

    def changes(self) -> dict[str, str]:
        """All of them. Read the stamp first, so that an edit in between is not missed."""

    def edit_changes(self, add: Mapping[str, str], drop: Collection[str]) -> None:
        """Drop, then add, then set a new stamp: atomically, and as durably as a charge."""

    def changes_stamp(self) -> str:
        """A short text that each edit changes, for cheap polling. Empty before the first edit."""


class Reports(Protocol):
    """Queries over many callers. Data from the first release is indexed when it is first read."""

    def scan_usage(self, day: str) -> Iterator[tuple[str, dict[str, int]]]:
        """Each caller once, with its counts, in no order. Holds only a page at a time."""

    def scan_spending(self, period: str, prefix: str = "") -> Iterator[tuple[str, int]]:
        """Each account with this prefix once, named without it, in no order."""

    def top_spending(self, period: str, prefix: str, limit: int) -> list[tuple[str, int]]:
        """The largest totals above zero, for a prefix in `RANKED`. Reads no other account."""

    def top_usage(self, day: str, counter: str, limit: int) -> list[tuple[str, int]]:
        """The callers with the largest counts, up to `MAX_LEADERS`. Reads no other caller."""

    def usage_totals(self, day: str) -> dict[str, int]:
        """Each counter's sum over all callers, which is kept as they are counted."""

    def find_callers(self, day: str, text: str, limit: int) -> list[str]:
        """Some of the day's callers whose id contains `text`, whatever its ASCII case."""


class Store(Windows, Records, Changes, Reports, Protocol):
    breaker: Breaker
    lifecycle: Lifecycle

    def hit_all(self, limits: Sequence[WindowLimit], cost: int) -> int | None:
        """Add `cost` to every counter, or to none and return the index of the first without room.

        It is atomic. For Redis Cluster, the keys must all start with the same `{tag}`.
        """

    def announce(self) -> None:
        """Mark the ledger as used and log `store_opened`, now or once the store is reached."""

    def is_new(self) -> bool:
        """Whether no gateway has started on this store, or charged it."""

    def post(self, entries: Sequence[Entry]) -> Sequence[Charge]:
        """Apply each entry in turn, to all of its lines or to none. No total goes below zero."""

    def check_ledger(self, periods: Mapping[str, int]) -> None:
        """Read the shop's totals in these periods, and restore what the store has lost.

        `periods` gives each one's expiry. `post` does the same, so this is for idle workers.
        """

    def call_records(self, id_suffix: str = "") -> Iterator[tuple[str, str]]:
        """The id and record of each call whose id ends so, in no order. A call may come twice."""

    def spent(self, period: str, account: str) -> int:
        """One account's total."""

    def spending(self, period: str) -> dict[str, int]:
        """Every account's total."""

    def add_usage(self, counts: dict[UsageKey, int], keep_until: int) -> None:
        """Add the counts, removing each from `counts` once it is stored."""

    def usage(self, day: str) -> dict[UsageKey, int]:
        """Every caller's counts for one day."""

    def usage_of(self, day: str, caller: str, counters: Sequence[str]) -> list[int]:
        """One caller's counts for one day, in the order of `counters`."""

    def agree(self, name: str, proposal: int, seconds: int) -> int:
        """The first value proposed under `name`, which stands for `seconds`."""

    def risks(self) -> list[Risk]:
        """How the store could lose what it has acknowledged."""


def announce(location: Location, breaker: Breaker, mark_opened: Callable[[], bool]) -> None:
    """Log `store_opened` as soon as the store answers. `mark_opened` says if it was new."""

    def log() -> None:
        is_new = mark_opened()
        state = "is new: nothing has been spent from it" if is_new else "has been used before"
        message = f"The ledger, in {location}, {state}."
        log_event(logging.INFO, "store_opened", store=str(location), new=is_new, message=message)

    breaker.when_up(log)
