"""thumbor: `/<signature>/<options>/filters:<filters>/<source>`."""

import base64
import hmac
import re

from bff.errors import UrlError
from bff.settings import Reader, Setting, parsers
from bff.settings.gateway import Settings
from bff.signing import bounds
from bff.signing.base_url import BaseUrl
from bff.signing.escapes import unescape
from bff.signing.sources import AllowedSources, parse_sources
from bff.url import BrowserUrl
from bff.vendors.base import Vendor

# thumbor takes options in this order only, before it unescapes anything. The first segment that
# does not fit begins the source, so a looser grammar here would check the wrong address.
_PATH = re.compile(
    r"""(?:unsafe|[\w-]{27}(?:=|%3[Dd]))/
        (?P<signed>
            (?:debug/)?
            (?:meta/)?
            (?:trim(?::top-left|:bottom-right)?(?::\d+)?/)?
            (?:\d+x\d+:\d+x\d+/)?
            (?:(?:adaptive-)?(?:full-)?fit-in/)?
            (?:-?(?:(?P<width>\d+)|orig)?x-?(?:(?P<height>\d+)|orig)?/)?
            (?:(?:left|center|right)/)?
            (?:(?:top|middle|bottom)/)?
            (?:smart/)?
            (?:filters:(?P<filters>.+?)\)/)?
            (?P<source>.+)
        )""",
    re.ASCII | re.VERBOSE,
)

# Any filter that is in neither set might load something, as extract_focal does: it swaps the
# source for a URL that it finds inside it.
_LOADING_FILTERS = frozenset({"frame", "watermark"})
_LOCAL_FILTERS = frozenset({
    "autojpg", "background_color", "blur", "brightness", "colorize", "contrast", "convolution",
    "cover", "curve", "equalize", "fill", "focal", "format", "grayscale", "max_age", "max_bytes",
    "no_upscale", "noise", "proportion", "quality", "red_eye", "rgb", "rotate", "round_corner",
    "saturation", "sharpen", "stretch", "strip_exif", "strip_icc", "upscale",
})  # fmt: skip
# A ")" could end the source early, and a later quote could extend it past its comma.
_SOURCE_THEN_PLACEMENT = re.compile(r"(?P<source>[^,)]+)(?P<placement>,[\w ,.-]*)?")
_MAX_WATERMARK_PERCENT = 1000


def thumbor_signature(path: str, *, key: str) -> str:
    """The signature for `path`, which is all that follows `/unsafe/`."""
    return base64.urlsafe_b64encode(hmac.digest(key.encode(), path.encode(), "sha1")).decode()


class Thumbor:
    """Signs thumbor URLs whose image, watermarks and frames all come from `sources`."""

    def __init__(
        self, url: str, key: str, sources: AllowedSources, max_side: int = bounds.DEFAULT_MAX_SIDE
    ) -> None:
        if not key or not key.isprintable():
            raise ValueError("The security key must be one line of text.")
        self._base = BaseUrl.parse(url)
        self._key = key
        self._sources = sources
        self._max_side = max_side
        self.origins = (self._base.origin,)

    def sign(self, url: BrowserUrl) -> str:
        parts = _PATH.fullmatch(self._base.path_of(url))
        if parts is None:
            raise UrlError(
                "path_not_allowed",
                f"Write a thumbor path as {self._base.prefix}unsafe/<options>/<source>.",
            )
        self._require_source(unescape(parts["source"]))
        width, height = float(parts["width"] or 0), float(parts["height"] or 0)
        longest = max(width, height)
        if longest > self._max_side:
            raise bounds.image_too_large(self._max_side)
        filters = unescape(parts["filters"] or "")
        calls = filters.split("):") if filters else ()
        # Arguments count, as do the cells of a convolution, each of which costs every pixel.
        count = len(calls) + filters.count(",") + filters.count(";") + bounds.count_pairs(url.query)
        bounds.limit_parameters(count)
        bounds.limit_sources(1 + filters.count("watermark(") + filters.count("frame("))
        for call in calls:
            self._check_filter(call, longest if width and height else self._max_side)
        signature = thumbor_signature(parts["signed"], key=self._key)
        return self._base.url_for(f"{signature}/{parts['signed']}", url.query, url.fragment)

    def _check_filter(self, call: str, image_side: float) -> None:
        name, _, arguments = call.partition("(")
        if name == "sharpen":
            bounds.limit_radius(arguments.partition(",")[2].partition(",")[0].strip())
        if name in _LOCAL_FILTERS:
            return
        if name not in _LOADING_FILTERS:
            raise UrlError(
                "source_not_allowed",
                "A filter could load an image that the gateway cannot check. "
                "Use only thumbor's built-in filters, without extract_focal.",
            )
        parts = _SOURCE_THEN_PLACEMENT.fullmatch(arguments)
        if parts is None:
            raise UrlError(
                "source_not_allowed",
                f'Give {name} its source first, with "," written %252C and ")" written %2529.',
            )
        source = parts["source"].strip()
        if source.startswith("'") and source.endswith("'"):
            source = source[1:-1]
        # The HTTP loader unescapes a filter's source a second time; another loader may not.
        self._require_source(source)
        if "%" in source:
            self._require_source(unescape(source))
        # After x, y and alpha come a watermark's sides, which thumbor's MAX_WIDTH does not bound.
        for side in (parts["placement"] or "").split(",", 6)[4:6]:
            percent = bounds.magnitude(side.strip())
            if percent > _MAX_WATERMARK_PERCENT or image_side * percent > self._max_side * 100:
                raise UrlError(
                    "too_large",
                    f"A watermark may be {self._max_side:,} pixels a side, and "
                    f"{_MAX_WATERMARK_PERCENT}% of its image. Over 100%, state both of the "
                    "image's sides.",
                )

    def _require_source(self, source: str) -> None:
        # The same test as thumbor's, to which "HTTP://host" is a source with no scheme.
        url = source if source.startswith("http") else f"http://{source}"
        self._sources.require(url, is_unescaped=True)


class ThumborVendor(Vendor):
    """Reads the THUMBOR_* settings."""

    SETTINGS = (
        Setting("THUMBOR_URL"),
        Setting("THUMBOR_SECURITY_KEY", secret=True, chosen=True),
        Setting("THUMBOR_ALLOWED_SOURCES"),
    )
    SIGNS_WITH = "THUMBOR_*"

    def __init__(self, read: Reader, settings: Settings) -> None:
        read.require("THUMBOR_URL", "THUMBOR_SECURITY_KEY", "THUMBOR_ALLOWED_SOURCES")
        key = read.secret("THUMBOR_SECURITY_KEY")
        sources = read.listed("THUMBOR_ALLOWED_SOURCES", parse_sources)
        if key and sources:
            self.scheme = read.optional(
                "THUMBOR_URL",
                lambda url: Thumbor(parsers.web_url(url), key, sources, settings.max_image_side),
            )
