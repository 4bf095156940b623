"""Cloudinary: `/<resource>/<delivery>/s--<signature>--/<transformations>/<version>/<public id>`."""

import base64
import hashlib
import re
from collections.abc import Iterator
from functools import partial

from bff.errors import UrlError
from bff.finding import Finding, warning
from bff.settings import Reader, Setting, parsers
from bff.settings.gateway import Settings
from bff.signing import bounds
from bff.signing.base_url import BaseUrl
from bff.signing.escapes import escape, unescape
from bff.signing.options import AllowedOptions, ambiguous_url
from bff.signing.sources import AllowedPaths, AllowedSources, parse_sources
from bff.url import BrowserUrl
from bff.vendors.base import Vendor
from bff.vendors.images.cloudinary.transformations import OPTIONS, Rules
from bff.vendors.images.media_types import AllowedTypes, is_video_file

SIGNATURES = {"sha1": ("sha1", 8), "sha256": ("sha256", 8), "sha256-long": ("sha256", 32)}
MAX_ID_LENGTH = 1024

_PATH = re.compile(
    r"""(?P<kind>(?P<type>image|video|raw)/(?P<delivery>upload|private|authenticated|fetch))/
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
_RESHAPING = re.compile("[/,](?:a|ar|bo|dpr|z)_")
_ANALYTICS = re.compile(r"(?:_[ai]=[\w%=+-]*)?")


class Cloudinary:
    """Signs Cloudinary URLs that keep to `rules`.

    The signature covers `<transformations>/<public id>` as one string. It leaves out the resource
    type, the delivery type, and the version that marks where the id begins. Whoever holds it can
    change those, so an id is refused if it could pass for a transformation, a version or an
    address to fetch, and one with a video's extension counts as a video under any type.
    """

    def __init__(self, url: str, secret: str, rules: Rules, signature: str = "sha1") -> None:
        self._base = BaseUrl.parse(url)
        if self._base.origin.endswith("//res.cloudinary.com") and self._base.prefix == "/":
            raise ValueError("must end in your cloud's name, as https://res.cloudinary.com/demo")
        self._secret = secret
        self._rules = rules
        self._hash, self._length = SIGNATURES[signature]
        self.origins = (self._base.origin,)

    def sign(self, url: BrowserUrl) -> str:
        parts = _PATH.fullmatch(self._base.path_of(url))
        if parts is None:
            raise UrlError(
                "path_not_allowed",
                f"Write a Cloudinary path as {self._base.prefix}image/upload/<transformations>/"
                "<public id>, or with private, authenticated or fetch in place of upload.",
            )
        steps, name = parts["steps"], unescape(parts["id"])
        count = (
            steps.count("/") + steps.count(",") + steps.count(":") + bounds.count_pairs(url.query)
        )
        bounds.limit_parameters(count)
        if count > bounds.MAX_SIZES:
            bounds.limit_sizes(len(_RESHAPING.findall(f"/{steps}")))
        if types := self._rules.types:
            types.require(parts["type"])
            if is_video_file(name.partition("?")[0]):
                types.require("video")
        if steps:
            self._rules.check(steps[:-1].split("/"), count)
        if parts["delivery"] == "fetch":
            if not _ANALYTICS.fullmatch(url.query):
                raise ambiguous_url('Write the "?" of a fetched address as %3F.')
            self._rules.sources.require(name, is_unescaped=True)
        else:
            self._check_public_id(parts["id"], name)

        public_id = escape(name.replace("%", "%25"), _UNSAFE)  # as Cloudinary's packages write it
        digest = hashlib.new(self._hash, f"{steps}{public_id}{self._secret}".encode()).digest()
        signature = base64.urlsafe_b64encode(digest)[: self._length].decode()
        path = f"{parts['kind']}/s--{signature}--/{steps}{parts['version'] or ''}{public_id}"
        return self._base.url_for(path, url.query, url.fragment)

    def _check_public_id(self, escaped: str, name: str) -> None:
        if len(name) > MAX_ID_LENGTH:
            raise UrlError("too_large", f"A public id may have {MAX_ID_LENGTH:,} characters.")
        self._rules.paths.require(escaped.replace("%2F", "/").replace("%2f", "/"))
        if _NOT_A_FOLDER.match(name) or _VERSION_FOLDER.search(f"/{name}"):
            raise UrlError(
                "path_not_allowed",
                "Cloudinary could read part of this public id as a transformation, a version or "
                "an address. Put transformations before the version, or rename the folder.",
            )


class CloudinaryVendor(Vendor):
    """Reads the CLOUDINARY_* settings, once the allowed paths are set."""

    _TYPES = "CLOUDINARY_ALLOWED_TYPES"
    _SWITCH = "CLOUDINARY_ALLOWED_PATHS"
    SETTINGS = (
        Setting(_SWITCH),
        Setting("CLOUDINARY_DELIVERY_URL", only_with=_SWITCH),
        Setting("CLOUDINARY_API_SECRET", secret=True, only_with=_SWITCH),
        Setting("CLOUDINARY_SIGNATURE", "sha1", only_with=_SWITCH),
        Setting("CLOUDINARY_ALLOWED_SOURCES", only_with=_SWITCH),
        Setting(OPTIONS.setting, only_with=_SWITCH),
        Setting(_TYPES, only_with=_SWITCH),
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
        self._types = read.listed(
            self._TYPES, partial(AllowedTypes, self._TYPES, ("image", "video", "raw"))
        )
        if secret and paths:
            rules = Rules(paths, sources, options, self._types, settings.max_image_side)
            self.scheme = read.optional(
                "CLOUDINARY_DELIVERY_URL",
                lambda url: Cloudinary(parsers.web_url(url), secret, rules, signature),
            )

    def check(self) -> Iterator[Finding]:
        if self.scheme and not self._types:
            yield warning(
                "Any visitor can have Cloudinary video transformations signed. Cloudinary bills "
                "them by the second, and the spending cap does not count them.",
                f"Set {self._TYPES}=image, or list those that you serve, of image, video and raw. "
                "Keep videos outside the allowed paths too, as a signature fits every type.",
            )
