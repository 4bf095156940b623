"""An outside service's reply: read whole or as it arrives, within its call's one deadline."""

import sys
import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

import msgspec
import urllib3

from bff.errors import GatewayError
from bff.upstream.deadline import Attempt, current_attempt
from bff.upstream.pace import PacedReader

Result = TypeVar("Result")

READ_BYTES = 64 * 1024
GEVENT_ADVICE = (
    "RecursionError: gevent patched ssl after it was imported. Call gevent.monkey.patch_all() "
    "first, or drop --preload"
)

_UNREADABLE = frozenset({"br", "zstd", "compress", "x-compress"})


class CallError(GatewayError):
    """No whole reply arrived. The text names the kind of failure, never the request."""

    def __init__(self, reason: str, *, was_sent: bool, timed_out: bool = False) -> None:
        super().__init__(reason)
        self.was_sent = was_sent
        self.timed_out = timed_out


@dataclass(frozen=True, repr=False)
class Reply:
    """A whole reply, with its body decompressed."""

    status: int
    headers: Mapping[str, str]
    body: bytes

    def json(self) -> dict[str, Any]:
        """The body if it is a JSON object, else an empty one."""
        return json_object(self.body)


class StreamingResponse:
    """A reply whose head has come. `read` it, or take its `chunks` and then `close` it."""

    def __init__(self, response: urllib3.HTTPResponse, attempt: Attempt) -> None:
        self.status = response.status
        self.headers: Mapping[str, str] = response.headers
        self.attempt = attempt
        self._response = response

    def read(self, max_bytes: int) -> Reply:
        with self._response:
            body = as_part_of(self.attempt, lambda: self._read_whole(max_bytes))
        return Reply(self.status, self.headers, body)

    def chunks(self) -> Iterator[bytes]:
        """Yield each piece as it comes. Nothing is read until the last has been taken."""
        self._check_encoding()
        while chunk := as_part_of(self.attempt, self._read_some):
            yield chunk
            self.attempt.paced = self.attempt.paced or PacedReader()  # not for the first piece

    def close(self) -> None:
        """Close the connection, unless the reply was read to its end: then it is reused."""
        self._response.close()
        self._response.release_conn()

    def _read_some(self) -> bytes:
        self.attempt.seconds_left()  # what has been buffered is subject to it too
        chunk = self._response.read1(READ_BYTES, decode_content=True)
        if not chunk:
            self.attempt.seconds_left()  # an abandoned socket reads like one that has ended
        return chunk

    def _read_whole(self, max_bytes: int) -> bytes:
        self._check_encoding()
        response, body = self._response, bytearray()
        for chunk in response.stream(READ_BYTES, decode_content=True):
            body += chunk
            if len(body) > max_bytes:
                raise CallError(f"the reply is larger than {max_bytes:,} bytes", was_sent=True)
        ends_by_closing = response.length_remaining is None and not response.chunked
        if ends_by_closing and self.status < 300 and _is_cut_short(body, self.headers):
            raise CallError("the reply was cut short", was_sent=True)
        return bytes(body)

    def _check_encoding(self) -> None:
        # urllib3 ignores a name that it does not know, such as "", "none" or "utf-8".
        encodings = self.headers.get("Content-Encoding", "").lower().split(",")
        if not _UNREADABLE.isdisjoint(map(str.strip, encodings)):
            raise CallError("the reply is in an encoding that was not asked for", was_sent=True)


def as_part_of(attempt: Attempt, step: Callable[[], Result]) -> Result:
    """Take one step of a call. However that fails, it raises `CallError`."""
    token = current_attempt.set(attempt)
    try:
        return step()
    except CallError:
        raise
    except Exception as error:  # noqa: BLE001  # proxies and monkey patches fail in any way
        timed_out = time.monotonic() >= attempt.deadline
        reason = f"no whole reply in {attempt.seconds:g} s" if timed_out else _root_cause(error)
    finally:
        current_attempt.reset(token)
    raise CallError(reason, was_sent=attempt.was_sent, timed_out=timed_out)


def json_object(text: bytes) -> dict[str, Any]:
    """The JSON object in `text`. Anything else counts as an empty one."""
    try:
        return _decode_object(text)
    except (ValueError, RecursionError, msgspec.MsgspecError):
        return {}


_decode_object = msgspec.json.Decoder(dict[str, Any]).decode


def _is_cut_short(body: bytearray, headers: Mapping[str, str]) -> bool:
    """With no stated length, only the content can tell a broken connection from the end."""
    if "json" not in headers.get("Content-Type", "json").lower():
        return not body
    try:
        msgspec.json.decode(body, type=msgspec.Raw)
    except (ValueError, RecursionError, msgspec.MsgspecError):
        return True
    return False


def _root_cause(error: BaseException) -> str:
    # Only its type: the messages quote URLs and headers.
    while cause := error.__cause__ or error.__context__:
        error = cause
    if isinstance(error, RecursionError) and "gevent.monkey" in sys.modules:
        return GEVENT_ADVICE
    return type(error).__name__
