"""What an operator can do to a running shop, from a command or from the console."""

import ipaddress
import os
import re
import time
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta

from bff.billing.controls import Action, Change, ControlState, decode, lapsed
from bff.billing.ledger import Headroom, Ledger
from bff.billing.periods import DAY_SECONDS, current_periods
from bff.billing.usage import COUNTERS
from bff.caller import GUEST, MAX_ID_LENGTH
from bff.context import IPV6_PREFIX, parse_address
from bff.errors import GatewayError
from bff.settings.limits import QuotaSettings
from bff.store.base import ADDRESS_PREFIX, CALLER_PREFIX, Store

MAX_REASON_LENGTH = 500
MAX_CREDITS = 999_999_999
MAX_BLOCK_DAYS = 3660
KNOWN_FOR_DAYS = 31


@dataclass(frozen=True)
class Outcome:
    """Either part may hold a caller's id, which is someone else's text."""

    sentence: str
    warnings: Sequence[str]


@dataclass(frozen=True)
class Status:
    headroom: Sequence[Headroom]
    pause: Change | None
    blocks: Sequence[Change]  # those in force, oldest first
    warnings: Sequence[str]


class Operator:
    """Adds to the record of changes, which each worker's `Controls` follows.

    Bad input raises `GatewayError`. What is only unlikely to be meant is done, with a warning.
    """

    def __init__(self, store: Store, quota: QuotaSettings) -> None:
        self._store = store
        self._keep_days = quota.usage_days
        self._ledger = Ledger(store, quota.budgets, keep_days=quota.usage_days)

    def block(self, who: str, *, seconds: float | None = None, reason: str = "") -> Outcome:
        if seconds is not None and not 0 < seconds <= MAX_BLOCK_DAYS * DAY_SECONDS:
            raise GatewayError(f"A block lasts up to {MAX_BLOCK_DAYS} days, or until it is lifted.")
        account = self._account_of(who)
        warnings = self._doubts(account)
        if who.startswith(f"{GUEST}:") and not _address_in(who.removeprefix(f"{GUEST}:")):
            warnings.append("A guest can get a new id. Also block its address, which the log has.")
        until = None if seconds is None else time.time() + seconds
        self._add("block", account, until=until, reason=reason)
        ends = "you unblock it" if until is None else in_utc(until)
        return Outcome(f"Blocked {_described(account)} until {ends}.", warnings)

    def unblock(self, who: str, *, reason: str = "") -> Outcome:
        account, state = self._account_of(who), self._state()
        accounts = {account, ADDRESS_PREFIX + (_address_in(who) or ""), CALLER_PREFIX + who}
        blocked = sorted(filter(state.is_blocked, accounts))
        if not blocked:
            warning = f"There is no block on {_described(account)}. `bff status` lists them."
            return Outcome("Nothing has changed.", [*self._doubts(), warning])
        for account in blocked:
            self._add("unblock", account, reason=reason)
        return Outcome(f"Unblocked {' and '.join(map(_described, blocked))}.", self._doubts())

    def pause(self, *, reason: str = "") -> Outcome:
        warnings = self._doubts()
        self._add("pause", reason=reason)
        return Outcome("Paused all that costs credits. Signing and grants go on.", warnings)

    def resume(self, *, reason: str = "") -> Outcome:
        if self._state().pause is None:
            return Outcome("Spending was not paused.", self._doubts())
        self._add("resume", reason=reason)
        return Outcome("Resumed spending.", self._doubts())

    def credit(self, caller: str, credits: int, *, reason: str = "") -> Outcome:
        if type(credits) is not int or not 0 < credits <= MAX_CREDITS:
            raise GatewayError(f"Give a whole number of credits, from 1 to {MAX_CREDITS:,}.")
        account = self._account_of(caller)
        if account.startswith(ADDRESS_PREFIX):
            raise GatewayError("Credits go to a caller, such as user:42, not to an address.")
        warnings = self._doubts(account)
        spent = self._store.spent(current_periods()[0].name, account)
        self._add("credit", account, credits=credits, spent=spent, reason=reason)
        total = self._state().credits_today(account)
        in_all = "" if total == credits else f", {total:,} in all"
        more = f"{credits:,} more credit{'' if credits == 1 else 's'} for today{in_all}"
        return Outcome(f"Gave {caller} {more}. The cap still applies.", warnings)

    def status(self) -> Status:
        state = self._state()
        blocks = sorted(state.current_blocks(), key=lambda block: block.number)
        return Status(self._ledger.headroom(), state.pause, blocks, self._doubts())

    def record(self) -> list[Change]:
        """Oldest first."""
        return list(decode(self._store.changes()).values())

    def _state(self) -> ControlState:
        return ControlState.after(self.record())

    def _add(
        self,
        action: Action,
        account: str = "",
        *,
        until: float | None = None,
        credits: int = 0,
        spent: int = 0,
        reason: str,
    ) -> None:
        _check_text(reason, "A reason", MAX_REASON_LENGTH)
        changes, now = decode(self._store.changes()), time.time()
        last = max((change.number for change in changes.values()), default=0)
        number = max(last + 1, int(now * 1000))
        change = Change(number, now, action, account, until, credits, reason.strip(), spent)
        added = {os.urandom(8).hex(): change.encode()}
        self._store.edit_changes(added, lapsed(changes, self._keep_days))

    def _account_of(self, who: str) -> str:
        if not who.strip():
            raise GatewayError("Name a caller, such as user:42, or an address.")
        _check_text(who, "A caller's id", MAX_ID_LENGTH)
        address = _address_in(who)
        if address and not self._has_seen(who):  # a host's own check may name callers by address
            return ADDRESS_PREFIX + address
        return CALLER_PREFIX + who

    def _doubts(self, account: str = "") -> list[str]:
        if self._store.is_new():
            return ["This store is new: no gateway has used it. Check BFF_STORE, and the folder."]
        who = account.removeprefix(CALLER_PREFIX)
        if who != account and not self._has_seen(who):
            return [f"Nothing recent is recorded for {who}. An id is written whole, as in user:42."]
        return []

    def _has_seen(self, caller: str) -> bool:
        today = date.fromisoformat(current_periods()[0].name)
        return any(
            self._store.spent(day, CALLER_PREFIX + caller)
            or any(self._store.usage_of(day, caller, COUNTERS))
            for day in (str(today - timedelta(days=back)) for back in range(KNOWN_FOR_DAYS))
        )


def in_utc(moment: float) -> str:
    return f"{datetime.fromtimestamp(moment, UTC):%Y-%m-%d %H:%M:%S} UTC"


def _address_in(who: str) -> str | None:
    """The group that guests at this address are counted in. A bare number is a caller's id."""
    text, _, bits = who.strip().partition("/")
    try:
        ip = ipaddress.ip_address(re.sub(r"^\[(.*)\](?::\d+)?$|^([\d.]+):\d+$", r"\1\2", text))
    except ValueError:
        return None
    sizes = ["32"] if ip.version == 4 else [str(size) for size in range(IPV6_PREFIX, 129)]
    if bits and bits not in sizes:
        raise GatewayError(f"A block covers one IPv4 address or one IPv6 /{IPV6_PREFIX}, no more.")
    address = parse_address(str(ip))
    return address.group if address else None


def _described(account: str) -> str:
    who = account.partition(":")[2]
    return f"the guests at {who}" if account.startswith(ADDRESS_PREFIX) else who


def _check_text(text: str, name: str, most: int) -> None:
    if len(text) > most:
        raise GatewayError(f"{name} may have {most} characters.")
    if re.search("[\ud800-\udfff]", text):
        raise GatewayError(f"{name} must be UTF-8.")
