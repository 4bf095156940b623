"""imgix: `/<path>?<parameters>&s=<signature>`, where the path may be an escaped URL."""

import hashlib
import re
from collections.abc import Iterator

from bff.errors import UrlError
from bff.settings import Reader, Setting, parsers
from bff.settings.gateway import Settings
from bff.signing import bounds
from bff.signing.escapes import STRAY_PERCENT, escape, unescape, unescape_form
from bff.signing.mount import Mount
from bff.signing.sources import (
    AllowedSources,
    decode_base64url,
    parse_sources,
    require_certain_path,
)
from bff.url import BrowserUrl
from bff.vendors.base import Vendor

MAX_NESTING = 4
# A nested source is read again at each level. This bounds the sum, where "%" and "/" count more.
MAX_CHARACTERS_READ = 42_000

_ABSOLUTE = re.compile(r"\s*+(?://|(?i:https?:|[a-z])(?:(?<=:)|[A-Za-z0-9+.-]*+:/))")
_UNSAFE_IN_PATH = re.compile(r"[^A-Za-z0-9_.~%/&$;=@,-]")
_UNSAFE_IN_URL = re.compile(r"[^A-Za-z0-9_.~%-]")
_NOT_PLAIN = re.compile(r"[^A-Za-z0-9_./-]")
_COLOUR_OR_SHAPE = re.compile(r"#?[0-9A-Fa-f]*|ellipse|corners")

# Names as `_parameters` gives them: no hyphens, no "64" and no layer number.
_SOURCE_PARAMETERS = frozenset({
    "mark", "m", "blend", "b", "mask",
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


def imgix_signature(path: str, query: str, *, token: str) -> str:
    """The value of `s` for `path`, with its leading slash, and `query`, without its "?"."""
    signed = f"{token}{path}?{query}" if query else f"{token}{path}"
    return hashlib.md5(signed.encode()).hexdigest()


class Imgix:
    """Signs imgix URLs that load only from the imgix source's own storage and from `sources`.

    imgix does not publish its parser. So any parameter whose value is a URL counts as a source,
    and any source is checked as if it were an imgix URL with parameters of its own.
    """

    def __init__(
        self, url: str, token: str, sources: AllowedSources, max_side: int = bounds.DEFAULT_MAX_SIDE
    ) -> None:
        if not token or not token.isprintable():
            raise ValueError("The token must be one line of text.")
        self._mount = Mount.parse(url)
        if self._mount.prefix != "/":
            raise ValueError("An imgix address has no path: write it as https://shop.imgix.net.")
        self._token = token
        self._sources = sources
        self._max_side = max_side
        self.origins = (self._mount.origin,)

    def sign(self, url: BrowserUrl) -> str:
        path = _as_imgix_writes(self._mount.path_of(url))
        if not path:
            raise UrlError("path_not_allowed", "Put the image's path after the host.")
        bounds.require_few_parameters(url.query.count("&"))  # one more may be an old signature
        query = "&".join(
            [pair for pair in url.query.split("&") if pair.partition("=")[0] not in ("s", "%73")]
        )
        check = _Check(self._mount.origin, self._sources, self._max_side)
        check.image(path, query, is_ours=True, depth=0)
        signature = "s=" + imgix_signature(f"/{path}", query, token=self._token)
        return self._mount.url_for(
            path, f"{query}&{signature}" if query else signature, url.fragment
        )


class _Check:
    """Follows everything that one URL loads."""

    def __init__(self, origin: str, sources: AllowedSources, max_side: int) -> None:
        self._origin = origin
        self._sources = sources
        self._max_side = max_side
        self._images = self._parameters = self._characters = self._costly = 0

    def image(self, path: str, query: str, *, is_ours: bool, depth: int) -> None:
        """Check what one image loads. `path` has no leading slash."""
        if depth > MAX_NESTING:
            raise UrlError("source_not_allowed", f"Nest sources at most {MAX_NESTING} deep.")
        self._count(path, query)
        if _is_outside(path):
            is_ours = False
            # A "+" here may be a plus or, as imgix's Python package writes it, a space.
            self._sources.require(unescape_form(path))
            self._url(unescape(path), depth + 1)
        else:
            require_certain_path(path)

        sizes = []
        for name, value, is_encoded in _parameters(query):
            if is_encoded or name in _MEASURES:
                self._costly += 1
                bounds.require_few_sizes(self._costly)
            if name in _MEASURES:
                sizes.append((name, value))
            elif name in _BASE_PARAMETERS:
                raise UrlError(
                    "source_not_allowed", "Leave out the base URL, and give each overlay in full."
                )
            elif not value.isalnum() and _ABSOLUTE.match(value):
                self._url(value, depth + 1)
            elif name in _SOURCE_PARAMETERS and not _COLOUR_OR_SHAPE.fullmatch(value):
                if not is_ours:  # it could reach any path on the outside host
                    raise UrlError(
                        "source_not_allowed", "Give an outside image's overlays as full URLs."
                    )
                self._relative(value, is_ours=True, depth=depth + 1)
        if sizes:
            _check_size(sizes, bounds.Picture(self._max_side))

    def _count(self, path: str, query: str) -> None:
        self._images += 1
        bounds.require_few_sources(self._images)
        self._parameters += bounds.count_pairs(query)
        if ";" in query:
            self._parameters += query.count(";") + sum(";" in pair for pair in query.split("&"))
        bounds.require_few_parameters(self._parameters)
        self._characters += _weight(path) + _weight(query)
        if self._characters > MAX_CHARACTERS_READ:
            raise _too_much_to_read()

    def _url(self, url: str, depth: int) -> None:
        is_ours = url.startswith(f"{self._origin}/")
        if not is_ours:
            self._sources.require(url)
        address, _, query = url.partition("://")[2].partition("?")
        self.image(address.partition("/")[2], query, is_ours=is_ours, depth=depth)

    def _relative(self, reference: str, *, is_ours: bool, depth: int) -> None:
        path, _, query = reference.removeprefix("/").partition("?")
        self.image(path, query, is_ours=is_ours, depth=depth)


def _weight(text: str) -> int:
    return len(text) + 11 * text.count("%") + 3 * text.count("/")


def _too_much_to_read() -> UrlError:
    return UrlError("too_large", "The URL has too many escapes, or too much nested in it.")


def _is_outside(path: str) -> bool:
    decoded = unescape(path)
    if ":" not in decoded and "//" not in decoded:
        return decoded.startswith("/")
    return decoded.startswith("/") or bool(_ABSOLUTE.match(decoded.lstrip("+")))


def _as_imgix_writes(path: str) -> str:
    """Escape what imgix's Python package would, such as "+". Existing escapes are kept."""
    if not (path.startswith("/") or _NOT_PLAIN.search(path)):
        return path
    if _weight(path) > MAX_CHARACTERS_READ:
        raise _too_much_to_read()
    if not _is_outside(path):
        return escape(STRAY_PERCENT.sub("%25", path), _UNSAFE_IN_PATH)
    return escape(path, _UNSAFE_IN_URL) if "/" in path else path


def _parameters(query: str) -> Iterator[tuple[str, str, bool]]:
    """Names and values, text overlays aside; and whether each was escaped or in base64."""
    pairs = query.split("&")
    if ";" in query:  # some parsers split there too
        pairs += [part for pair in pairs if ";" in pair for part in pair.split(";")]
    for pair in dict.fromkeys(pairs):
        spelling, _, value = pair.partition("=")
        if not value:
            continue
        is_escaped = "%" in pair
        if not spelling.isalnum():
            spelling = "".join(unescape_form(spelling).partition("[")[0].split())
            spelling = spelling.replace("-", "").replace("_", "")
        name = spelling.lower().removesuffix("64")
        if name not in _TEXT_PARAMETERS:
            if not value.isalnum():
                value = unescape_form(value)
            is_base64 = spelling.endswith("64")
            yield name, decode_base64url(value) if is_base64 else value, is_escaped or is_base64


def _check_size(sizes: list[tuple[str, str]], picture: bounds.Picture) -> None:
    """Of a parameter that is repeated, or has an alias, imgix may take any."""
    largest = _NO_SIZES.copy()
    aspects = []
    for name, value in sizes:
        if name == "ar":
            aspects.append(bounds.aspect_ratio(value))
        elif (size := bounds.magnitude(value.partition(",")[0])) > largest[_MEASURES[name]]:
            largest[_MEASURES[name]] = size
    width, height = largest["width"], largest["height"]
    width *= picture.width if width <= 1 else 1  # up to 1, it is a share of the source's
    height *= picture.height if height <= 1 else 1
    if aspects and (aspects := list(filter(None, aspects))):
        width, height = max(width, height * max(aspects)), max(height, width / min(aspects))
    picture.resize(width, height)
    if margins := 2 * (largest["pad"] + largest["border"]):
        picture.pad(margins, margins)
    picture.magnify(largest["dpr"])
    if largest["percent"] or largest["overlay"]:
        overlay = max(picture.width, picture.height) * largest["percent"] / 100
        picture.require_length(max(overlay, largest["overlay"]))


class ImgixVendor(Vendor):
    SETTINGS = (
        Setting("IMGIX_URL"),
        Setting("IMGIX_TOKEN", secret=True),
        Setting("IMGIX_ALLOWED_SOURCES"),
    )
    SIGNS_WITH = "IMGIX_*"

    def __init__(self, read: Reader, settings: Settings) -> None:
        read.require("IMGIX_URL", "IMGIX_TOKEN", when=["IMGIX_ALLOWED_SOURCES"])
        token = read.secret("IMGIX_TOKEN")
        sources = read.listed("IMGIX_ALLOWED_SOURCES", parse_sources) or AllowedSources([])
        if token:
            self.scheme = read.optional(
                "IMGIX_URL",
                lambda url: Imgix(parsers.web_url(url), token, sources, settings.max_image_side),
            )
