"""imgproxy: `/<signature>/<options>/plain/<source>@<format>`, or the source in base64url."""

import base64
import hmac
import re
from collections.abc import Callable, Sequence
from itertools import takewhile

from bff.errors import UrlError
from bff.settings import Reader, Setting, parsers
from bff.settings.gateway import Settings
from bff.signing import bounds
from bff.signing.escapes import unescape
from bff.signing.mount import Mount
from bff.signing.sources import AllowedSources, decode_base64url, parse_sources
from bff.url import BrowserUrl
from bff.vendors.base import Vendor

FULL_SIGNATURE_SIZE = 32

_PATH = re.compile(r"[\w=-]+(?P<signed>/.+)", re.ASCII)
_OPTION_NAME = re.compile(r"[a-z0-9_-]+")
_FORMAT = re.compile(r"[A-Za-z0-9]*")
_NEXT_PIPELINE = "-"
_COLLAPSED_SCHEME = re.compile(r"([a-z0-9]+):/(?=[^/])")
_COLLAPSED_SLASHES = re.compile(r":/[^/]")

_SOURCE_OPTIONS = frozenset({"watermark_url", "wmu", "fallback_image_url", "fiu"})
_TEXT_OPTIONS = frozenset({"watermark_text", "wmt", "filename", "fn", "cachebuster", "cb"})
_HTTP_IN_BASE64 = re.compile(":(aHR0c[^:]*)")
_LIMIT_OPTIONS = frozenset({
    "max_src_resolution", "msr", "max_src_file_size", "msfs", "max_result_dimension", "mrd",
    "max_animation_frames", "maf", "max_animation_frame_resolution", "mafr",
    "raw",  # streams any file, with no check of its type or size
})  # fmt: skip
_RADIUS_OPTIONS = frozenset({"blur", "bl", "sharpen", "sh", "blur_detections", "bd"})
# What each argument of an option measures. The watermark's scale is a share of the picture.
_MEASURES = {
    name: measures
    for names, measures in {
        ("resize", "rs"): ("", "width", "height"),
        ("size", "s"): ("width", "height"),
        ("width", "w", "min-width", "min_width", "mw"): ("width",),
        ("height", "h", "min-height", "min_height", "mh"): ("height",),
        ("zoom", "z"): ("zoom", "zoom"),
        ("dpr",): ("dpr",),
        ("padding", "pd"): ("top", "right", "bottom", "left"),
        ("watermark", "wm"): ("", "", "", "", "mark_scale"),
        ("watermark_size", "wms"): ("mark", "mark"),
    }.items()
    for name in names
}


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
        self._mount = Mount.parse(url)
        self._key = key
        self._salt = salt
        self._signature_size = signature_size
        self._sources = sources
        self._max_side = max_side
        self.origins = (self._mount.origin,)

    def sign(self, url: BrowserUrl) -> str:
        parts = _PATH.fullmatch(self._mount.path_of(url))
        if parts is None:
            raise UrlError(
                "path_not_allowed",
                f"Write an imgproxy path as {self._mount.prefix}insecure/<options>/plain/<source>.",
            )
        path = _as_verified(parts["signed"])
        segments = path.split("/", bounds.MAX_PARAMETERS + 2)[1:]
        options = list(takewhile(_is_option, segments))
        bounds.require_few_parameters(len(options) + bounds.count_pairs(url.query))
        encoded = [source for option in options for source in _check_option(option)]
        bounds.require_few_sources(1 + len(encoded))
        for source in encoded:
            self._sources.require(decode_base64url(source))
        self._sources.require(_source_in(segments[len(options) :]))
        _check_size(options, bounds.Picture(self._max_side))
        signature = imgproxy_signature(
            path, key=self._key, salt=self._salt, size=self._signature_size
        )
        return self._mount.url_for(signature + path, url.query, url.fragment)


def _check_option(option: str) -> Sequence[str]:
    """Gives the sources that it names, in base64url."""
    name, _, arguments = option.partition(":")
    if name in _MEASURES:
        return ()
    if not _OPTION_NAME.fullmatch(name):
        raise UrlError("path_not_allowed", "Write option names in lower case, unescaped.")
    if name in _LIMIT_OPTIONS:
        raise UrlError(
            "path_not_allowed", f"Remove the {name} option: it lifts a limit of the server."
        )
    if name in _RADIUS_OPTIONS:
        bounds.require_small_radius(arguments.partition(":")[0])
    if name in _SOURCE_OPTIONS:
        return list(filter(None, arguments.split(":")))
    # This covers options that imgproxy has yet to add.
    return () if name in _TEXT_OPTIONS else _HTTP_IN_BASE64.findall(option)


def _check_size(options: list[str], picture: bounds.Picture) -> None:
    """imgproxy takes the last of a repeated option. The largest is never less."""
    largest: dict[str, float] = {}
    numbers = pipelines = 0
    for option in (*options, _NEXT_PIPELINE):
        name, *arguments = option.split(":", 6)
        if name in _MEASURES:
            for measure, argument in zip(_MEASURES[name], arguments, strict=False):
                if measure and argument:
                    numbers += 1
                    largest[measure] = max(bounds.magnitude(argument), largest.get(measure, 0))
            bounds.require_few_parameters(numbers)
        elif name == _NEXT_PIPELINE and largest:
            bounds.require_few_sizes(pipelines := pipelines + 1)
            _follow_pipeline(largest.get, picture)
            largest.clear()


def _follow_pipeline(size: Callable[[str, float], float], picture: bounds.Picture) -> None:
    picture.resize(size("width", 0), size("height", 0))
    if (zoom := size("zoom", 1)) > 1:
        picture.resize(picture.width * zoom, picture.height * zoom)
    top = size("top", 0)  # as in CSS, a side that is left out follows another
    right = size("right", top)
    across, down = right + size("left", right), top + size("bottom", top)
    if across or down:
        picture.pad(across, down)
    picture.magnify(size("dpr", 1))
    if scale := size("mark_scale", 0):
        picture.require_length(max(picture.width, picture.height) * scale)
    picture.require_length(size("mark", 0))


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
    return ":" in segment or segment == _NEXT_PIPELINE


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


class ImgproxyVendor(Vendor):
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
        key = read.optional("IMGPROXY_KEY", parsers.hexadecimal)
        salt = read.optional("IMGPROXY_SALT", parsers.hexadecimal)
        sources = read.listed("IMGPROXY_ALLOWED_SOURCES", parse_sources)
        size = read.defaulted("IMGPROXY_SIGNATURE_SIZE", parsers.whole_number(1, 32))
        if key and salt and sources:
            self.scheme = read.optional(
                "IMGPROXY_URL",
                lambda url: Imgproxy(
                    parsers.web_url(url), key, salt, sources, size, settings.max_image_side
                ),
            )
