"""What a shop lets its visitors upload, and the grant for one file."""

import mimetypes
import secrets
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from functools import cache
from typing import NamedTuple

from bff.vendors.s3.bucket import Bucket

MEGABYTE = 1024 * 1024
GRANT_SECONDS = 60  # in which the PUT must start; it may take longer to finish
FOLDER = "uploads"


class UploadGrant(NamedTuple):
    """A presigned PUT for one key, size and type."""

    url: str
    headers: dict[str, str]  # for the client to send; a browser adds Content-Length itself
    key: str
    public_url: str
    expires_at: datetime


@dataclass(frozen=True, repr=False)
class Uploads:
    """The bucket that takes a shop's uploads, and the rules for them."""

    bucket: Bucket
    public_url: str  # with no slash at its end
    types: Sequence[str]  # in lower case
    max_megabytes: int
    write_once: bool

    def grant(self, content_type: str, size: int, now: datetime | None = None) -> UploadGrant:
        """Choose a random key and sign a PUT for it. The caller has checked the type and size."""
        now = (now or datetime.now(UTC)).replace(microsecond=0)
        key = f"{FOLDER}/{secrets.token_hex(16)}{_extension_of(content_type)}"
        headers = {"Content-Type": content_type}
        if self.write_once:
            headers["If-None-Match"] = "*"
        signed = headers | {"Content-Length": str(size)}
        return UploadGrant(
            url=self.bucket.presign("PUT", key, signed, now=now, seconds=GRANT_SECONDS),
            headers=headers,
            key=key,
            public_url=f"{self.public_url}/{key}",
            expires_at=now + timedelta(seconds=GRANT_SECONDS),
        )


@cache
def _extension_of(content_type: str) -> str:
    """The usual file extension, with its dot, or "" for a type that has none."""
    if content_type in ("image/webp", "image/jxl"):  # missing from some Pythons' tables
        return "." + content_type.removeprefix("image/")
    return mimetypes.MimeTypes().guess_extension(content_type) or ""
