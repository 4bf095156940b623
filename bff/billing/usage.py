"""What each caller did, by UTC day."""

from collections import Counter
from collections.abc import Iterator, Mapping

from bff.billing.ledger import API_PREFIX, CALLER_PREFIX, EVERYONE
from bff.billing.periods import DAY_SECONDS, current_periods
from bff.store.base import Store, UsageKey
from bff.store.counter import BufferedCounter

COUNTERS = ("sign", "grant", "generate", "protected", "refusals", "refunded")
MAX_APIS = 100


class Usage:
    """Counts are buffered for about a second. Credits are read from the ledger, so are exact."""

    def __init__(self, store: Store, *, keep_days: int) -> None:
        self._store = store
        self._keep_seconds = keep_days * DAY_SECONDS
        self._counter = BufferedCounter(self._write, store.lifecycle)

    def count(self, caller: str, counter: str, amount: int = 1) -> None:
        self._counter.add(UsageKey(current_periods()[0].name, caller, counter), amount)

    def flush(self) -> None:
        self._counter.flush()

    def of_caller(self, day: str, caller: str) -> Counter[str]:
        counts = self._store.usage_of(day, caller, COUNTERS)
        credits = self._store.spent(day, CALLER_PREFIX + caller)
        return Counter(dict(zip(COUNTERS, counts, strict=True), credits=credits))

    def of_everyone(self, day: str) -> Iterator[tuple[str, Mapping[str, int]]]:
        """In no order. A caller may come twice: once with its counts, once with its credits."""
        yield from self._store.scan_usage(day)
        for caller, credits in self._store.scan_spending(day, CALLER_PREFIX):
            yield caller, {"credits": credits}

    def totals(self, day: str) -> Counter[str]:
        return Counter(
            dict(self._store.usage_totals(day), credits=self._store.spent(day, EVERYONE))
        )

    def by_api(self, day: str) -> dict[str, int]:
        return dict(self._store.top_spending(day, API_PREFIX, MAX_APIS))

    def top(self, day: str, counter: str, limit: int) -> list[str]:
        """Callers, highest first. The store ranks only its `MAX_LEADERS` by any but credits."""
        if counter == "credits":
            return [caller for caller, _ in self._store.top_spending(day, CALLER_PREFIX, limit)]
        return [caller for caller, _ in self._store.top_usage(day, counter, limit)]

    def _write(self, counts: dict[UsageKey, int]) -> None:
        self._store.add_usage(counts, current_periods()[0].ends + self._keep_seconds)
