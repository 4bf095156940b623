"""A reply that is relayed as it arrives."""

import logging
import time
from collections.abc import Iterator, Sequence

from bff.billing.hold import Hold
from bff.context import RequestContext
from bff.log import log_event
from bff.upstream.api import failure_of
from bff.upstream.redaction import redacted, redacted_chunks
from bff.upstream.reply import CallError, StreamingResponse
from bff.vendors.ai.events import whole_events
from bff.vendors.ai.meter import Meter
from bff.vendors.ai.refusals import error_event

PARTING_SECONDS = 1  # to wait for the reply's end after its last event, to reuse the connection


class Stream:
    """Relays one streamed reply. If it breaks or its visitor leaves, it keeps its hold."""

    def __init__(
        self, context: RequestContext, upstream: StreamingResponse, secrets: Sequence[str]
    ) -> None:
        self._context = context
        self._upstream = upstream
        self._secrets = secrets
        self._has_ended = False
        self._is_visitor_gone = False
        # Other servers tell of a visitor's leaving only by `close`, after a write has failed.
        if when_gone := context.environ.get("bff.when_gone"):
            when_gone(self._abandon)

    def as_it_is(self) -> Iterator[bytes]:
        """The bytes of a stream in any format."""
        try:
            yield from redacted_chunks(self._upstream.chunks(), self._secrets)
        except CallError as error:
            if not self._is_visitor_gone:
                self._end(str(error))
                # The format is not ours, so only a broken connection can say that it broke.
                raise ConnectionAbortedError("The API's stream broke.") from None
        else:
            self._end()

    def metered(self, meter: Meter, hold: Hold) -> Iterator[bytes]:
        """The events of a model's stream. The hold is settled before the last one goes out."""
        try:
            for events in whole_events(self._upstream.chunks()):
                if passed := self._pass(events, meter, hold):
                    yield passed
            if not self._has_ended:
                if not meter.may_end:
                    raise CallError("the stream ended before its last event", was_sent=True)
                if receipt := self._settle(meter, hold):
                    yield receipt + b"\n"
        except CallError as error:
            if not (self._has_ended or self._is_visitor_gone):
                self._end(str(error))
                self._upstream.close()
                if not meter.has_failed:  # or the API's own error has said so
                    meter.settle(hold, is_cut=True)
                    yield error_event(failure_of(error), **meter.error_fields())
        finally:
            meter.settle(hold, is_cut=True)

    def close(self) -> None:
        self._end("the visitor left")
        self._upstream.close()

    def _pass(self, events: list[bytes], meter: Meter, hold: Hold) -> bytes:
        passed = []
        for event in events:
            if not self._has_ended:
                if not meter.read_event(event):
                    continue
                if meter.has_seen_last:
                    passed.append(self._settle(meter, hold))
                    attempt = self._upstream.attempt
                    attempt.deadline = min(attempt.deadline, time.monotonic() + PARTING_SECONDS)
            passed.append(event)
        return redacted(b"".join(passed), self._secrets)  # no key can span two events

    def _settle(self, meter: Meter, hold: Hold) -> bytes:
        """Settle the hold. Gives a comment line with the charge, if the page asked for one."""
        meter.settle(hold)
        self._end()
        is_wanted = "HTTP_BFF_RECEIPT" in self._context.environ
        return b": charged %d\n" % hold.credits if is_wanted else b""

    def _abandon(self) -> None:
        self._is_visitor_gone = True
        self._upstream.attempt.abandon()

    def _end(self, fault: str | None = None) -> None:
        if fault and not self._has_ended:
            log_event(logging.INFO, "stream_cut", **self._context.log_fields, reason=fault)
        self._has_ended = True
