"""Keeps requests from queueing behind a store that is down."""

import logging
import threading
from collections.abc import Callable
from contextlib import suppress

from bff.errors import StoreDownError, StoreError
from bff.lifecycle import Lifecycle, in_background
from bff.log import log_event

PROBE_SECONDS = 0.5

Alert = Callable[[str, str], None]  # takes an event's name and a message


class Breaker:
    """A circuit breaker. Each use of the store goes inside `with breaker:`.

    After one `StoreError`, every use fails at once. A background thread then tries `probe`
    until the store takes a write again. Only one request ever waits for a store that is down.
    """

    def __init__(self, probe: Callable[[], None], alert: Alert, lifecycle: Lifecycle) -> None:
        self.probe = probe
        self._alert = alert
        self._postponed: list[Callable[[], None]] = []
        self._failure: str | None = None
        self._may_be_back = False  # only a background task has seen this outage
        self._task = lifecycle.task("probe", self._recover)
        self._lock = threading.Lock()

    def __enter__(self) -> None:
        self.fail_if_down()

    def fail_if_down(self) -> None:
        if self._may_be_back and not in_background():
            with self._lock:
                is_first, self._may_be_back = self._may_be_back, False
            if is_first:  # so that a restart between two requests fails neither
                self._recover()
        if (failure := self._failure) is not None:
            self._task.schedule(PROBE_SECONDS)  # a fork or `close` has ended its thread
            raise StoreDownError(failure)

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        if isinstance(error, StoreError):
            with self._lock:
                was_up, self._failure = self._failure is None, str(error)
                self._may_be_back = in_background() and (was_up or self._may_be_back)
            if was_up:
                log_event(logging.ERROR, "store_down", reason=str(error))
                self._alert("store_down", f"The store is down, so paid calls are refused. {error}")
            self._task.schedule(PROBE_SECONDS)

    def check(self) -> None:
        """Raise `StoreError` unless the store takes a write right now."""
        with self:
            self.probe()

    def when_up(self, task: Callable[[], None]) -> None:
        """Run `task`, which uses the store, now or else when the outage ends."""
        while True:
            with suppress(StoreError):
                return task()
            with self._lock:
                if self._failure is not None:
                    return self._postponed.append(task)

    def _recover(self) -> None:
        if self._failure is None:
            return
        try:
            self.probe()
        except StoreError:
            self._task.schedule(PROBE_SECONDS)
            return
        with self._lock:
            was_down, self._failure, self._may_be_back = self._failure is not None, None, False
            tasks, self._postponed = self._postponed, []
        if was_down:
            log_event(logging.WARNING, "store_up")
        for task in tasks:
            self.when_up(task)
