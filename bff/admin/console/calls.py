"""The console's call records: the calls and refusals under a caller's row, and a request's call."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache

from bff.billing.calls import CallRecord, CallRecords
from bff.billing.periods import DAY_SECONDS, period_named
from bff.billing.usage import Usage
from bff.context import REQUEST_ID

REMEMBERED_SEARCHES = 32
MAX_CALLERS_OF_A_REQUEST = 5

# Only a caller who has passed the gate has its refusals counted, so the gate's codes are absent.
REFUSAL_MEANINGS = {
    "already_charged": "It repeated a charged call whose reply was not kept",
    "blocked": "It was blocked",
    "budget_exceeded": "A budget or the cap did not cover the call",
    "busy": "Too many calls were running",
    "field_not_allowed": "It sent a field that is not allowed",
    "forbidden": "It may not use that route",
    "idempotency_mismatch": "It reused an idempotency key for a different request",
    "in_progress": "It repeated a call that was still running",
    "internal_error": "The gateway failed, and logged why",
    "invalid_request": "Its request was malformed",
    "login_required": "It had to sign in first",
    "model_not_allowed": "It asked for a model that is not listed",
    "not_configured": "It used a feature that is not set up",
    "paused": "Spending was paused",
    "rate_limited": "It reached a rate limit or an upload limit",
    "request_timeout": "Its request arrived too slowly",
    "store_unavailable": "The store was down",
    "too_large": "Its request or file was too large",
    "too_many_tokens": "It asked for more output than is allowed",
    "unsupported_media_type": "It sent a content type that is not accepted",
    "upstream_auth": "The API rejected the shop's key",
    "upstream_error": "The API failed",
    "upstream_timeout": "The API did not answer in time",
    "upstream_unavailable": "The API could not be reached",
    "wrong_shop": "It named another shop",
}


@dataclass(frozen=True)
class CallerDay:
    """One caller's calls and refusals on one UTC day."""

    caller: str
    calls: Sequence[CallRecord]  # newest first
    refusals: Mapping[str, int]  # by code, most frequent first

    @property
    def charged(self) -> int:
        return sum(call.charged for call in self.calls)


class CallFinder:
    """Reads records for a page that polls, so it reads them all only when the operator asks."""

    def __init__(self, records: CallRecords, usage: Usage) -> None:
        self._records = records
        self._usage = usage
        self._callers_of = lru_cache(REMEMBERED_SEARCHES)(self._search_all_records)

    def day_of(self, caller: str, day: str) -> CallerDay:
        ends = period_named(day).ends
        calls = self._records.find(caller=caller, since=ends - DAY_SECONDS)
        refusals = self._usage.refusals_of(day, caller)
        return CallerDay(
            caller,
            [call for call in calls if call.started_ms < ends * 1000],
            dict(sorted(refusals.items(), key=lambda item: -item[1])),
        )

    def with_request_id(self, text: str, *, is_poll: bool) -> list[CallRecord]:
        """The calls of this request. A poll rereads only those of callers already found."""
        if not REQUEST_ID.fullmatch(text):
            return []
        if not is_poll:
            self._callers_of.cache_clear()
        return [
            call
            for caller in self._callers_of(text)
            for call in self._records.find(caller=caller, request_id=text)
        ]

    def _search_all_records(self, request_id: str) -> list[str]:
        calls = self._records.find(request_id=request_id)
        # A proxy that passes on visitors' own ids could give one id to many callers.
        return list(dict.fromkeys(call.caller for call in calls))[:MAX_CALLERS_OF_A_REQUEST]
