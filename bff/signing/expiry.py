"""The time at which a signature stops working."""

import re
import time
from collections.abc import Iterable
from datetime import UTC, datetime
from typing import NamedTuple, Self

_UNIX_TIME = re.compile("[1-9][0-9]{0,9}")


class Expiry(NamedTuple):
    """The expiry that the gateway gives to the URLs that it signs now.

    It is a multiple of `period`. An image therefore keeps one URL for a whole period, on every
    worker, and browsers and CDNs can cache it.
    """

    at: int  # Unix time
    period: int

    @classmethod
    def from_now(cls, period: int) -> Self:
        """More than one period from now, and at most two."""
        return cls((int(time.time()) // period + 2) * period, period)

    def choose(self, given: Iterable[str], *, was_signed: bool) -> int:
        """The expiry for a URL that came with the `given` ones: the earliest of those and ours.

        An old one of ours is renewed, so that signing a stale URL again makes it work.
        """
        times = unix_times(given)
        return min([self.at, *(at for at in times if not was_signed or at % self.period)])


def unix_times(values: Iterable[str]) -> list[int]:
    """The values that are plain Unix times. A server may take any other, such as 0, for never."""
    return [int(value) for value in values if _UNIX_TIME.fullmatch(value)]


def iso_time(unix_time: int) -> str:
    """A time as JavaScript's `toISOString` writes it."""
    return f"{datetime.fromtimestamp(unix_time, UTC):%Y-%m-%dT%H:%M:%S}.000Z"
