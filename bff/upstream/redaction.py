"""Keeps our credentials out of what an API says, even if it echoes them."""

import json
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from urllib.parse import quote

from bff.upstream.http import Reply

PASSED_HEADERS = ("Content-Type", "Retry-After")


def spellings(*secrets: str | None) -> list[str]:
    """List each way that a reply may write a secret: as it is, in JSON, or in a URL."""
    found = set()
    for secret in filter(None, secrets):
        in_json = json.dumps(secret)[1:-1]
        found |= {secret, in_json, in_json.replace("/", "\\/"), quote(secret, safe="")}
    return sorted(found, key=len, reverse=True)  # one may be part of another


def cleaned(reply: Reply, secrets: Sequence[str]) -> Reply:
    """Copy a reply with only the listed headers, and with every secret removed."""
    return Reply(
        reply.status, passed_headers(reply.headers, secrets), redacted(reply.body, secrets)
    )


def passed_headers(
    headers: Mapping[str, str], secrets: Sequence[str], names: Iterable[str] = PASSED_HEADERS
) -> dict[str, str]:
    return {
        name: value
        for name in names
        if re.fullmatch("[ -~]{1,200}", value := headers.get(name, ""))
        and not any(secret in value for secret in secrets)
    }


def redacted(text: bytes, secrets: Sequence[str]) -> bytes:
    for secret in secrets:
        text = text.replace(secret.encode(), b"[redacted]")
    return text


def redacted_chunks(chunks: Iterable[bytes], secrets: Sequence[str]) -> Iterator[bytes]:
    """Remove secrets from a stream. An ending that could start one waits for the next chunk."""
    held = b""
    for chunk in chunks:
        text = redacted(held + chunk, secrets)
        cut = min((_start_of_part(text, secret.encode()) for secret in secrets), default=len(text))
        held = text[cut:]
        if cut:
            yield text[:cut]
    if held:
        yield held


def _start_of_part(text: bytes, secret: bytes) -> int:
    start = text.find(secret[:1], max(0, len(text) - len(secret) + 1))
    while start >= 0 and not secret.startswith(text[start:]):
        start = text.find(secret[:1], start + 1)
    return len(text) if start < 0 else start
