"""The settings of the bucket for uploads. Their limits are in bff/settings/limits.py."""

import re
from collections.abc import Sequence
from functools import partial
from urllib.parse import urlsplit

from bff.settings import Reader, Setting, parsers
from bff.signing.sources import AllowedSources, parse_sources
from bff.vendors.s3.bucket import Bucket
from bff.vendors.s3.uploads import Uploads

DEFAULT_TYPES = ("image/png", "image/jpeg", "image/webp")
LARGEST_PUT_MEGABYTES = 5120  # S3's own limit

_setting = partial(Setting, has_lookalikes=True)
SETTINGS = (
    _setting("BFF_UPLOAD_BUCKET_URL"),
    _setting("BFF_UPLOAD_ACCESS_KEY_ID", secret=True),
    _setting("BFF_UPLOAD_SECRET_ACCESS_KEY", secret=True),
    _setting("BFF_UPLOAD_REGION", "us-east-1"),
    _setting("BFF_UPLOAD_PUBLIC_URL"),
    _setting("BFF_UPLOAD_TYPES", ",".join(DEFAULT_TYPES)),
    _setting("BFF_UPLOAD_MAX_MB", "25"),
    _setting("BFF_UPLOAD_WRITE_ONCE", "on"),
)

# Hosts that serve many buckets, where the path's first segment names one.
_SHARED_HOST = re.compile(
    r"s3([.-]dualstack)?([.-][a-z0-9-]+)?\.(amazonaws|backblazeb2)\.com|storage\.googleapis\.com"
    r"|[0-9a-f]{32}(\.eu|\.fedramp)?\.r2\.cloudflarestorage\.com"
)
_MEDIA_TYPE = re.compile(r"[a-z0-9][a-z0-9.+_-]*/[a-z0-9][a-z0-9.+_-]*")


def read_uploads(read: Reader) -> Uploads | None:
    """Return the shop's upload settings, or None if it has no bucket."""
    read.require(
        "BFF_UPLOAD_BUCKET_URL", "BFF_UPLOAD_ACCESS_KEY_ID", "BFF_UPLOAD_SECRET_ACCESS_KEY"
    )
    bucket = Bucket(
        url=read.optional("BFF_UPLOAD_BUCKET_URL", _bucket_url) or "",
        region=read.defaulted("BFF_UPLOAD_REGION", parsers.identifier),
        access_key_id=read.optional("BFF_UPLOAD_ACCESS_KEY_ID", parsers.token) or "",
        secret_access_key=read.secret("BFF_UPLOAD_SECRET_ACCESS_KEY") or "",
    )
    public_url = read.optional("BFF_UPLOAD_PUBLIC_URL", parsers.web_url) or bucket.url
    uploads = Uploads(
        bucket=bucket,
        public_url=public_url.rstrip("/?"),
        types=read.listed("BFF_UPLOAD_TYPES", _media_types) or DEFAULT_TYPES,
        max_megabytes=read.defaulted(
            "BFF_UPLOAD_MAX_MB", parsers.whole_number(1, LARGEST_PUT_MEGABYTES)
        ),
        write_once=read.defaulted("BFF_UPLOAD_WRITE_ONCE", parsers.flag),
    )
    return uploads if bucket.url else None


def read_allowed_sources(read: Reader) -> dict[str, AllowedSources]:
    """Return the image servers' allow-lists that are set, by the names of their settings."""
    servers = ("SNOWCONE", "THUMBOR", "IMGPROXY", "IMGIX", "CLOUDINARY")
    names = (f"{server}_ALLOWED_SOURCES" for server in servers)
    return {name: allowed for name in names if (allowed := read.listed(name, parse_sources))}


def _bucket_url(text: str) -> str:
    example = "such as https://s3.eu-west-1.amazonaws.com/art"
    if not text.lower().startswith(("http://", "https://")):
        raise ValueError(f"must be the bucket's https:// address, {example}")
    url = parsers.secure_url()(text).rstrip("/")
    address = urlsplit(url)
    if "?" in url or not re.fullmatch(r"(/[A-Za-z0-9_.~-]+)*", address.path):
        raise ValueError(f"must be the bucket's address, with a plain path and no query, {example}")
    if not address.path and _SHARED_HOST.fullmatch(address.netloc):
        # The files would go to a bucket called "uploads", which may be a stranger's.
        raise ValueError(f"must name the bucket, {example}")
    return url


def _media_types(items: Sequence[str]) -> tuple[str, ...]:
    types = tuple(dict.fromkeys(item.lower() for item in items))
    if not all(map(_MEDIA_TYPE.fullmatch, types)):
        raise ValueError("must list media types such as image/png, with commas between and no *")
    if "image/jpg" in types and "image/jpeg" not in types:
        raise ValueError("lists image/jpg, which browsers call image/jpeg")
    return types
