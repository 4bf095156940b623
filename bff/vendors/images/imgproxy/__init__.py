"""imgproxy: `/<signature>/<options>/plain/<source>@<format>`, or the source in base64url."""

import base64
import hmac
import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import takewhile

from bff.errors import UrlError
from bff.finding import Finding, warning
from bff.settings import Reader, Setting, parsers
from bff.settings.gateway import Settings
from bff.signing import bounds
from bff.signing.base_url import BaseUrl
from bff.signing.escapes import unescape
from bff.signing.expiry import Expiry, unix_times
from bff.signing.sources import AllowedSources, decode_base64url, parse_sources
from bff.url import BrowserUrl
from bff.vendors.base import Vendor
from bff.vendors.images.imgproxy.options import NEXT_PIPELINE, check_option, check_size

FULL_SIGNATURE_SIZE = 32

_PATH = re.compile(r"(?P<signature>[\w=-]+)(?P<signed>/.+)", re.ASCII)
_FORMAT = re.compile(r"[A-Za-z0-9]*")
_PLACEHOLDERS = ("insecure", "unsafe", "_")  # what builders write in place of a signature
_EXPIRY_OPTIONS = ("exp:", "expires:")
_COLLAPSED_SCHEME = re.compile(r"([a-z0-9]+):/(?=[^/])")
_COLLAPSED_SLASHES = re.compile(r":/[^/]")


def imgproxy_signature(
    path: str, *, key: bytes, salt: bytes, size: int = FULL_SIGNATURE_SIZE
) -> str:
    """The signature for `path`, which is all that follows `/insecure`."""
    digest = hmac.digest(key, salt + path.encode(), "sha256")
    return base64.urlsafe_b64encode(digest[:size]).decode().rstrip("=")


class Imgproxy:
    """Signs imgproxy URLs that load only from `sources` and leave the server's limits alone."""

    def __init__(
        self,
        url: str,
        key: bytes,
        salt: bytes,
        sources: AllowedSources,
        signature_size: int = FULL_SIGNATURE_SIZE,
        max_side: int = bounds.DEFAULT_MAX_SIDE,
    ) -> None:
        if not all(isinstance(secret, bytes) and secret for secret in (key, salt)):
            raise ValueError("The key and the salt must be bytes, decoded from hex, and not empty.")
        if not 1 <= signature_size <= FULL_SIGNATURE_SIZE:
            raise ValueError(f"The signature size must be from 1 to {FULL_SIGNATURE_SIZE} bytes.")
        self._base = BaseUrl.parse(url)
        self._key = key
        self._salt = salt
        self._signature_size = signature_size
        self._sources = sources
        self._max_side = max_side
        self.origins = (self._base.origin,)

    def sign(self, url: BrowserUrl, expiry: Expiry | None = None) -> str:
        parts = _PATH.fullmatch(self._base.path_of(url))
        if parts is None:
            raise UrlError(
                "path_not_allowed",
                f"Write an imgproxy path as {self._base.prefix}insecure/<options>/plain/<source>.",
            )
        path = _as_verified(parts["signed"])
        segments = path.split("/", bounds.MAX_PARAMETERS + 3)[1:]
        options = list(takewhile(_is_option, segments))
        source = segments[len(options) :]
        count = len(options) + bounds.count_pairs(url.query)
        if expiry:
            stamped = _stamped(options, expiry, was_signed=parts["signature"] not in _PLACEHOLDERS)
            path = "/".join(["", *stamped, *source])
            count -= len(stamped) <= len(options)  # one expiry is not counted, since we add it
        bounds.limit_parameters(count)
        encoded = [named for option in options for named in check_option(option)]
        for number, named in enumerate(encoded, start=2):  # the image itself is the first
            bounds.limit_sources(number)
            self._sources.require(decode_base64url(named), is_unescaped=True)
        self._sources.require(_source_in(source), is_unescaped=True)
        check_size(options, bounds.ImageSize(self._max_side))
        signature = imgproxy_signature(
            path, key=self._key, salt=self._salt, size=self._signature_size
        )
        return self._base.url_for(signature + path, url.query, url.fragment)

    def expiry_of(self, url: BrowserUrl) -> int | None:
        options = takewhile(_is_option, self._base.path_of(url).split("/")[1:])
        return min(unix_times(_expiries_in(options)), default=None)


def _stamped(options: list[str], expiry: Expiry, *, was_signed: bool) -> list[str]:
    """`options` with exactly one expiry. It comes last, so that no preset can override it."""
    kept = [option for option in options if not option.startswith(_EXPIRY_OPTIONS)]
    return [*kept, f"exp:{expiry.choose(_expiries_in(options), was_signed=was_signed)}"]


def _expiries_in(options: Iterable[str]) -> list[str]:
    return [option.partition(":")[2] for option in options if option.startswith(_EXPIRY_OPTIONS)]


def _as_verified(path: str) -> str:
    """`path` after the repairs that imgproxy makes before it verifies a signature.

    The repaired path is also the one returned, so versions that repair less accept it too.
    """
    options, plain, source = path.partition("/plain/")
    if collapsed := _COLLAPSED_SCHEME.match(source):
        slashes = "///" if collapsed[1] == "local" else "//"
        source = f"{collapsed[1]}:{slashes}{source[collapsed.end() :]}"
    if _COLLAPSED_SLASHES.search(source):
        raise UrlError("source_not_allowed", 'Escape the source: imgproxy rewrites a ":/" in it.')
    return options.replace("%3A", ":") + plain + source


def _is_option(segment: str) -> bool:
    return ":" in segment or segment == NEXT_PIPELINE


def _source_in(segments: list[str]) -> str:
    match segments:
        case [] | [""]:
            raise UrlError("path_not_allowed", "End the path with /plain/<source>.")
        case ["enc", *_]:
            raise UrlError(
                "source_not_allowed",
                "An encrypted source cannot be checked. Send it plain or in base64url.",
            )
        case ["plain", *rest]:
            return unescape(_without_format("/".join(rest), "@"))
        case _:
            return decode_base64url(_without_format("".join(segments).replace("/", ""), "."))


def _without_format(text: str, separator: str) -> str:
    source, _, image_format = text.partition(separator)
    if not _FORMAT.fullmatch(image_format):
        raise UrlError(
            "source_not_allowed",
            f'Only a format, such as webp, may follow "{separator}". '
            'Put the source after /plain/, with "@" written %40, or encode it in base64url.',
        )
    return source


def _hex_values(values: Sequence[str]) -> list[bytes]:
    return list(map(parsers.hexadecimal, values))


class ImgproxyVendor(Vendor):
    """Reads the IMGPROXY_* settings. Like imgproxy, it takes lists of keys and salts.

    The first key and the first salt sign, so a key can be rotated with one value on both sides.
    """

    SETTINGS = (
        Setting("IMGPROXY_URL"),
        Setting("IMGPROXY_KEY", secret=True, chosen=True),
        Setting("IMGPROXY_SALT", secret=True),
        Setting("IMGPROXY_ALLOWED_SOURCES"),
        Setting("IMGPROXY_SIGNATURE_SIZE", "32"),
    )
    SIGNS_WITH = "IMGPROXY_*"

    def __init__(self, read: Reader, settings: Settings) -> None:
        read.require("IMGPROXY_URL", "IMGPROXY_KEY", "IMGPROXY_SALT", "IMGPROXY_ALLOWED_SOURCES")
        keys = read.listed("IMGPROXY_KEY", _hex_values) or []
        salts = read.listed("IMGPROXY_SALT", _hex_values) or []
        self._is_paired = len(keys) == len(salts)
        sources = read.listed("IMGPROXY_ALLOWED_SOURCES", parse_sources)
        size = read.defaulted("IMGPROXY_SIGNATURE_SIZE", parsers.whole_number(1, 32))
        if keys and salts and sources:
            self.scheme = read.optional(
                "IMGPROXY_URL",
                lambda url: Imgproxy(
                    parsers.web_url(url), keys[0], salts[0], sources, size, settings.max_image_side
                ),
            )

    def check(self) -> Iterator[Finding]:
        if not self._is_paired:
            yield warning(
                "IMGPROXY_KEY and IMGPROXY_SALT list different numbers of values. "
                "The first of each signs, but imgproxy needs a salt for every key.",
                "Copy both lists from imgproxy's own settings, in the same order.",
            )
