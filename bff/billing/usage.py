"""What each caller did, by UTC day."""

from collections import Counter
from collections.abc import Iterator, Mapping

from bff.billing.periods import DAY_SECONDS, current_periods
from bff.store.base import API_PREFIX, CALLER_PREFIX, EVERYONE, MODEL_PREFIX, Store, UsageKey
from bff.store.counter import BufferedCounter

COUNTERS = ("sign", "grant", "generate", "protected", "refusals", "refunded", "upload", "upload_mb")
MAX_APIS = 100


class Usage:
    """Counts callers' requests, and reads them back with their credits.

    Counts are buffered for about a second. Credits are read from the ledger, so they are exact.
    """

    def __init__(self, store: Store, *, keep_days: int) -> None:
        self._store = store
        self._keep_seconds = keep_days * DAY_SECONDS
        self._counter = BufferedCounter(self._write, store.lifecycle)

    def count(self, caller: str, counter: str, amount: int = 1) -> None:
        self._counter.add(UsageKey(current_periods()[0].name, caller, counter), amount)

    def count_refusal(self, caller: str, code: str) -> None:
        day = current_periods()[0].name
        self._counter.add(UsageKey(day, caller, "refusals"))
        self._counter.add(UsageKey(_refusals_on(day), caller, code))

    def flush(self) -> None:
        self._counter.flush()

    def of_caller(self, day: str, caller: str) -> Counter[str]:
        counts = self._store.usage_of(day, caller, COUNTERS)
        credits = self._store.spent(day, CALLER_PREFIX + caller)
        return Counter(dict(zip(COUNTERS, counts, strict=True), credits=credits))

    def of_everyone(self, day: str) -> Iterator[tuple[str, Mapping[str, int]]]:
        """Every caller's usage, in no order. Its counts and its credits may come separately."""
        yield from self._store.scan_usage(day)
        for caller, credits in self._store.scan_spending(day, CALLER_PREFIX):
            yield caller, {"credits": credits}

    def totals(self, day: str) -> Counter[str]:
        return Counter(
            dict(self._store.usage_totals(day), credits=self._store.spent(day, EVERYONE))
        )

    def by_api(self, day: str) -> dict[str, int]:
        return dict(self._store.top_spending(day, API_PREFIX, MAX_APIS))

    def by_model(self, day: str) -> dict[str, int]:
        """Credits by model. Calls that name no model are left out."""
        return dict(self._store.top_spending(day, MODEL_PREFIX, MAX_APIS))

    def refusals_of(self, day: str, caller: str) -> dict[str, int]:
        """How often the caller was refused, by the refusal's code."""
        codes = sorted(self._store.usage_totals(_refusals_on(day)))
        counts = self._store.usage_of(_refusals_on(day), caller, codes) if codes else []
        return {code: count for code, count in zip(codes, counts, strict=True) if count}

    def top(self, day: str, counter: str, limit: int) -> list[str]:
        """The callers with the highest counts. Except by credits, `MAX_LEADERS` at most."""
        if counter == "credits":
            return [caller for caller, _ in self._store.top_spending(day, CALLER_PREFIX, limit)]
        return [caller for caller, _ in self._store.top_usage(day, counter, limit)]

    def _write(self, counts: dict[UsageKey, int]) -> None:
        self._store.add_usage(counts, current_periods()[0].ends + self._keep_seconds)


def _refusals_on(day: str) -> str:
    """Refusals' codes are counted under a name of their own, so that they stay out of reports."""
    return f"{day}/refusals"
