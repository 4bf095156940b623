"""The sliding-window counter's arithmetic. sliding.lua does the same inside Redis."""

import math
import threading
import time
from collections import OrderedDict
from typing import NamedTuple


class Window(NamedTuple):
    """Counts for the current window and the one before, which fades as this one goes on."""

    previous: int = 0
    current: int = 0
    elapsed: float = 0.0  # seconds since the current window began

    def rolled(self, seconds: int) -> "Window":
        """The same counter, with windows that have ended moved out."""
        if self.elapsed >= 2 * seconds:
            return Window()
        if self.elapsed >= seconds:
            return Window(self.current, 0, self.elapsed - seconds)
        return self if self.elapsed >= 0 else self._replace(elapsed=0.0)  # the clock stepped back

    def admits(self, cost: int, limit: int, seconds: int) -> bool:
        # Rounded down, as `limits` does, or a caller who keeps a steady pace would be refused.
        faded = math.floor(self.previous * (1 - self.elapsed / seconds))
        return faded + self.current + cost <= limit

    def wait_for(self, cost: int, limit: int, seconds: int) -> int:
        """Whole seconds until `cost`, which must be within `limit`, would be admitted."""
        if self.current + cost <= limit:
            fading, room, starts_in = self.previous, limit - self.current - cost, -self.elapsed
        else:
            fading, room, starts_in = self.current, limit - cost, seconds - self.elapsed
        fades_in = seconds * (1 - (room + 1) / fading) if fading > room else 0
        # Just past that moment, and never on it by an error of rounding.
        return max(1, math.floor(starts_in + fades_in + 1.0001))


class WindowLimit(NamedTuple):
    """A sliding-window counter's key, and the most that it may count in `seconds`."""

    key: str
    limit: int
    seconds: int


class LocalWindows:
    """Counters in this process alone, for use while the store is down."""

    MAX_KEYS = 50_000

    def __init__(self) -> None:
        self._counters: OrderedDict[str, tuple[int, int, float]] = OrderedDict()
        self._lock = threading.Lock()

    def hit(self, key: str, limit: int, seconds: int, cost: int) -> bool:
        with self._lock:
            window = self.window(key, seconds)
            admitted = window.admits(cost, limit, seconds)
            current = window.current + cost if admitted else window.current
            self._counters[key] = (window.previous, current, time.monotonic() - window.elapsed)
            self._counters.move_to_end(key)
            if len(self._counters) > self.MAX_KEYS:
                self._counters.popitem(last=False)
            return admitted

    def window(self, key: str, seconds: int) -> Window:
        previous, current, began = self._counters.get(key, (0, 0, -math.inf))
        return Window(previous, current, time.monotonic() - began).rolled(seconds)

    def clear_window(self, key: str) -> None:
        with self._lock:
            self._counters.pop(key, None)
