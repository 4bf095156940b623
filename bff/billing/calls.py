"""Call records: what each paid call held and was charged. They hold no prompt and no reply."""

import os
import time
import zlib
from contextlib import suppress
from datetime import UTC, datetime
from typing import Literal

import msgspec

from bff.store.base import Bounds, Store

Outcome = Literal["running", "settled", "refunded", "held"]

# A call that is still "running" this long after its time-out has lost its worker.
LOST_AFTER_SECONDS = 60


class CallRecord(msgspec.Struct, array_like=True):
    """One paid call. It is stored as a JSON array, so a new field must go at the end.

    `outcome` is "settled" if the cost is known, and "held" if it is not and the hold stands.
    """

    started_ms: int  # Unix time
    request_id: str
    caller: str
    api: str
    model: str | None
    status: int | None
    outcome: Outcome
    held: int
    charged: int
    input_tokens: int | None
    cached_tokens: int | None
    output_tokens: int | None
    ms: int | None

    def fields(self) -> dict[str, object]:
        """The record as `bff calls --json` and the log give it."""
        fields = msgspec.structs.asdict(self)
        started = datetime.fromtimestamp(fields.pop("started_ms") / 1000, UTC)
        return {"time": started.isoformat(timespec="milliseconds"), **fields}

    def encode(self) -> str:
        return msgspec.json.encode(self).decode()


_decode = msgspec.json.Decoder(CallRecord).decode


def api_name(route: str) -> str:
    """What a record calls a route's API. The ledger has "proxy/chat" for the table "chat"."""
    return route.removeprefix("proxy/")


def new_call_id(caller: str) -> str:
    """An id that sorts by time. It ends in a hash of the caller, for the store to search by."""
    return f"{time.time_ns() // 1000:014x}{os.urandom(5).hex()}{_id_suffix(caller)}"


def _id_suffix(caller: str) -> str:
    return f"{zlib.crc32(caller.encode()) & 0xFFFF:04x}"


class CallRecords:
    """Reads the stored records. `call_seconds` is BFF_GENERATE_TIMEOUT."""

    def __init__(self, store: Store, bounds: Bounds, *, call_seconds: float) -> None:
        self._store = store
        self._bounds = bounds
        self._call_seconds = call_seconds

    def find(
        self,
        *,
        caller: str | None = None,
        api: str | None = None,
        request_id: str | None = None,
        since: float = 0,
    ) -> list[CallRecord]:
        """The calls that match, newest first. `since` is in Unix seconds."""
        now = time.time()
        oldest = max(since, now - self._bounds.record_seconds)
        stored = dict(self._store.call_records("" if caller is None else _id_suffix(caller)))
        records = []
        for call_id in sorted(stored, reverse=True):
            with suppress(msgspec.MsgspecError):  # only a later release can read it
                records.append(_decode(stored[call_id]))
        for record in records:
            age = now - record.started_ms / 1000
            if record.outcome == "running" and age > self._call_seconds + LOST_AFTER_SECONDS:
                record.outcome = "held"
        # The store also keeps calls that a retry may still need, and trims a little late.
        ended = [record for record in records if record.outcome != "running"]
        ended.sort(key=lambda record: record.started_ms + (record.ms or 0), reverse=True)
        surplus = set(map(id, ended[self._bounds.call_records :]))
        matches = [
            record
            for record in records
            if id(record) not in surplus
            and record.started_ms / 1000 >= oldest
            and caller in (None, record.caller)
            and (api is None or api_name(api) == record.api)
            and request_id in (None, record.request_id)
        ]
        return sorted(matches, key=lambda record: record.started_ms, reverse=True)
