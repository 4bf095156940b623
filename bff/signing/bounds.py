"""Limits on the work that one URL may ask of its image server, and of the gateway.

Each `limit_` function raises `UrlError` with the code too_large.
"""

import math
import re

from bff.errors import UrlError

DEFAULT_MAX_SIDE = 8192
MAX_PARAMETERS = 200
MAX_SOURCES = 16
MAX_SIZES = 32  # these cost several times what another parameter does to check
MAX_RADIUS = 150  # of a filter whose time grows with it; thumbor holds its own blur to this
MAX_ENLARGEMENT = 5  # how far a URL may enlarge a source whose size it does not state

_DECIMAL = re.compile(r"[+-]?(?:[0-9]{1,12}(?:\.[0-9]{0,20})?|\.[0-9]{1,20})")
_WORD = re.compile(r"(?![ +-]*(?:inf|nan))[a-z _-]{0,32}", re.ASCII | re.IGNORECASE)


def limit_parameters(count: int) -> None:
    if count > MAX_PARAMETERS:
        raise UrlError("too_large", f"A URL may have {MAX_PARAMETERS} parameters.")


def limit_sources(count: int) -> None:
    if count > MAX_SOURCES:
        raise UrlError("too_large", f"A URL may load {MAX_SOURCES} images.")


def limit_sizes(count: int) -> None:
    if count > MAX_SIZES:
        raise UrlError("too_large", f"A URL may have {MAX_SIZES} sizes or encoded parameters.")


def limit_radius(text: str) -> None:
    if magnitude(text) > MAX_RADIUS:
        raise UrlError("too_large", f"A filter's radius may be {MAX_RADIUS} at most.")


def count_pairs(query: str) -> int:
    return query.count("&") + 1 if query else 0


def magnitude(text: str) -> float:
    """A number without its sign, or 0 for nothing and for a word such as "auto".

    Parsers disagree about the rest ("1e9", "0x9", "9_000", "inf"), so it counts as too large.
    """
    if len(text) < 12 and text.isascii() and text.replace(".", "", 1).isdigit():
        return float(text)
    if _DECIMAL.fullmatch(text):
        return abs(float(text))
    if not text or _WORD.fullmatch(text):
        return 0.0
    raise UrlError("too_large", "Write each size as a plain decimal number, so it can be checked.")


def aspect_ratio(text: str, separator: str = ":") -> float:
    """Width over height, from "16:9" or "1.5"; or 0 for none."""
    width, _, height = text.partition(separator)
    return magnitude(width) / (magnitude(height) or 1)


class ImageSize:
    """An image's size as a URL's steps change it. Each method raises if it gets too large.

    The gateway never sees the source, and assumes a square that `MAX_ENLARGEMENT` would bring
    to the limit. So only the server can bound a side that follows from the source's own shape.
    """

    __slots__ = ("_max_side", "_ratio", "has_branched", "height", "source_side", "width")

    def __init__(self, max_side: int) -> None:
        self._max_side = max_side
        self._ratio = 1.0
        self.has_branched = False
        self.width = self.height = self.source_side = max_side / MAX_ENLARGEMENT

    def resize(
        self, width: float, height: float, aspect: float = 0, *, crops: bool = False
    ) -> None:
        """Scale to these sides, where 0 is unset. With `crops`, `aspect` alone never pads."""
        if aspect and (width or height):
            width, height = max(width, height * aspect), max(height, width / aspect)
        elif aspect:
            pick = min if crops else max
            width = pick(self.width, self.height * aspect)
            height = pick(self.height, self.width / aspect)
        elif not height:
            if not width:
                return
            height = self.height * width / self.width
        elif not width:
            width = self.width * height / self.height
        self._set(width, height)

    def pad(self, across: float, down: float) -> None:
        self._set(self.width + across, self.height + down)

    def rotate(self, degrees: float) -> None:
        if degrees % 180 == 90:
            self._set(self.height, self.width)
        elif degrees % 180:
            diagonal = math.hypot(self.width, self.height)
            self._set(diagonal, diagonal)

    def magnify(self, factor: float) -> None:
        """Apply a pixel ratio or a zoom, which also multiplies every later step."""
        if factor > 1:
            self._ratio *= factor
            self._set(self.width, self.height)

    def branch(self) -> None:
        """Start a layer or a condition. Later steps may miss the image, so none can shrink it."""
        self.has_branched = True

    def require_length(self, pixels: float) -> None:
        """Apply the limit to another length, such as a watermark's side or a font's size."""
        if pixels * self._ratio >= self._max_side + 0.5:
            raise image_too_large(self._max_side)

    def _set(self, width: float, height: float) -> None:
        if (width if width > height else height) * self._ratio >= self._max_side + 0.5:
            raise image_too_large(self._max_side)
        if not self.has_branched or width > self.width:
            self.width = width if width > 1 else 1
        if not self.has_branched or height > self.height:
            self.height = height if height > 1 else 1


def image_too_large(max_side: int) -> UrlError:
    return UrlError(
        "too_large",
        f"An image may be {max_side:,} pixels a side, with its pixel ratio, padding and overlays. "
        "Ask for less, or raise BFF_MAX_IMAGE_SIDE.",
    )


def unchecked_size(name: str) -> UrlError:
    """The error for a size that is an expression."""
    return UrlError(
        "option_not_allowed", f"Give {name} as a plain number: an expression cannot be checked."
    )
