"""Server-sent events: where one ends, and what it holds."""

import re
from collections.abc import Iterable, Iterator

from bff.upstream.reply import CallError, json_object

# The last event of a Responses stream repeats the request's tools and the whole answer.
MAX_EVENT_BYTES = 16 * 1024 * 1024

_BLANK_LINE = re.compile(rb"\n\r?\n|\n\r(?=.)|\r\r\n?")


def whole_events(chunks: Iterable[bytes]) -> Iterator[list[bytes]]:
    """The events that each chunk completes, byte for byte. A last one cut mid-line is dropped."""
    pending = bytearray()
    for chunk in chunks:
        searched = max(0, len(pending) - 2)
        pending += chunk
        events, start = [], 0
        for end in [blank.end() for blank in _BLANK_LINE.finditer(pending, searched)]:
            events.append(bytes(pending[start:end]))
            start = end
        del pending[:start]
        if events:
            yield events
        if len(pending) > MAX_EVENT_BYTES:
            raise CallError(f"an event is larger than {MAX_EVENT_BYTES:,} bytes", was_sent=True)
    # Some servers leave out the last blank line, or the last line's ending too.
    last = bytes(pending)
    if last.endswith(b"\n") and last.strip():
        yield [last + b"\n"]
    elif data_of(last) == b"[DONE]" or json_object(data_of(last)):
        yield [last + b"\n\n"]


def data_of(event: bytes) -> bytes:
    return b"\n".join(line[5:].strip() for line in event.splitlines() if line.startswith(b"data:"))
