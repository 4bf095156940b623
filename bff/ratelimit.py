"""Rate limits, through Flask-Limiter's sliding-window counter."""

import math
import threading
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from flask import Flask
from flask_limiter import Limiter
from limits import RateLimitItem
from limits.storage import SlidingWindowCounterSupport, Storage

from bff.caller import Caller
from bff.errors import Refusal, StoreError
from bff.settings.limits import Rates, Tiered
from bff.store.base import Windows
from bff.store.window import LocalWindows, Window

Limits = Sequence[tuple[RateLimitItem, str]]  # each rate, with the key that it counts under

MAX_REMEMBERED = 10_000


class RateLimitState(NamedTuple):
    """A snapshot of a caller's counters, one for each of its limits."""

    windows: Sequence[tuple[RateLimitItem, str, Window]]

    @property
    def remaining(self) -> int:
        """The highest cost that would be admitted."""
        return max(0, min(remaining_in(rate, window) for rate, _, window in self.windows))

    def refusal(self, cost: int, by: tuple[RateLimitItem, str] | None = None) -> Refusal:
        """Build the 429 for `cost`. It names the limit `by`, or else the one with least room."""
        refused, key = by or min(self.windows, key=lambda each: remaining_in(each[0], each[2]))[:2]
        cause = f"{key}: {refused}"
        most = min(rate.amount for rate, _, _ in self.windows)
        if cost > most:
            return Refusal(
                429,
                "rate_limited",
                f"This request counts as {cost}, and the whole limit is {most}. Send less at once.",
                data={"maxCost": most},
                retry_after=refused.get_expiry(),
                cause=cause,
            )
        wait = max(w.wait_for(cost, rate.amount, rate.get_expiry()) for rate, _, w in self.windows)
        message = f"The limit of {refused} is used up. Try again in {wait} s."
        return Refusal(429, "rate_limited", message, retry_after=wait, cause=cause)


def remaining_in(rate: RateLimitItem, window: Window) -> int:
    """The highest cost that `rate` would admit. It is negative if the limit has been lowered."""
    faded = math.floor(window.previous * (1 - window.elapsed / rate.get_expiry()))
    return rate.amount - faded - window.current


class RateLimiter:
    """Applies rate limits, counting in the shared store or, while that is down, in this process."""

    def __init__(self, store: Windows) -> None:
        self._shared = _Counters(store)
        self._local = _Counters(LocalWindows())
        self._refused: set[tuple[str, str]] = set()

    def admit(
        self,
        action: str,
        rates: Tiered[Rates],
        caller: Caller,
        address: str | None,
        *,
        cost: int = 1,
        shared_only: bool = False,
    ) -> None:
        """Count a request, or raise a 429. `address` is a guest's, and None for anyone else.

        A request that the address's limit refuses still counts against the guest's own. With
        `shared_only`, a store that is down raises `StoreError`, and nothing is counted locally.
        """
        try:
            self._hit(_for_caller(action, rates, caller, address), cost, shared_only)
        except Refusal:
            self._remember(action, caller)
            raise

    def has_refused(self, action: str, caller: Caller) -> bool:
        """Whether the caller was over its limit when this process last checked, from memory."""
        return (action, caller.id) in self._refused

    def state(
        self, action: str, rates: Tiered[Rates], caller: Caller, address: str | None, *, cost: int
    ) -> RateLimitState:
        """Read the caller's counters without adding to them, before work that may cost `cost`."""
        limits = _for_caller(action, rates, caller, address)
        try:
            state = self._shared.state(limits)
        except StoreError:
            state = self._local.state(limits)
        if state.remaining < cost:
            self._remember(action, caller)
        else:
            self._refused.discard((action, caller.id))
        return state

    def admit_address(self, action: str, rates: Rates, address: str) -> None:
        """Count a request from an address whose caller is not yet known, or raise a 429."""
        self._hit(_for_address(action, rates, address), 1, shared_only=False)

    def _hit(self, limits: Limits, cost: int, shared_only: bool) -> None:
        try:
            self._shared.hit(limits, cost)
        except StoreError:
            if shared_only:
                raise
            self._local.hit(limits, cost)

    def _remember(self, action: str, caller: Caller) -> None:
        if len(self._refused) >= MAX_REMEMBERED:
            self._refused.clear()
        self._refused.add((action, caller.id))


def _for_caller(action: str, rates: Tiered[Rates], caller: Caller, address: str | None) -> Limits:
    """List a caller's limits, its own first, so that one guest cannot use up its address's."""
    limits = [(rate, f"{action}/caller/{caller.id}") for rate in rates.of(caller.tier)]
    if address is not None:
        limits += _for_address(action, rates.address, address)
    return limits


def _for_address(action: str, rates: Rates, address: str) -> Limits:
    return [(rate, f"{action}/address/{address}") for rate in rates]


class _Counters:
    """Flask-Limiter's sliding-window strategy, over one set of counters."""

    def __init__(self, windows: Windows) -> None:
        self._windows = windows
        # On an app of its own, so that the host's RATELIMIT_* settings and hooks never meet it.
        self._strategy = Limiter(
            key_func=str,
            app=Flask(__name__),
            strategy="sliding-window-counter",
            storage_uri="bff-windows://",
            storage_options={"windows": windows},  # type: ignore[dict-item]
        ).limiter

    def hit(self, limits: Limits, cost: int) -> None:
        for rate, key in limits:
            if not self._strategy.hit(rate, key, cost=cost):
                raise self.state(limits).refusal(cost, by=(rate, key))

    def state(self, limits: Limits) -> RateLimitState:
        read = self._windows.window
        return RateLimitState(
            [(rate, key, read(rate.key_for(key), rate.get_expiry())) for rate, key in limits]
        )


class _WindowStorage(Storage, SlidingWindowCounterSupport):
    """Lets Flask-Limiter count in our store.

    The library has no SQLite storage, and its Redis ones would need connections, time-outs and
    outage handling apart from the ledger's.
    """

    STORAGE_SCHEME = ["bff-windows"]  # noqa: RUF012

    def __init__(self, uri: str, *, windows: Windows) -> None:
        super().__init__(uri)
        self._windows = windows

    @property
    def base_exceptions(self) -> type[Exception]:
        return StoreError

    def acquire_sliding_window_entry(
        self, key: str, limit: int, expiry: int, amount: int = 1
    ) -> bool:
        return self._windows.hit(key, limit, expiry, amount)

    def get_sliding_window(self, key: str, expiry: int) -> tuple[int, float, int, float]:
        previous, current, elapsed = self._windows.window(key, expiry)
        return previous, expiry - elapsed, current, 2 * expiry - elapsed

    def clear_sliding_window(self, key: str, expiry: int) -> None:
        self._windows.clear_window(key)

    def _unsupported(self, *args: Any, **kwargs: Any) -> Any:
        raise NotImplementedError("This storage serves only the sliding-window counter.")

    incr = get = get_expiry = check = reset = clear = _unsupported


def busy() -> Refusal:
    return Refusal(503, "busy", "Too many calls are in flight. Try again shortly.", retry_after=2)


class ConcurrencyLimit:
    """A context manager that bounds how many calls run at once. Further ones are refused."""

    def __init__(self, count: int, refusal: Callable[[], Refusal] = busy) -> None:
        self._free = threading.Semaphore(count)
        self._refusal = refusal

    def __enter__(self) -> None:
        if not self._free.acquire(blocking=False):
            raise self._refusal()

    def __exit__(self, *details: object) -> None:
        self._free.release()
