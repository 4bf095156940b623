"""The operator's blocks, pause and extra credits: the log of changes, and a worker's copy."""

import json
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Literal, Self

import msgspec

from bff.billing.ledger import ADDRESS_PREFIX, CALLER_PREFIX
from bff.billing.periods import DAY_SECONDS
from bff.caller import Caller
from bff.errors import Refusal, StoreError
from bff.store.base import Store

Action = Literal["block", "unblock", "pause", "resume", "credit"]


class Change(msgspec.Struct, frozen=True, omit_defaults=True):
    number: int  # above any before it, so the order needs no clocks to agree
    at: float  # Unix seconds
    action: Action
    account: str = ""  # as the ledger names it: "caller:user:42" or "address:203.0.113.9"
    until: float | None = None
    credits: int = 0
    reason: str = ""

    @property
    def who(self) -> str:
        return self.account.partition(":")[2]

    def is_current(self) -> bool:
        return self.until is None or time.time() < self.until

    def encode(self) -> str:
        return json.dumps(msgspec.to_builtins(self))


def decode(texts: Mapping[str, str]) -> dict[str, Change]:
    """By id, oldest first. What a later release wrote, and this one cannot read, is left out."""
    changes = {}
    for change_id, text in texts.items():
        try:
            changes[change_id] = msgspec.json.decode(text, type=Change)
        except msgspec.MsgspecError:
            continue
    return dict(sorted(changes.items(), key=lambda item: (item[1].number, item[1].at, item[0])))


@dataclass
class ControlState:
    blocks: dict[str, Change] = field(default_factory=dict)  # by account; some may have run out
    pause: Change | None = None
    credits: Counter[tuple[int, str]] = field(default_factory=Counter)  # by day number and account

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
                    day = int(change.at // DAY_SECONDS)
                    state.credits[day, change.account] += change.credits
        return state

    def current_blocks(self) -> list[Change]:
        return [block for block in self.blocks.values() if block.is_current()]

    def is_blocked(self, account: str) -> bool:
        return account in self.blocks and self.blocks[account].is_current()

    def credits_today(self, account: str) -> int:
        return self.credits[int(time.time() // DAY_SECONDS), account]


def lapsed(changes: Mapping[str, Change], keep_days: int) -> set[str]:
    """The ids of changes that are old, and no longer in force."""
    state, oldest = ControlState.after(changes.values()), time.time() - keep_days * DAY_SECONDS
    in_force = {state.pause, *state.current_blocks()}
    ids, accounts_kept = set(), set()
    for change_id, change in changes.items():
        # An unblock outlasts its block, whatever the clocks that stamped them said.
        if change.at < oldest and change not in in_force and change.account not in accounts_kept:
            ids.add(change_id)
        else:
            accounts_kept.add(change.account)
    return ids


POLL_SECONDS = 0.75
STALE_SECONDS = 2


class Controls:
    """Requests read only the copy, so they make no trip to the store and outlast its outages.

    The record only grows, so a worker can put back whatever an emptied store has lost.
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
        self._stale_at, self._is_polling = 0.0, False
        self._refreshing = threading.Lock()

    def screen(self, caller: Caller, address: str | None) -> None:
        """Refuse a blocked caller, or a guest at a blocked address."""
        if time.monotonic() > self._stale_at:
            self.follow()
        state = self._state
        if state.blocks and (
            state.is_blocked(CALLER_PREFIX + caller.id)
            or (address is not None and state.is_blocked(ADDRESS_PREFIX + address))
        ):
            raise Refusal(403, "blocked", "The shop has blocked you. Ask it if that is wrong.")

    def refuse_if_paused(self) -> None:
        if self._state.pause:
            raise Refusal(503, "paused", "The shop has paused this for now. Try again later.")

    def credits_granted(self, caller_id: str) -> int:
        return self._state.credits_today(CALLER_PREFIX + caller_id)

    def refresh(self) -> None:
        with suppress(StoreError):  # what was last seen stays in force
            stamp = self._store.changes_stamp()
            if stamp != self._stamp:
                self._merge(self._store.changes())
                self._stamp = stamp

    def poll(self) -> None:
        with self._refreshing:
            self._refresh_in_turn()
        self.after_poll()

    def follow(self) -> None:
        """Refresh the copy if it is stale, and start polling."""
        if self._refreshing.acquire(blocking=not self._is_polling):
            try:
                if time.monotonic() > self._stale_at:
                    self._refresh_in_turn()
                self._is_polling = True
                self._task.schedule(POLL_SECONDS)
            finally:
                self._refreshing.release()

    def _poll_in_background(self) -> None:
        try:
            self.poll()
        finally:
            self._task.schedule(POLL_SECONDS)

    def _refresh_in_turn(self) -> None:
        self.refresh()
        self._stale_at = time.monotonic() + STALE_SECONDS

    def _merge(self, stored: dict[str, str]) -> None:
        record = self._record | stored
        changes = decode(record)
        self._state = ControlState.after(changes.values())
        self._record = {
            key: record[key] for key in changes.keys() - lapsed(changes, self._keep_days)
        }
        if lost := {key: text for key, text in self._record.items() if key not in stored}:
            self._store.edit_changes(lost, ())
