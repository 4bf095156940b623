"""Sends alerts to the operator's webhook: the cap is near, or the store is down or was lost."""

import json
import logging
import math
import os
import threading
import time
from collections import deque
from contextlib import suppress
from typing import NamedTuple

from bff.billing.periods import Period
from bff.errors import StoreError
from bff.lifecycle import Lifecycle
from bff.log import log_event
from bff.store.base import Store
from bff.upstream.http import CallError, HttpClient

SEND_SECONDS = 5
PAUSES = (0, 1, 3)  # seconds before each try
QUIET_SECONDS = 60  # a worker looks at the same alert no more often, and a send takes less


class _Alert(NamedTuple):
    name: str
    fields: dict[str, object]
    once_for: int | None  # seconds in which the whole shop sends it once; None if it cannot agree


class Alerts:
    """Sends alerts in the background. None holds a caller's text, so none can ping anyone."""

    store: Store

    def __init__(self, url: str | None, *, http: HttpClient, lifecycle: Lifecycle) -> None:
        self._url = url
        self._http = http
        self._quiet_until: dict[str, float] = {}
        self._lock = threading.Lock()
        self._queue: deque[_Alert] = deque()
        self._task = lifecycle.task("alerts", self._send_queued, must_finish=True)
        lifecycle.in_child(self._queue.clear)

    def of_cap(self, period: Period, cap: int, percent: int, message: str) -> None:
        """Alert that the cap is this full. Every charge that finds it so calls this."""
        fields = {"event": "spend_cap", "percent": percent, "period": period.name, "text": message}
        until_reset = math.ceil(period.ends - time.time()) + QUIET_SECONDS
        self._raise(_Alert(f"cap:{period.name}:{cap}:{percent}", fields, until_reset))

    def of_store(self, event: str, message: str) -> None:
        once_for = None if event == "store_down" else QUIET_SECONDS
        self._raise(_Alert(event, {"event": event, "text": message}, once_for))

    def _raise(self, alert: _Alert) -> None:
        if self._url is None:
            return
        with self._lock:
            now = time.monotonic()
            if now < self._quiet_until.get(alert.name, -math.inf):
                return
            self._quiet_until = {name: t for name, t in self._quiet_until.items() if t > now}
            self._quiet_until[alert.name] = now + QUIET_SECONDS
        self._queue.append(alert)
        self._task.schedule()

    def _send_queued(self) -> None:
        while self._url and self._queue:
            self._send_once(self._url, self._queue.popleft())

    def _send_once(self, url: str, alert: _Alert) -> None:
        """Send an alert, unless another worker has claimed it.

        The claim is short until the alert is out, so another worker makes up for a failure.
        """
        key, ours = f"alert:{alert.name}", os.urandom(8).hex()
        with suppress(StoreError):  # twice is better than never
            if alert.once_for and self.store.claim(key, ours, QUIET_SECONDS) is not None:
                return
        if self._send(url, alert) and alert.once_for:
            with suppress(StoreError):
                self.store.remember(key, ours, alert.once_for)

    def _send(self, url: str, alert: _Alert) -> bool:
        body = json.dumps(alert.fields | {"text": f"sign-gateway: {alert.fields['text']}"}).encode()
        for pause in PAUSES:
            time.sleep(pause)
            try:
                status = self._http.send(
                    "POST", url, body=body, timeout=SEND_SECONDS, secret_path=True
                ).status
                reason, may_have_arrived = f"answered {status}", False
                if status < 300:
                    return True
            except CallError as error:
                reason, may_have_arrived = str(error), error.was_sent
            if may_have_arrived:
                break
        log_event(logging.ERROR, "alert_failed", alert=alert.fields["event"], reason=reason)
        return may_have_arrived
