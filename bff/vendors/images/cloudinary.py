"""Cloudinary: `/<resource>/<delivery>/s--<signature>--/<transformations>/<version>/<public id>`."""

import base64
import hashlib
import re
from functools import partial

from bff.errors import UrlError
from bff.settings import Reader, Setting, parsers
from bff.settings.gateway import Settings
from bff.signing import bounds
from bff.signing.escapes import escape, unescape
from bff.signing.mount import Mount
from bff.signing.options import AUTO_PIXEL_RATIO, AllowedOptions, Vocabulary, read_two_ways
from bff.signing.sources import AllowedPaths, AllowedSources, decode_base64url, parse_sources
from bff.url import BrowserUrl
from bff.vendors.base import Vendor

SIGNATURES = {"sha1": ("sha1", 8), "sha256": ("sha256", 8), "sha256-long": ("sha256", 32)}
MAX_ID_LENGTH = 1024

_NUMBER = r"(?:\d{1,9}(?:\.\d{1,20})?|\.\d{1,20})"
_SIZE = rf"[wh]_(?:{_NUMBER}|i[wh])|w_auto(?::\d{{1,3}}(?::\d{{1,9}})?)?"
_SIZE += rf"|ar_{_NUMBER}(?::{_NUMBER})?|dpr_(?:{_NUMBER}|auto)|z_{_NUMBER}"
_FOCUS = "(?:faces?|center|auto|subject|classic|custom)"
OPTIONS = Vocabulary(
    setting="CLOUDINARY_ALLOWED_OPTIONS",
    separator="_",
    usual=re.compile(
        rf"""{_SIZE} | [xy]_-?{_NUMBER}
        | c_(?:scale|m?fit|limit|l?fill|fill_pad|[lm]?pad|crop|thumb|auto|auto_pad)
        | g_(?:(?:north|south)(?:_east|_west)?|east|west|xy_center|{_FOCUS}(?::{_FOCUS}){{0,2}})
        | f_(?:auto(?::image|:animated|:video)?|[a-z0-9]{{3,4}})
        | q_(?:\d{{1,3}}(?::4[24][04])?|auto(?::(?:best|good|eco|low))?(?::sensitive)?)
        | fl_(?:lossy|progressive(?::semi|:steep|:none)?|layer_apply)""",
        re.ASCII | re.VERBOSE,
    ),
    # Any gravity that is not usual names something for an add-on to find.
    billed=re.compile(
        r"^(?:g_.|[bce]_(?:gen_|imagga|adv_|background_removal|bgremoval|dropshadow|enhance|extract"
        r"|upscale|viesus|auto_enhance)|q_jpegmini|e_(?:blur|pixelate)_region\b.*ocr)"
    ),
    kind=re.compile(r"[^:]+"),
    never=re.compile(r"\$|fn(?:_|$)"),
)

_PATH = re.compile(
    r"""(?P<kind>(?:image|video|raw)/(?P<delivery>upload|private|authenticated|fetch))/
        (?:s--[\w-]{8,32}--/)?
        (?P<steps>(?:(?:[a-z]{1,3}_|\$|%24)[^/]*+/)*+)
        (?P<version>v\d+/)?
        (?P<id>.+)""",
    re.ASCII | re.VERBOSE,
)
# The start of a public id that would be something else, were the unsigned parts changed.
_NOT_A_FOLDER = re.compile(
    r"""[a-z][a-z0-9+.-]*: | s--[\w-]*--/ | (?=[^/]*+/)(?:[^/,]*+,)*?\s*(?:\$|(?:
        a|ac|af|ar|b|bl|bo|br|c|co|cs|d|dl|dn|dpr|du|e|eo|f|fl|fn|fps|g|h|if|ki|l|o|p|pg|q|r|so|sp
        |t|u|vc|vs|w|x|y|z)_)""",
    re.ASCII | re.IGNORECASE | re.VERBOSE,
)
_VERSION_FOLDER = re.compile(r"/v[0-9]+/")
_UNSAFE = re.compile(r"[^A-Za-z0-9_./:%-]")
_MEASURED = frozenset({"w", "h", "ar", "dpr", "z"})
_RESHAPING = re.compile("[/,](?:a|ar|bo|dpr|z)_")
_SIZE_OPTION = re.compile(_SIZE, re.ASCII)
_PLAIN_VALUE = re.compile(r"[\w.:;!=-]*", re.ASCII)
_TEXT_LAYER = re.compile(r"text:[\w%.-]+?_(?P<size>\d+)(?:_[\w.-]*)?:(?P<text>[^$]*)", re.ASCII)
_HIDDEN_IN_TEXT = re.compile("%2[4CF]", re.IGNORECASE)
_LAYER_TYPE = re.compile("(?:image:|video:)?(?:upload:|private:|authenticated:)?")
_ANALYTICS = re.compile(r"(?:_[ai]=[\w%=+-]*)?")
_CROPS_THAT_CUT = frozenset({"fill", "lfill", "crop", "thumb", "auto"})


class Cloudinary:
    """Signs Cloudinary URLs that open only `paths` and `sources`, with only `options`.

    The signature covers `<transformations>/<public id>` as one string. It leaves out the delivery
    type, and the version that marks where the id begins. Whoever holds it can change both, so an
    id is refused if it could pass for a transformation, a version or an address to fetch.
    """

    def __init__(
        self,
        url: str,
        secret: str,
        paths: AllowedPaths,
        sources: AllowedSources,
        options: AllowedOptions,
        signature: str = "sha1",
        max_side: int = bounds.DEFAULT_MAX_SIDE,
    ) -> None:
        self._mount = Mount.parse(url)
        if self._mount.origin.endswith("//res.cloudinary.com") and self._mount.prefix == "/":
            raise ValueError("must end in your cloud's name, as https://res.cloudinary.com/demo")
        self._secret = secret
        self._paths = paths
        self._sources = sources
        self._options = options
        self._hash, self._length = SIGNATURES[signature]
        self._max_side = max_side
        self.origins = (self._mount.origin,)

    def sign(self, url: BrowserUrl) -> str:
        parts = _PATH.fullmatch(self._mount.path_of(url))
        if parts is None:
            raise UrlError(
                "path_not_allowed",
                f"Write a Cloudinary path as {self._mount.prefix}image/upload/<transformations>/"
                "<public id>, or with private, authenticated or fetch in place of upload.",
            )
        steps, name = parts["steps"], unescape(parts["id"])
        count = (
            steps.count("/") + steps.count(",") + steps.count(":") + bounds.count_pairs(url.query)
        )
        bounds.require_few_parameters(count)
        bounds.require_few_sizes(len(_RESHAPING.findall(f"/{steps}")))
        if steps:
            self._check_steps(steps[:-1].split("/"), count)
        if parts["delivery"] == "fetch":
            if not _ANALYTICS.fullmatch(url.query):
                raise read_two_ways('Write the "?" of a fetched address as %3F.')
            self._sources.require(name)
        else:
            self._check_public_id(parts["id"], name)

        public_id = escape(name.replace("%", "%25"), _UNSAFE)  # as Cloudinary's packages write it
        digest = hashlib.new(self._hash, f"{steps}{public_id}{self._secret}".encode()).digest()
        signature = base64.urlsafe_b64encode(digest)[: self._length].decode()
        path = f"{parts['kind']}/s--{signature}--/{steps}{parts['version'] or ''}{public_id}"
        return self._mount.url_for(path, url.query, url.fragment)

    def _check_public_id(self, escaped: str, name: str) -> None:
        if len(name) > MAX_ID_LENGTH:
            raise UrlError("too_large", f"A public id may have {MAX_ID_LENGTH:,} characters.")
        self._paths.require(escaped.replace("%2F", "/").replace("%2f", "/"))
        if _NOT_A_FOLDER.match(name) or _VERSION_FOLDER.search(f"/{name}"):
            raise UrlError(
                "path_not_allowed",
                "Cloudinary could read part of this public id as a transformation, a version or "
                "an address. Put transformations before the version, or rename the folder.",
            )

    def _check_steps(self, steps: list[str], count: int) -> None:
        picture, files = bounds.Picture(self._max_side), 1
        for step in steps:
            values: dict[str, str] = {}
            for option in step.split(","):
                name, _, value = option.partition("_")
                if name in values and name != "fl":
                    raise read_two_ways(f"Give {name} once in each transformation.")
                values[name] = value
                if name in _MEASURED:
                    if not _SIZE_OPTION.fullmatch(option):
                        raise bounds.unchecked_size(name)
                    continue
                if name in ("fl", "t") and "." in value:  # a list, of which each part counts
                    bounds.require_few_parameters(count := count + value.count("."))
                    for part in value.split("."):
                        self._options.require(f"{name}_{part}")
                else:
                    self._options.require(option)
                if name in ("l", "u", "d"):
                    bounds.require_few_sources(files := files + 1)
                    self._check_layer(value, picture)
                elif not _PLAIN_VALUE.fullmatch(value):
                    raise read_two_ways("Write transformations with no escape and no variable.")
            _follow(values, picture)

    def _check_layer(self, layer: str, picture: bounds.Picture) -> None:
        if (text := _TEXT_LAYER.fullmatch(layer)) and not _HIDDEN_IN_TEXT.search(layer):
            picture.require_length(bounds.magnitude(text["size"]))
        elif not _PLAIN_VALUE.fullmatch(layer) or layer.startswith("text:"):
            raise read_two_ways('Use no variable in a layer, and write "," in its text as %252C.')
        elif (name := _LAYER_TYPE.sub("", layer, count=1)).startswith("fetch:"):
            self._sources.require(decode_base64url(name.removeprefix("fetch:")))
        else:
            self._paths.require(name.replace(":", "/"))


def _follow(values: dict[str, str], picture: bounds.Picture) -> None:
    """Apply one transformation to `picture`."""
    if "l" in values or "u" in values or "if" in values:
        picture.branch()
    width = _side(values["w"], picture.width, picture) if "w" in values else 0
    height = _side(values["h"], picture.height, picture) if "h" in values else 0
    if "ar" in values:
        aspect = bounds.aspect_ratio(values["ar"])
        picture.resize(width, height, aspect, cuts=values.get("c") in _CROPS_THAT_CUT)
    elif width or height:
        picture.resize(width, height)
    for name, value in values.items():
        if name in ("dpr", "z"):
            picture.magnify(AUTO_PIXEL_RATIO if value == "auto" else float(value))
        elif name == "a":
            picture.rotate(bounds.magnitude(value) if "." not in value else 45)
        elif name == "bo":
            border = 2 * bounds.magnitude(value.partition("px_")[0])
            picture.pad(border, border)
        elif name in ("x", "y") and picture.has_branched:  # a layer past the edge widens the canvas
            picture.require_length(bounds.magnitude(value))


def _side(value: str, now: float, picture: bounds.Picture) -> float:
    if value.isdigit():
        return float(value)
    if "." in value:  # even "2.0" is a multiple of the present size
        return float(value) * now
    fallback = value.split(":")[2:]  # of w_auto:<step>:<fallback>
    return float(fallback[0]) if fallback else picture.source_side


class CloudinaryVendor(Vendor):
    _SWITCH = "CLOUDINARY_ALLOWED_PATHS"
    SETTINGS = (
        Setting(_SWITCH),
        Setting("CLOUDINARY_DELIVERY_URL", only_with=_SWITCH),
        Setting("CLOUDINARY_API_SECRET", secret=True, only_with=_SWITCH),
        Setting("CLOUDINARY_SIGNATURE", "sha1", only_with=_SWITCH),
        Setting("CLOUDINARY_ALLOWED_SOURCES", only_with=_SWITCH),
        Setting(OPTIONS.setting, only_with=_SWITCH),
    )
    SIGNS_WITH = "CLOUDINARY_*"

    def __init__(self, read: Reader, settings: Settings) -> None:
        if not read.has(self._SWITCH):
            return
        read.require(self._SWITCH, "CLOUDINARY_DELIVERY_URL", "CLOUDINARY_API_SECRET")
        secret = read.secret("CLOUDINARY_API_SECRET")
        paths = read.listed(self._SWITCH, AllowedPaths)
        sources = read.listed("CLOUDINARY_ALLOWED_SOURCES", parse_sources) or AllowedSources([])
        allowing = partial(AllowedOptions, OPTIONS)
        options = read.listed(OPTIONS.setting, allowing) or allowing()
        signature = read.defaulted("CLOUDINARY_SIGNATURE", parsers.one_of(*SIGNATURES))
        side = settings.max_image_side
        if secret and paths:
            self.scheme = read.optional(
                "CLOUDINARY_DELIVERY_URL",
                lambda url: Cloudinary(
                    parsers.web_url(url), secret, paths, sources, options, signature, side
                ),
            )
