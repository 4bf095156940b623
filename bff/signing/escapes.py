"""Fast percent-encoding and decoding, with the loops in C.

`urllib.parse.unquote` takes a turn of a Python loop for each "%", and a batch can hold a million.
"""

import re
from binascii import a2b_qp
from string import hexdigits

STRAY_PERCENT = re.compile(r"%(?![0-9A-Fa-f]{2})")

# Each byte as a hex digit, a percent sign or neither; and the bits that turn "%" into "=".
_SHAPES = bytes(
    ord("h" if chr(byte) in hexdigits else "%" if chr(byte) == "%" else ".") for byte in range(256)
)
_FLIPS = bytes(ord("%") ^ ord("=") if chr(byte) == "=" else 0 for byte in range(256))


def unescape(text: str) -> str:
    """Decode as `unquote` does, by way of quoted-printable, which has "=" for "%"."""
    if "%" not in text:
        return text
    data = text.encode("utf-8", "surrogatepass").replace(b"=", b"=3D")
    shape = data.translate(_SHAPES)
    if shape.count(b"%hh") == shape.count(b"%"):
        data = data.replace(b"%", b"=")
    else:  # a stray "%" stays, so a mask changes only those that begin an escape
        mask = shape.replace(b"%hh", b"=..").translate(_FLIPS)
        data = (int.from_bytes(data) ^ int.from_bytes(mask)).to_bytes(len(data))
    return a2b_qp(data).decode("utf-8", "replace")


def unescape_form(text: str) -> str:
    """Decode as `unquote_plus` does."""
    return unescape(text.replace("+", " "))


def escape(text: str, unsafe: re.Pattern[str]) -> str:
    """Escape the bytes that `unsafe` matches, in one pass for each kind. It must not match "%"."""
    text = text.encode().decode("latin-1")
    position = 0
    while found := unsafe.search(text, position):
        text, position = text.replace(found[0], f"%{ord(found[0]):02X}"), found.start()
    return text
