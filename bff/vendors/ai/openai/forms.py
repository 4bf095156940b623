"""The multipart form in which `images/edits` takes its files."""

import hashlib
import io
import json
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from flask import Request
from urllib3 import encode_multipart_formdata
from werkzeug.exceptions import RequestEntityTooLarge
from werkzeug.formparser import FormDataParser

from bff.body import MAX_PAID_BYTES, invalid, read_bytes

MAX_PARTS = 200
_NUMBERS = ("n", "output_compression", "partial_images")
_FILES = ("image", "image[]", "mask")


class File(NamedTuple):
    part: str  # the name of its field
    name: str
    data: bytes
    media_type: str


def read_form(request: Request) -> tuple[dict[str, Any], list[File]]:
    """The form's text fields, typed as in a JSON request, and its files."""
    body = read_bytes(request, MAX_PAID_BYTES)
    parser = FormDataParser(lambda *_, **__: io.BytesIO(), silent=False, max_form_parts=MAX_PARTS)
    try:
        _, texts, uploads = parser.parse(
            io.BytesIO(body), request.mimetype, len(body), request.mimetype_params
        )
    except RequestEntityTooLarge:
        raise invalid(f"The form may have {MAX_PARTS} parts at most.") from None
    except (ValueError, LookupError):
        raise invalid("The body is not valid multipart/form-data.") from None

    fields: dict[str, Any] = {}
    for name, text in texts.items(multi=True):
        if not name or name in fields:
            raise invalid("Each field of the form needs a name, and may be sent only once.")
        if name in (*_FILES, "images"):
            raise invalid(f"{name} must be a file, with a filename.")
        fields[name] = _typed(name, text)
    if not set(uploads) <= set(_FILES) or len(uploads.getlist("mask")) > 1:
        raise invalid("The form's only files may be named image or image[], with one named mask.")
    files = [
        File(
            part,
            _plain(upload.filename, r"[\w .()-]{1,100}") or "image",
            upload.read(),
            _plain(upload.mimetype, r"image/[\w.+-]{1,40}") or "application/octet-stream",
        )
        for part, upload in uploads.items(multi=True)
    ]
    return fields, files


def encoded_form(fields: Mapping[str, object], files: Sequence[File]) -> tuple[bytes, str]:
    """The checked parts as a new form, so that no parser can read them otherwise, and its type."""
    texts = [(name, v if isinstance(v, str) else json.dumps(v)) for name, v in fields.items()]
    # No part can hold its own hash, and an SDK's retry gets the same bytes, so it is recognised.
    boundary = hashlib.sha256(json.dumps(texts).encode())
    for file in files:
        boundary.update(file.data)
    parts: list[tuple[str, str | tuple[str, bytes, str]]] = [*texts]
    parts += [(file.part, (file.name, file.data, file.media_type)) for file in files]
    return encode_multipart_formdata(parts, boundary.hexdigest())


def _typed(name: str, text: str) -> object:
    if name in _NUMBERS and re.fullmatch("[0-9]{1,9}", text):
        return int(text)
    return {"true": True, "false": False}.get(text, text) if name == "stream" else text


def _plain(text: str | None, pattern: str) -> str | None:
    return text if text and re.fullmatch(pattern, text, re.ASCII) else None
