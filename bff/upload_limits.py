"""The limits on uploads, in megabytes: each caller's, each address's, all guests' and the cap."""

from typing import NamedTuple

from limits import RateLimitItem

from bff.caller import Caller
from bff.errors import Refusal
from bff.ratelimit import remaining_in
from bff.settings.limits import QuotaSettings, Rates
from bff.store.base import Store
from bff.store.window import Window, WindowLimit

# The braces keep the counters in one slot of a Redis Cluster, so one script can reach them all.
KEY_PREFIX = "{upload}/"


class _Limit(NamedTuple):
    account: str
    description: str  # as a refusal names it
    rate: RateLimitItem

    @property
    def counter(self) -> WindowLimit:
        # The amount is not in the key, so changing a limit does not start its count again.
        seconds = self.rate.get_expiry()
        return WindowLimit(f"{KEY_PREFIX}{self.account}/{seconds}", self.rate.amount, seconds)


class UploadLimits:
    """Counts each upload against all of its limits or, if one has no room, against none.

    The counters are sliding windows, like the rate limits. Unlike those, they have no fallback in
    the process: every method raises `StoreError` while the store is down.
    """

    def __init__(self, store: Store, quota: QuotaSettings) -> None:
        self._store = store
        self._rates = quota.rates["upload"]
        self._all_guests = _limits(
            "guests", "The upload limit for all guests", quota.upload_all_guests
        )
        self._cap = _limits("all", "The shop's upload limit", quota.upload_cap)

    def admit(self, caller: Caller, address: str | None, megabytes: int) -> None:
        """Count an upload, or raise a 429. `address` is a guest's, and None for anyone else."""
        limits = self._limits_of(caller, address)
        refused_by = self._store.hit_all([limit.counter for limit in limits], megabytes)
        if refused_by is not None:
            raise self._refusal(limits, limits[refused_by], megabytes)

    def megabytes_left(self, caller: Caller, address: str | None) -> int:
        """What the caller's own limits still allow. The shop's totals may allow less."""
        return self._remaining(self._own_limits(caller, address))

    def megabytes_left_in_cap(self) -> int:
        return self._remaining(self._cap)

    def _own_limits(self, caller: Caller, address: str | None) -> list[_Limit]:
        limits = _limits(f"caller/{caller.id}", "Your upload limit", self._rates.of(caller.tier))
        if address is not None:
            description = "The upload limit for guests at your address"
            limits += _limits(f"address/{address}", description, self._rates.address)
        return limits

    def _limits_of(self, caller: Caller, address: str | None) -> list[_Limit]:
        all_guests = self._all_guests if caller.is_guest else []
        return [*self._own_limits(caller, address), *all_guests, *self._cap]

    def _window(self, limit: _Limit) -> Window:
        return self._store.window(limit.counter.key, limit.counter.seconds)

    def _remaining(self, limits: list[_Limit]) -> int:
        return max(0, min(remaining_in(limit.rate, self._window(limit)) for limit in limits))

    def _refusal(self, limits: list[_Limit], refused_by: _Limit, megabytes: int) -> Refusal:
        data: dict[str, object] = {}
        smallest = min(limits, key=lambda limit: limit.rate.amount)
        if megabytes > smallest.rate.amount:
            refused_by, wait = smallest, smallest.rate.get_expiry()
            data["maxCost"] = smallest.rate.amount
            advice = "Waiting will not help."
        else:
            wait = max(
                self._window(limit).wait_for(megabytes, limit.counter.limit, limit.counter.seconds)
                for limit in limits
            )
            advice = f"Try again in {_in_words(wait)}."
        message = (
            f"{refused_by.description} has no room for this file, which counts as {megabytes} MB. "
            f"{advice}"
        )
        cause = f"upload/{refused_by.account}: {refused_by.rate}, in MB"
        return Refusal(429, "rate_limited", message, data=data, retry_after=wait, cause=cause)


def _limits(account: str, description: str, rates: Rates) -> list[_Limit]:
    """One limit for each length of window. Two of one length would share a counter."""
    lowest_last = sorted(rates, key=lambda rate: -rate.amount)
    by_length = {rate.get_expiry(): rate for rate in lowest_last}
    return [_Limit(account, description, rate) for rate in by_length.values()]


def _in_words(seconds: int) -> str:
    for unit, length in (("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * length:
            return f"about {round(seconds / length)} {unit}"
    return f"{seconds} s"
