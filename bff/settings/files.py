"""Reads `.env` and secret files as people's editors and shells save them."""

import codecs
import io
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from dotenv.parser import parse_stream

MAX_FILE_BYTES = 1024 * 1024

# UTF-32 comes first, because its little-endian mark starts with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


class EnvLine(NamedTuple):
    """One assignment in a `.env` file."""

    number: int
    name: str  # empty if the line cannot be parsed
    value: str | None


def read_text(path: Path) -> str:
    """The file's text, or a `ValueError` that says why not.

    Bytes of a legacy code page come back as lone surrogates: harmless in a comment, and
    `is_undecoded` finds them in a value.
    """
    try:
        with path.open("rb") as file:
            data = file.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise ValueError(f"cannot be read ({error.strerror})") from None
    if len(data) > MAX_FILE_BYTES:
        raise ValueError("is larger than 1 MiB")
    try:
        text = data.decode(_encoding_of(data), "surrogateescape")
    except UnicodeDecodeError:
        text = "\0"
    if "\0" in text:
        raise ValueError("is not text in one encoding: save it as UTF-8")
    # Files that were joined carry a mark in the middle, and DOS tools end with Ctrl-Z.
    return text.replace("\ufeff", "").removesuffix("\x1a")


def is_undecoded(text: str) -> bool:
    return any("\ud800" <= character <= "\udfff" for character in text)


def env_lines(text: str) -> Iterator[EnvLine]:
    """Read a `.env` file's assignments. `${x}` is not expanded, since a secret may contain it."""
    for binding in parse_stream(io.StringIO(text)):
        if binding.error or binding.key is not None:
            source = binding.original.string
            skipped = source[: len(source) - len(source.lstrip())].replace("\r\n", "\n")
            number = binding.original.line + skipped.count("\n") + skipped.count("\r")
            yield EnvLine(number, binding.key or "", binding.value)


def _encoding_of(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    if data[1:2] == b"\0":
        return "utf-16-le"
    return "utf-16-be" if data[:1] == b"\0" else "utf-8"
