"""Checks what an imgix URL loads, how large an image it makes, and which features it runs."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from bff.errors import UrlError
from bff.signing import bounds
from bff.signing.colors import COLOR
from bff.signing.escapes import unescape, unescape_form
from bff.signing.sources import (
    AllowedPaths,
    AllowedSources,
    decode_base64url,
    escape_literal_percents,
    require_unambiguous_path,
)
from bff.vendors.images.imgix.billed import AllowedFeatures

MAX_NESTING = 4
# A nested source is read again at each level. This bounds the sum, where "%" and "/" count more.
MAX_CHARACTERS_READ = 42_000

_ABSOLUTE = re.compile(r"\s*+(?://|(?i:https?:|[a-z])(?:(?<=:)|[A-Za-z0-9+.-]*+:/))")
_COLOR = re.compile(f"#?{COLOR}")
_HEX_OR_SHAPE = re.compile(r"#?[0-9A-Fa-f]*|ellipse|corners")

# Names as `_parameters` gives them: no hyphens, no "64" and no layer number.
_SOURCE_PARAMETERS = frozenset({
    "mark", "m", "blend", "b", "mask", "lpreplace", "licenseplatereplace",
    "videomark", "audiomark", "soundtrack", "videosubtitlesrc", "videocaptionsrc",
})  # fmt: skip
_BASE_PARAMETERS = frozenset({"markbase", "mb", "videomarkbase", "audiomarkbase", "soundtrackbase"})
_TEXT_PARAMETERS = frozenset({"txt", "t"})
_MEASURES = {
    name: measure
    for measure, names in {
        "width": "w width minw minwidth",
        "height": "h height minh minheight",
        "dpr": "dpr",
        "aspect": "ar",
        "pad": "pad padleft padright padtop padbottom",
        "border": "border borderleft borderright bordertop borderbottom",
        "overlay": "markw markh markwidth markheight mw mh txtsize tsz txtwidth "
        "blendw blendh blendwidth blendheight bw bh",
        "percent": "markscale ms",
    }.items()
    for name in names.split()
}
_NO_SIZES = dict.fromkeys(_MEASURES.values(), 0.0)


class Rules(NamedTuple):
    """What one imgix source's URLs may do. None allows everything."""

    origin: str
    sources: AllowedSources
    paths: AllowedPaths | None
    features: AllowedFeatures | None
    max_side: int


class UrlCheck:
    """Checks one URL, and in turn each image that it loads.

    imgix does not publish its parser. So any parameter whose value is a URL counts as a source,
    and any source is checked as if it were an imgix URL with parameters of its own.
    """

    __slots__ = ("_characters", "_costly", "_images", "_parameters", "_rules")

    def __init__(self, rules: Rules) -> None:
        self._rules = rules
        self._images = self._parameters = self._characters = self._costly = 0

    def image(self, path: str, query: str, *, is_ours: bool, depth: int) -> None:
        """Check one image. `path` has no leading slash, and `is_ours` if it is on our origin."""
        _, sources, paths, features, max_side = self._rules
        if depth > MAX_NESTING:
            raise UrlError("source_not_allowed", f"Nest sources at most {MAX_NESTING} deep.")
        self._count(path, query)
        if is_proxied(path):
            is_ours = False
            # A "+" here may be a plus or, as imgix's Python package writes it, a space.
            sources.require(unescape_form(path), is_unescaped=True)
            self._url(unescape(path), depth + 1)
        else:
            require_unambiguous_path(path)
            if paths and is_ours:
                paths.require(path)
            if features and unescape(path).strip("/").lower() == "ai":  # the generative endpoint
                features.require("text2image", "true")

        sizes = []
        for name, value, is_encoded in _parameters(query):
            if features:
                features.require(name, value)
            if not value:
                continue
            if name in _MEASURES:
                self._costly += 1
                sizes.append((name, value))
                continue
            if is_encoded:
                self._costly += 1
                bounds.limit_sizes(self._costly)
            if name in _BASE_PARAMETERS:
                raise UrlError(
                    "source_not_allowed", "Leave out the base URL, and give each overlay in full."
                )
            if not value.isalnum() and _ABSOLUTE.match(value):
                self._url(value, depth + 1)
            elif name in _SOURCE_PARAMETERS and self._is_file(name, value, is_ours=is_ours):
                if not is_ours:  # it could reach any path on the outside host
                    raise UrlError(
                        "source_not_allowed", "Give an outside image's overlays as full URLs."
                    )
                file, _, options = escape_literal_percents(value).removeprefix("/").partition("?")
                self.image(file, options, is_ours=True, depth=depth + 1)
        if sizes:
            bounds.limit_sizes(self._costly)
            _check_size(sizes, bounds.ImageSize(max_side))

    def _is_file(self, name: str, value: str, *, is_ours: bool) -> bool:
        """Whether an overlay's value names a file, rather than a color or a shape."""
        if name in ("blend", "b") and _COLOR.fullmatch(value):
            return False
        if is_ours and self._rules.paths:  # mark=cafe is a file outside the allowed paths
            return not (name == "mask" and value in ("ellipse", "corners"))
        return not _HEX_OR_SHAPE.fullmatch(value)

    def _count(self, path: str, query: str) -> None:
        self._images += 1
        bounds.limit_sources(self._images)
        self._parameters += bounds.count_pairs(query)
        if ";" in query:
            self._parameters += query.count(";") + sum(";" in pair for pair in query.split("&"))
        bounds.limit_parameters(self._parameters)
        self._characters += reading_cost(path) + reading_cost(query)
        if self._characters > MAX_CHARACTERS_READ:
            raise too_much_to_read()

    def _url(self, url: str, depth: int) -> None:
        if "%" in url:
            url = escape_literal_percents(url)
        is_ours = url.startswith(f"{self._rules.origin}/")
        if not is_ours:
            self._rules.sources.require(url)
        address, _, query = url.partition("://")[2].partition("?")
        self.image(address.partition("/")[2], query, is_ours=is_ours, depth=depth)


def reading_cost(text: str) -> int:
    """What `text` counts towards `MAX_CHARACTERS_READ`."""
    return len(text) + 11 * text.count("%") + 3 * text.count("/")


def too_much_to_read() -> UrlError:
    return UrlError("too_large", "The URL has too many escapes, or too much nested in it.")


def is_proxied(path: str) -> bool:
    """Whether a path is the address of an outside image, as on a web proxy source."""
    decoded = unescape(path)
    if ":" not in decoded and "//" not in decoded:
        return decoded.startswith("/")
    return decoded.startswith("/") or bool(_ABSOLUTE.match(decoded.lstrip("+")))


def parameter_name(spelling: str) -> str:
    """A name unescaped and in lower case, without hyphens or a layer number. It keeps any "64"."""
    if not spelling.isalnum():
        spelling = "".join(unescape_form(spelling).partition("[")[0].split())
        spelling = spelling.replace("-", "").replace("_", "")
    return spelling.lower()


def _parameters(query: str) -> Iterator[tuple[str, str, bool]]:
    """Each parameter but text overlays: its name, its value, and whether it was encoded."""
    pairs = query.split("&") if query else []
    if ";" in query:  # some parsers split there too
        pairs += [part for pair in pairs if ";" in pair for part in pair.split(";")]
    for pair in dict.fromkeys(pairs):
        name, _, value = pair.partition("=")
        name = name.lower() if name.isalnum() else parameter_name(name)
        if is_base64 := name.endswith("64"):
            name = name[:-2]
        if name not in _TEXT_PARAMETERS:
            if not value.isalnum():
                value = unescape_form(value)
            yield name, decode_base64url(value) if is_base64 else value, is_base64 or "%" in pair


def _check_size(sizes: list[tuple[str, str]], image: bounds.ImageSize) -> None:
    """Bound the output. The largest of a repeated parameter counts, as imgix may take any."""
    largest = _NO_SIZES.copy()
    aspects = []
    for name, value in sizes:
        if name == "ar":
            aspects.append(bounds.aspect_ratio(value))
        elif (size := bounds.magnitude(value.partition(",")[0])) > largest[_MEASURES[name]]:
            largest[_MEASURES[name]] = size
    width, height = largest["width"], largest["height"]
    width *= image.width if width <= 1 else 1  # up to 1, it is a share of the source's
    height *= image.height if height <= 1 else 1
    if aspects and (aspects := list(filter(None, aspects))):
        width, height = max(width, height * max(aspects)), max(height, width / min(aspects))
    image.resize(width, height)
    if margins := 2 * (largest["pad"] + largest["border"]):
        image.pad(margins, margins)
    image.magnify(largest["dpr"])
    if largest["percent"] or largest["overlay"]:
        overlay = max(image.width, image.height) * largest["percent"] / 100
        image.require_length(max(overlay, largest["overlay"]))
