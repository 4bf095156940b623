"""The operator's blocks, pause and extra credits: the log of changes, and a worker's copy."""

import json
import math
import threading
import time
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Literal, Self

import msgspec

from bff.billing.ledger import ExtraCredits
from bff.billing.periods import DAY_SECONDS, current_periods, day_of
from bff.caller import Caller
from bff.errors import Refusal, StoreError
from bff.store.base import ADDRESS_PREFIX, CALLER_PREFIX, Store

Action = Literal["block", "unblock", "pause", "resume", "credit"]


class Change(msgspec.Struct, frozen=True, omit_defaults=True):
    """One thing that the operator did."""

    number: int  # above any before it, so the order needs no clocks to agree
    at: float  # Unix seconds
    action: Action
    account: str = ""  # as the ledger names it: "caller:user:42" or "address:203.0.113.9"
    until: float | None = None
    credits: int = 0
    reason: str = ""
    spent: int = 0  # for a credit: what the caller had spent that day

    @property
    def who(self) -> str:
        return self.account.partition(":")[2]

    def is_current(self) -> bool:
        return self.until is None or time.time() < self.until

    def encode(self) -> str:
        return json.dumps(msgspec.to_builtins(self))


def decode(texts: Mapping[str, str]) -> dict[str, Change]:
    """The changes by id, oldest first. One that only a later release can read is left out."""
    changes = {}
    for change_id, text in texts.items():
        try:
            changes[change_id] = msgspec.json.decode(text, type=Change)
        except msgspec.MsgspecError:
            continue
    return dict(sorted(changes.items(), key=lambda item: (item[1].number, item[1].at, item[0])))


@dataclass
class ControlState:
    """The blocks, pause and extra credits that a list of changes leaves in force."""

    blocks: dict[str, Change] = field(default_factory=dict)  # by account; some may have run out
    pause: Change | None = None
    credits: dict[str, dict[str, ExtraCredits]] = field(default_factory=dict)  # by account and day

    @classmethod
    def after(cls, changes: Iterable[Change]) -> Self:
        state = cls()
        for change in changes:
            match change.action:
                case "block":
                    state.blocks[change.account] = change
                case "unblock":
                    state.blocks.pop(change.account, None)
                case "pause" | "resume":
                    state.pause = change if change.action == "pause" else None
                case "credit":
                    days, day = state.credits.setdefault(change.account, {}), day_of(change.at)
                    earlier = days.get(day, ExtraCredits(0, change.spent))
                    days[day] = earlier._replace(credits=earlier.credits + change.credits)
        return state

    def current_blocks(self) -> list[Change]:
        return [block for block in self.blocks.values() if block.is_current()]

    def is_blocked(self, account: str) -> bool:
        return account in self.blocks and self.blocks[account].is_current()

    def credits_today(self, account: str) -> int:
        extra = self.credits.get(account, {}).get(current_periods()[0].name)
        return extra.credits if extra else 0

    def extra_credits(self, caller_id: str) -> Mapping[str, ExtraCredits]:
        return self.credits.get(CALLER_PREFIX + caller_id, {})


def lapsed(changes: Mapping[str, Change], keep_days: int) -> set[str]:
    """The ids of changes that are old, and no longer in force."""
    state, oldest = ControlState.after(changes.values()), time.time() - keep_days * DAY_SECONDS
    in_force = {state.pause, *state.current_blocks()}
    month = current_periods()[1].name  # a credit counts toward its month's budget
    in_force |= {c for c in changes.values() if c.credits and day_of(c.at).startswith(month)}
    ids, accounts_kept = set(), set()
    for change_id, change in changes.items():
        # An unblock outlasts its block, whatever the clocks that stamped them said.
        if change.at < oldest and change not in in_force and change.account not in accounts_kept:
            ids.add(change_id)
        else:
            accounts_kept.add(change.account)
    return ids


POLL_SECONDS = 0.5
STALE_SECONDS = 1
BUSY_SECONDS = 4  # after a request, for which the worker goes on polling at the short interval
IDLE_POLL_SECONDS = 60


class Controls:
    """A worker's copy of the controls, which a background thread keeps fresh.

    A request reads only the copy, unless that is stale because the worker was idle or frozen.
    During an outage the last copy stands. Changes are only ever added, so a worker can put back
    any that an emptied store has lost.
    """

    def __init__(self, store: Store, *, keep_days: int) -> None:
        self._store = store
        self._keep_days = keep_days
        self.after_poll: Callable[[], None] = lambda: None
        self._state = ControlState()
        self._record: dict[str, str] = {}
        self._stamp = ""
        self._task = store.lifecycle.task("controls", self._poll_in_background)
        self._reset()
        store.lifecycle.in_child(self._reset)
        store.lifecycle.on_close(self._reset)

    def _reset(self) -> None:
        self._read_at = self._read_at_by_wall_clock = self._used_at = -math.inf
        self._refreshing = threading.Lock()

    def screen(self, caller: Caller, address: str | None) -> None:
        """Refuse a blocked caller, or a guest at a blocked address."""
        self.follow()
        state = self._state
        if state.blocks and (
            state.is_blocked(CALLER_PREFIX + caller.id)
            or (address is not None and state.is_blocked(ADDRESS_PREFIX + address))
        ):
            raise Refusal(403, "blocked", "The shop has blocked you. Ask it if that is wrong.")

    def refuse_if_paused(self) -> None:
        self.follow()  # a slow upload may have come between `screen` and this
        if self._state.pause:
            raise Refusal(503, "paused", "The shop has paused this for now. Try again later.")

    def extra_credits(self, caller_id: str) -> Mapping[str, ExtraCredits]:
        return self._state.extra_credits(caller_id)

    def follow(self) -> None:
        """Refresh the copy if it is stale, and poll at the short interval for a while."""
        now, wall_clock = time.monotonic(), time.time()
        was_idle, self._used_at = now - self._used_at > BUSY_SECONDS, now
        if was_idle:
            self._task.schedule(POLL_SECONDS)
        if self._is_stale(now, wall_clock):
            with self._refreshing, suppress(StoreError):
                if self._is_stale(now, wall_clock):  # or the thread ahead has just refreshed it
                    self._read_changes()
            self._task.schedule(POLL_SECONDS)

    def refresh(self) -> None:
        """Read the store now. If it is down, the copy stays as it is."""
        with self._refreshing, suppress(StoreError):
            self._read_changes()

    def poll(self) -> None:
        """Refresh the copy, then call `after_poll`. Raises `StoreError`."""
        with self._refreshing:
            self._read_changes()
        self.after_poll()

    def _is_stale(self, now: float, wall_clock: float) -> bool:
        # The monotonic clock stands still while a machine is suspended.
        return max(now - self._read_at, wall_clock - self._read_at_by_wall_clock) > STALE_SECONDS

    def _poll_in_background(self) -> None:
        is_idle = False
        try:
            with suppress(StoreError):  # the breaker answers until the store is back
                self.poll()
                is_idle = time.monotonic() - self._used_at > BUSY_SECONDS
        finally:
            self._task.schedule(IDLE_POLL_SECONDS if is_idle else POLL_SECONDS)

    def _read_changes(self) -> None:
        began = time.monotonic(), time.time()  # the process may be frozen before this returns
        stamp = self._store.changes_stamp()
        if stamp != self._stamp:
            self._merge(self._store.changes())
            self._stamp = stamp
        # A failed read leaves the copy stale: a thawed worker's first may meet a dead connection.
        self._read_at, self._read_at_by_wall_clock = began

    def _merge(self, stored: dict[str, str]) -> None:
        record = self._record | stored
        changes = decode(record)
        self._state = ControlState.after(changes.values())
        self._record = {
            key: record[key] for key in changes.keys() - lapsed(changes, self._keep_days)
        }
        if lost := {key: text for key, text in self._record.items() if key not in stored}:
            self._store.edit_changes(lost, ())
