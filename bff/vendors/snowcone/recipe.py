"""How a Snowcone signature is computed.

The vendor says only that it is an HMAC of path and query, so each open choice is a field here.
"""

import base64
import hashlib
import re
from collections.abc import Callable
from dataclasses import dataclass
from urllib.parse import quote

HASHES = ("sha256", "sha1", "sha384", "sha512")
ENCODINGS = ("hex", "base64", "base64url")
SECRET_PREFIX = "scsec_"

_NAME = re.compile(
    rf"({'|'.join(HASHES)})-({'|'.join(ENCODINGS)})"
    r"(?:-([1-9][0-9]{0,2}))?(-sorted)?(-noslash)?(-noprefix)?"
)


@dataclass(frozen=True)
class Recipe:
    """How a signature is computed from a URL.

    It is written `<hash>-<encoding>[-<length>][-sorted][-noslash][-noprefix]`.
    """

    hash: str = "sha256"
    encoding: str = "hex"
    length: int | None = None  # characters kept; None is all, less base64url's padding
    sorted: bool = False
    noslash: bool = False
    noprefix: bool = False

    @classmethod
    def parse(cls, name: str) -> "Recipe":
        match = _NAME.fullmatch(name.lower())
        if not match:
            raise ValueError("is not a recipe such as sha256-hex; `bff calibrate` finds yours")
        hash_name, encoding, length, *flags = match.groups()
        recipe = cls(hash_name, encoding, int(length) if length else None, *map(bool, flags))
        if (recipe.length or 0) > recipe.longest:
            raise ValueError(f"asks for more than the {recipe.longest} characters there are")
        return recipe

    def __str__(self) -> str:
        flags = [flag for flag in ("sorted", "noslash", "noprefix") if getattr(self, flag)]
        return "-".join(map(str, filter(None, [self.hash, self.encoding, self.length, *flags])))

    @property
    def longest(self) -> int:
        """The length of the whole signature, padding included."""
        size = hashlib.new(self.hash).digest_size
        return size * 2 if self.encoding == "hex" else (size + 2) // 3 * 4

    def keyed(self, secret: str) -> Callable[[str], str]:
        """A function from `/path?query` to its signature, ready to stand in a query string."""
        key = secret.removeprefix(SECRET_PREFIX) if self.noprefix else secret
        hex_mac = _keyed_hmac(self.hash, key.encode())
        if self == Recipe(self.hash, noprefix=self.noprefix):
            return hex_mac
        return lambda target: self._encode(bytes.fromhex(hex_mac(self._message(target))))

    def _message(self, target: str) -> str:
        if self.sorted:
            path, _, query = target.partition("?")
            pairs = sorted(query.split("&"), key=lambda pair: pair.partition("=")[0])
            target = f"{path}?{'&'.join(pairs)}"
        return target[1:] if self.noslash else target

    def _encode(self, digest: bytes) -> str:
        if self.encoding == "hex":
            return digest.hex()[: self.length]
        if self.encoding == "base64":
            text = base64.b64encode(digest).decode()
        else:
            text = base64.urlsafe_b64encode(digest).decode()
            text = text if self.length else text.rstrip("=")
        return quote(text[: self.length], safe="")


def _keyed_hmac(hash_name: str, key: bytes) -> Callable[[str], str]:
    """HMAC in hex, with the key's two blocks hashed once, as RFC 2104 section 4 suggests.

    It takes about half the time of `hmac.digest`, and a batch needs one for every URL.
    """
    inner, outer = hashlib.new(hash_name), hashlib.new(hash_name)
    if len(key) > inner.block_size:
        key = hashlib.new(hash_name, key).digest()
    key = key.ljust(inner.block_size, b"\0")
    inner.update(bytes(byte ^ 0x36 for byte in key))
    outer.update(bytes(byte ^ 0x5C for byte in key))

    def hex_mac(message: str) -> str:
        first, second = inner.copy(), outer.copy()
        first.update(message.encode())
        second.update(first.digest())
        return second.hexdigest()

    return hex_mac
