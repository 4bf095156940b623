"""Images in a request. A model bills them by their pixels, so each is held as `image_tokens`."""

import re
from collections.abc import Callable
from typing import Any

from bff.body import invalid
from bff.vendors.ai.schema import Inspection, Schema, not_allowed

# Some servers also take a PDF or a video here, which no figure for an image would cover.
_MEDIA_TYPE = "image/(?:png|jpe?g|webp|gif|avif|hei[cf]|bmp)"
_BASE64 = r"[A-Za-z0-9+/=_\r\n-]*+"
_DATA_URL = re.compile(rf"data:{_MEDIA_TYPE};base64,({_BASE64})")


def image_part(name: str, schema: Schema, inline_bytes: Callable[[Any], int | None]) -> Schema:
    """A part of the type `name` that holds one image.

    `inline_bytes` gives the length of the image in a part, or None if the part holds no image.
    A table that lists `name` admits any such part, and its bytes are then held too.
    """

    def check(part: Any, path: str, seen: Inspection) -> None:
        size = inline_bytes(part)
        if name not in seen.listed:
            if not seen.takes_images:
                raise not_allowed(f"The image at {path}", name, "giving the model `image_tokens`")
            schema(part, path, seen)
            if size is None and part.get("file_id") is None:
                raise not_an_image(path)
        if seen.takes_images:
            seen.images += 1
            seen.image_bytes += size or 0

    return check


def bytes_in_url(url: object) -> int | None:
    """The length of the image in a data URL, 0 for a web address, and None for anything else."""
    if not isinstance(url, str):
        return None
    if match := _DATA_URL.fullmatch(url):
        return match.end(1) - match.start(1)
    return 0 if re.match("https?://", url) else None


def not_an_image(path: str) -> Exception:
    return invalid(
        f"{path} must be an image, such as a PNG or JPEG, in base64 or at a web address."
    )
