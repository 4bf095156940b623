"""imgix: `/<path>?<parameters>&s=<signature>`, where the path may be an escaped URL."""

import hashlib
import re
from collections.abc import Iterator

from bff.errors import UrlError
from bff.finding import Finding, warning
from bff.settings import Reader, Setting, parsers
from bff.settings.gateway import Settings
from bff.signing import bounds
from bff.signing.base_url import BaseUrl
from bff.signing.escapes import STRAY_PERCENT, escape
from bff.signing.expiry import Expiry, unix_times
from bff.signing.options import ambiguous_url
from bff.signing.sources import AllowedPaths, AllowedSources, parse_sources
from bff.url import BrowserUrl
from bff.vendors.base import Vendor
from bff.vendors.images.imgix import billed, checks

_UNSAFE_IN_PATH = re.compile(r"[^A-Za-z0-9_.~%/&$;=@,-]")
_UNSAFE_IN_URL = re.compile(r"[^A-Za-z0-9_.~%-]")
_NOT_PLAIN = re.compile(r"[^A-Za-z0-9_./-]")
_SIGNATURE_NAMES = ("s", "%73")


def imgix_signature(path: str, query: str, *, token: str) -> str:
    """The value of `s` for `path`, with its leading slash, and `query`, without its "?"."""
    signed = f"{token}{path}?{query}" if query else f"{token}{path}"
    return hashlib.md5(signed.encode()).hexdigest()


class Imgix:
    """Signs imgix URLs that load only from the imgix source's own storage and from `sources`.

    `paths` limits which of its own files, and `features` which billed features. None allows all.
    """

    def __init__(
        self,
        url: str,
        token: str,
        sources: AllowedSources,
        max_side: int = bounds.DEFAULT_MAX_SIDE,
        paths: AllowedPaths | None = None,
        features: billed.AllowedFeatures | None = None,
    ) -> None:
        if not token or not token.isprintable():
            raise ValueError("The token must be one line of text.")
        self._base = BaseUrl.parse(url)
        if self._base.prefix != "/":
            raise ValueError("An imgix address has no path: write it as https://shop.imgix.net.")
        self._token = token
        self._rules = checks.Rules(self._base.origin, sources, paths, features, max_side)
        self.origins = (self._base.origin,)

    def sign(self, url: BrowserUrl, expiry: Expiry | None = None) -> str:
        path = _escape_like_the_sdk(self._base.path_of(url))
        if not path:
            raise UrlError("path_not_allowed", "Put the image's path after the host.")
        bounds.limit_parameters(url.query.count("&") - 1)  # two may be expires and s
        given = url.query.split("&")
        pairs = [pair for pair in given if pair.partition("=")[0] not in _SIGNATURE_NAMES]
        if expiry:
            was_signed = len(pairs) < len(given)
            pairs, expiries = _split_expiries(pairs)
        query = "&".join(pairs)
        checks.UrlCheck(self._rules).image(path, query, is_ours=True, depth=0)
        if expiry:
            query = "&".join([*pairs, f"expires={expiry.choose(expiries, was_signed=was_signed)}"])
        signature = "s=" + imgix_signature(f"/{path}", query, token=self._token)
        return self._base.url_for(
            path, f"{query}&{signature}" if query else signature, url.fragment
        )

    def expiry_of(self, url: BrowserUrl) -> int | None:
        values = re.findall("(?:^|&)expires=([^&]*)", url.query)
        return min(unix_times(values), default=None)


def _split_expiries(pairs: list[str]) -> tuple[list[str], list[str]]:
    """The pairs that are not `expires` in any spelling, and the values of those that are."""
    kept, expiries = [], []
    for pair in filter(None, pairs):
        if _is_expiry(pair):
            expiries.append(pair.partition("=")[2])
            continue
        if ";" in pair:  # some parsers split there too
            bounds.limit_parameters(pair.count(";"))
            if any(map(_is_expiry, pair.split(";"))):
                raise ambiguous_url('Put "&" before expires, or write ";" as %3B.')
        kept.append(pair)
    return kept, expiries


def _is_expiry(pair: str) -> bool:
    return checks.parameter_name(pair.partition("=")[0]) in ("expires", "expires64")


def _escape_like_the_sdk(path: str) -> str:
    """Escape what imgix's Python package would, such as "+". Existing escapes are kept."""
    if not (path.startswith("/") or _NOT_PLAIN.search(path)):
        return path
    if checks.reading_cost(path) > checks.MAX_CHARACTERS_READ:
        raise checks.too_much_to_read()
    if not checks.is_proxied(path):
        return escape(STRAY_PERCENT.sub("%25", path), _UNSAFE_IN_PATH)
    return escape(path, _UNSAFE_IN_URL) if "/" in path else path


class ImgixVendor(Vendor):
    """Reads the IMGIX_* settings."""

    SETTINGS = (
        Setting("IMGIX_URL"),
        Setting("IMGIX_TOKEN", secret=True),
        Setting("IMGIX_ALLOWED_SOURCES"),
        Setting("IMGIX_ALLOWED_PATHS"),
        Setting(billed.SETTING),
    )
    SIGNS_WITH = "IMGIX_*"

    def __init__(self, read: Reader, settings: Settings) -> None:
        read.require("IMGIX_URL", "IMGIX_TOKEN", when=["IMGIX_ALLOWED_SOURCES"])
        token = read.secret("IMGIX_TOKEN")
        sources = read.listed("IMGIX_ALLOWED_SOURCES", parse_sources) or AllowedSources([])
        paths = self._paths = read.listed("IMGIX_ALLOWED_PATHS", AllowedPaths)
        features = self._billed = read.listed(billed.SETTING, billed.AllowedFeatures)
        side = settings.max_image_side
        if token:
            self.scheme = read.optional(
                "IMGIX_URL",
                lambda url: Imgix(parsers.web_url(url), token, sources, side, paths, features),
            )

    def check(self) -> Iterator[Finding]:
        if self.scheme and not self._billed:
            yield warning(
                "Any visitor can have imgix's AI and video parameters signed. imgix bills one AI "
                "call as 1,000 renders, and the spending cap does not count it.",
                f"Set {billed.SETTING}=none, or list those that you use, such as bg-remove.",
            )
        if self.scheme and not self._paths:
            yield warning(
                "Any visitor can have any file in your imgix source signed, private ones included.",
                "List the public folders in IMGIX_ALLOWED_PATHS, such as products/, or / for all.",
            )
