"""One client's connection, on the event loop."""

import asyncio
import io
import math
from collections.abc import Hashable
from time import monotonic
from typing import cast
from wsgiref.types import WSGIApplication

from bff.errors import Refusal
from bff.server.exchange import Exchange
from bff.server.head import environ_of
from bff.server.refusals import closing_reply, malformed, server_busy, too_slow
from bff.server.request import Request
from bff.server.state import WorkerState
from bff.server.writer import Writer

READER_TIMEOUTS = 3  # a reply may go unread for this many of the site's time-outs
LINGER_SECONDS = 0.2  # at a stop, for a request that may be on its way
MAX_BACKLOG = 64 * 1024


class Connection(asyncio.Protocol):
    """Reads a request, waits while a thread answers it, and only then reads the next."""

    address = ""
    _request: Request | None = None  # while one is arriving
    _exchange: Exchange | None = None  # while one is being answered
    _credentials: Hashable = None
    _backlog = b""  # input that came while the last request was being answered
    _idle_until = math.inf
    _is_done_reading = False  # whatever else comes is thrown away
    _has_input_ended = False
    _is_lost = False

    def __init__(self, state: WorkerState) -> None:
        self._state = state

    @property
    def caller(self) -> Hashable:
        return self.address, self._request.credentials if self._request else self._credentials

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._out = Writer(self._transport)
        self._environ = environ_of(transport)
        self.address = self._environ["REMOTE_ADDR"]
        self._idle_until = monotonic() + self._state.site.body_timeout
        self._state.connections.hold(self, 1)

    # Reading

    def data_received(self, data: bytes) -> None:
        if self._is_done_reading:
            return
        if self._exchange or (self._out.is_congested and not self._request):
            self._defer(self._backlog + data)
            return
        state, now = self._state, monotonic()
        request = self._request = self._request or Request(state.site, self._environ.copy(), now)
        try:
            rest = request.feed(data, now)
        except Refusal as refusal:
            self._refuse(refusal)
            return
        if rest is not None:
            self._answer(request, state.site.app, keep_alive=request.head.keep_alive)
            if rest:
                self._defer(rest)
            return
        if request.take_expectation():
            self._out.send(b"HTTP/1.1 100 Continue\r\n\r\n")
        state.memory.hold(self, request.in_memory)
        if self._request and request.body and request.body.on_disk:
            state.hold_upload(self, request.body.on_disk)

    def eof_received(self) -> bool:
        """Treat a half-close as a disconnect, but still send a reply that gets finished."""
        self._has_input_ended = True
        if self._request and self._request.body:
            self._refuse(malformed("The body ended early. Send it again."))
        self._notify_disconnect()
        return self._exchange is not None or bool(self._backlog)

    def connection_lost(self, exc: Exception | None) -> None:
        self._is_lost = self._is_done_reading = True
        self._abandon_input()
        self._notify_disconnect()
        self._out.drained()
        self._state.unread.release(self)
        if not self._exchange:
            self._state.connections.release(self)

    def _defer(self, data: bytes) -> None:
        self._backlog = data
        if len(data) > MAX_BACKLOG:
            self._transport.pause_reading()
        self._state.memory.hold(self, len(data))

    def _resume_input(self) -> None:
        if self._backlog and not (self._exchange or self._out.is_congested):
            backlog, self._backlog = self._backlog, b""
            self._state.memory.release(self)
            self._transport.resume_reading()
            self.data_received(backlog)
        if self._has_input_ended and not self._is_lost and not self.eof_received():
            self._transport.close()

    def _end_request(self) -> None:
        if self._request:
            self._credentials = hash(self._request.credentials)
            self._request.head.discard()
            self._request = None
        self._state.memory.release(self)
        self._state.disk.release(self)

    def _abandon_input(self) -> None:
        if self._request and self._request.body:
            self._request.body.close()
        self._end_request()
        self._backlog, self._is_done_reading = b"", True

    # Answering

    def _answer(self, request: Request, app: WSGIApplication, *, keep_alive: bool) -> None:
        state = self._state
        self._end_request()
        self._exchange = Exchange(
            app,
            request.environ,
            self._out,
            self._finish,
            state.loop.call_soon_threadsafe,
            keep_alive=keep_alive and not state.is_stopping,
        )
        state.threads.run(self._exchange.run)

    def _refuse(self, refusal: Refusal) -> None:
        request = self._request
        self._abandon_input()
        if request and request.head.is_whole:
            request.environ["wsgi.input"] = io.BytesIO()
            self._answer(request, self._state.site.refuse(refusal), keep_alive=False)
        else:
            self._out.send(closing_reply(refusal))
            self._close()

    def _notify_disconnect(self) -> None:
        for callback in self._exchange.client_disconnected() if self._exchange else ():
            self._state.threads.run(callback)

    def pause_writing(self) -> None:
        self._out.is_congested = True

    def resume_writing(self) -> None:
        self._out.drained()
        if self._backlog:
            self._state.loop.call_soon(self._resume_input)

    def _finish(self, data: bytes, keep_alive: bool) -> None:
        self._exchange = None
        if self._is_lost:
            self._state.connections.release(self)
            return
        self._out.send(data)
        self._state.connections.make_newest(self)
        if keep_alive and not self._state.is_stopping:
            self._idle_until = monotonic() + self._state.site.keep_alive
            self._resume_input()
        else:
            self._close()

    def _close(self) -> None:
        """Close, after discarding any more input: a reset could make the client lose the reply."""
        may_send_more = (self._is_done_reading or self._backlog) and not self._has_input_ended
        self._abandon_input()
        if may_send_more and not self._transport.is_closing():
            state = self._state
            seconds = LINGER_SECONDS if state.is_stopping else state.site.body_timeout
            self._idle_until = monotonic() + seconds
            self._transport.resume_reading()
            self._transport.write_eof()
        else:
            self._transport.close()

    # Time-outs and eviction

    def check_time(self, now: float) -> None:
        if self._is_lost:
            return
        stalled = self._out.stalled_for(now)
        if stalled >= READER_TIMEOUTS * self._state.site.body_timeout:
            self.drop()
        elif stalled:
            self._state.unread.hold(self, self._out.unread)
        elif not self._out.unread:
            self._state.unread.release(self)
        if self._request:
            if now >= self._request.deadline:
                self._refuse(too_slow("body" if self._request.body else "head"))
        elif not self._exchange and not self._out.unread and now >= self._idle_until:
            self._transport.close()

    def stop(self) -> None:
        """The worker is stopping. A request whose head has come is still answered."""
        soon = monotonic() + LINGER_SECONDS
        self._idle_until = min(self._idle_until, soon)
        if self._exchange:
            self._exchange.keep_alive = False
        elif self._request and not self._request.body:
            self._request.deadline = min(self._request.deadline, soon)

    def evict(self) -> bool:
        return not self._exchange and self.drop()

    def refuse_upload(self) -> bool:
        self._refuse(server_busy("unfinished uploads filled this worker's temporary files"))
        return True

    def drop(self) -> bool:
        if self._request:
            self._out.send(closing_reply(server_busy()))
        self._abandon_input()
        self._transport.abort()
        return True
