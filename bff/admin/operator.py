"""The operator's actions (block, pause and credit), shared by the commands and the console."""

import ipaddress
import os
import re
import time
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime

from bff.admin.amounts import Amounts
from bff.admin.callers import is_known, similar_ids, suggestions_for
from bff.admin.features import Features
from bff.admin.reports.text import counted
from bff.billing.controls import Action, Change, ControlState, decode, lapsed
from bff.billing.ledger import Headroom, Ledger
from bff.billing.periods import DAY_SECONDS, current_periods
from bff.caller import GUEST, MAX_ID_LENGTH
from bff.context import IPV6_PREFIX, parse_address
from bff.errors import GatewayError
from bff.settings.limits import QuotaSettings
from bff.settings.money import Money
from bff.store.base import ADDRESS_PREFIX, CALLER_PREFIX, Store
from bff.upload_limits import UploadLimits

MAX_REASON_LENGTH = 500
MAX_BLOCK_DAYS = 3660
NEW_STORE = "This store is new: no gateway has used it. Check BFF_STORE, and the folder."


@dataclass(frozen=True)
class Outcome:
    """What to tell the operator after an action. It may hold callers' ids, so escape it."""

    sentence: str
    warnings: Sequence[str]
    suggestions: Sequence[str] = ()  # ids that may have been meant in place of the one given


@dataclass(frozen=True)
class Status:
    """The state of a shop, as `bff status` shows it."""

    headroom: Sequence[Headroom]
    upload_mb_left: int | None  # None in a shop without uploads
    pause: Change | None
    blocks: Sequence[Change]  # those in force, oldest first
    warnings: Sequence[str]


class Operator:
    """Appends to the store's record of changes, which each worker's `Controls` polls.

    Bad input raises `GatewayError`. Valid input that looks like a mistake is applied, with a
    warning.
    """

    def __init__(
        self,
        store: Store,
        quota: QuotaSettings,
        money: Money | None = None,
        features: Features | None = None,
    ) -> None:
        self._store = store
        self._amounts = Amounts(money or Money())
        self._features = features or Features()
        self._keep_days = quota.usage_days
        self._ledger = Ledger(store, quota.budgets, keep_days=quota.usage_days)
        self._upload_limits = UploadLimits(store, quota)

    def block(self, who: str, *, seconds: float | None = None, reason: str = "") -> Outcome:
        if seconds is not None and not 0 < seconds <= MAX_BLOCK_DAYS * DAY_SECONDS:
            raise GatewayError(f"A block lasts up to {MAX_BLOCK_DAYS} days, or until it is lifted.")
        account = self._account_of(who)
        warnings, suggestions = self._check_known(account)
        if who.startswith(f"{GUEST}:") and not _address_in(who.removeprefix(f"{GUEST}:")):
            warnings.append("A guest can get a new id. Also block its address, which the log has.")
        until = None if seconds is None else time.time() + seconds
        self._add("block", account, until=until, reason=reason)
        ends = "you unblock it" if until is None else in_utc(until)
        return Outcome(f"Blocked {_described(account)} until {ends}.", warnings, suggestions)

    def unblock(self, who: str, *, reason: str = "") -> Outcome:
        account, state = self._account_of(who), self._state()
        accounts = {account, ADDRESS_PREFIX + (_address_in(who) or ""), CALLER_PREFIX + who}
        blocked = sorted(filter(state.is_blocked, accounts))
        if not blocked:
            warning = f"There is no block on {_described(account)}. `bff status` lists them."
            suggestions = similar_ids(who, (block.who for block in state.current_blocks()))
            return Outcome("Nothing has changed.", [*self._store_warnings(), warning], suggestions)
        for account in blocked:
            self._add("unblock", account, reason=reason)
        names = " and ".join(map(_described, blocked))
        return Outcome(f"Unblocked {names}.", self._store_warnings())

    def pause(self, *, reason: str = "") -> Outcome:
        warnings = self._store_warnings()
        self._add("pause", reason=reason)
        unit = "money" if self._amounts.currency else "credits"
        return Outcome(f"Paused all that costs {unit}. {self._features.pause_effect}", warnings)

    def resume(self, *, reason: str = "") -> Outcome:
        if self._state().pause is None:
            return Outcome("Spending was not paused.", self._store_warnings())
        self._add("resume", reason=reason)
        return Outcome("Resumed spending.", self._store_warnings())

    def credit(self, caller: str, amount: int | str, *, reason: str = "") -> Outcome:
        """Add credits, or money such as "0.50 USD", to the caller's own budgets for today."""
        credits = self._amounts.parse_extra_budget(amount)
        account = self._account_of(caller)
        if account.startswith(ADDRESS_PREFIX):
            raise GatewayError("Credits go to a caller, such as user:42, not to an address.")
        warnings, suggestions = self._check_known(account)
        spent = self._store.spent(current_periods()[0].name, account)
        self._add("credit", account, credits=credits, spent=spent, reason=reason)
        total, short = self._state().credits_today(account), self._amounts.short
        in_all = "" if total == credits else f", {short(total)} in all"
        is_money = self._amounts.currency is not None
        more = f"{short(credits)} more" if is_money else counted(credits, "more credit")
        sentence = f"Gave {caller} {more} for today{in_all}. The cap still applies."
        return Outcome(sentence, warnings, suggestions)

    def status(self) -> Status:
        state = self._state()
        blocks = sorted(state.current_blocks(), key=lambda block: block.number)
        headroom, warnings = self._ledger.headroom(), self._store_warnings()
        return Status(headroom, self.upload_mb_left(), state.pause, blocks, warnings)

    def upload_mb_left(self) -> int | None:
        return self._upload_limits.megabytes_left_in_cap() if self._features.has_uploads else None

    def record(self) -> list[Change]:
        """Every stored change, oldest first."""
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
        # A host's own check may use addresses as its callers' ids.
        if address and not is_known(self._store, who):
            return ADDRESS_PREFIX + address
        return CALLER_PREFIX + who

    def _store_warnings(self) -> list[str]:
        return [NEW_STORE] if self._store.is_new() else []

    def _check_known(self, account: str) -> tuple[list[str], list[str]]:
        """The warnings for an action on this account, and the ids that may have been meant."""
        warnings, who = self._store_warnings(), account.removeprefix(CALLER_PREFIX)
        if who == account or is_known(self._store, who):
            return warnings, []
        unknown = f"Nothing recent is recorded for {who}. An id is written whole, as in user:42."
        return warnings or [unknown], suggestions_for(self._store, who)


def in_utc(moment: float) -> str:
    return f"{datetime.fromtimestamp(moment, UTC):%Y-%m-%d %H:%M:%S} UTC"


def _address_in(who: str) -> str | None:
    """The address or IPv6 network that `who` names, or None. A bare number is no address."""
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


def _check_text(text: str, name: str, max_length: int) -> None:
    if len(text) > max_length:
        raise GatewayError(f"{name} may have {max_length} characters.")
    if re.search("[\ud800-\udfff]", text):
        raise GatewayError(f"{name} must be UTF-8.")
