"""Checks and signs Snowcone mockup URLs."""

import re
from collections.abc import Sequence

from bff.errors import UrlError
from bff.signing import bounds
from bff.signing.escapes import unescape, unescape_form
from bff.signing.sources import AllowedSources
from bff.url import MAX_URL_LENGTH, BrowserUrl, parse_url
from bff.vendors.snowcone.recipe import Recipe

IMAGE_BASE = "https://img.snowcone.app"

# Matched after unescaping, so that no server can read a second segment into it.
_PRODUCT_PATH = re.compile(r"/[^/\\?#%;\x00-\x1f\x7f]+")
_NOTHING = re.compile("(?!)")
_TALLEST_ASPECT = 2 / 3


class Snowcone:
    """Signs one shop's mockup URLs.

    The signature covers path and query but not the host, so it would be just as good on the
    vendor's other endpoints. That is why only a single product segment is ever signed.

    The query is read to check it, but its bytes go out as they came in.
    """

    def __init__(
        self,
        *,
        shop: str,
        secret: str,
        origins: Sequence[str] = (IMAGE_BASE,),
        recipe: Recipe | None = None,
        sources: AllowedSources | None = None,
        max_side: int = bounds.DEFAULT_MAX_SIDE,
    ) -> None:
        self.shop = shop
        self.origins = origins
        self._signature_of = (recipe or Recipe()).keyed(secret)
        self._sources = sources
        self._max_side = max_side
        self._plain_url = _NOTHING if sources else _plain_url_pattern(origins, shop, max_side)

    def sign_plain(self, texts: Sequence[str]) -> list[str | None]:
        """What `sign` gives, without the parser, for URLs that plainly need no change.

        The others come back as None.
        """
        signature_of = self._signature_of
        return [
            match and f"{match.string}&signature={signature_of(match[1])}"
            for match in map(self._plain_url.fullmatch, texts)
        ]

    def sign(self, url: BrowserUrl) -> str:
        if not _PRODUCT_PATH.fullmatch(unescape(url.path)):
            raise UrlError("path_not_allowed", "The path must be one product, such as /BEEB77.")
        bounds.limit_parameters(url.query.count("&"))  # one more may be an old signature
        kept, shops, assets, widths, aspects = [], [], [], [], []
        escaped_names = 0
        for pair in url.query.split("&"):
            name, _, value = pair.partition("=")
            if "%" in name:
                bounds.limit_sizes(escaped_names := escaped_names + 1)
                name = unescape(name)
            if name == "signature":
                continue
            kept.append(pair)
            if name == "shop":
                shops.append(value)
            elif name == "asset" or name.startswith(("asset.", "asset[")):  # some parsers nest
                assets.append(value)
            elif name == "width" or name.startswith("width["):
                widths.append(value)
            elif name == "aspect" or name.startswith("aspect["):
                aspects.append(value)
        bounds.limit_parameters(len(kept))
        if len(shops) != 1 or unescape_form(shops[0]) != self.shop:
            raise UrlError("wrong_shop", self._wrong_shop_message(url, shops))
        if widths or aspects:
            self._check_size(set(widths), set(aspects))
        if self._sources is not None:
            bounds.limit_sources(len(assets))
            for asset in assets:
                self._sources.require(unescape_form(asset), is_unescaped=True)
        target = f"{url.path}?{'&'.join(kept)}"
        return f"{url.origin}{target}&signature={self._signature_of(target)}{url.fragment}"

    def _check_size(self, widths: set[str], aspects: set[str]) -> None:
        """Bound the output. The largest of a repeated value counts, as the edge may take any."""
        bounds.limit_sizes(len(aspects) + sum("%" in width for width in widths))
        width = max(map(bounds.magnitude, map(unescape_form, widths)), default=0)
        ratios = filter(None, map(bounds.aspect_ratio, map(unescape_form, aspects)))
        bounds.ImageSize(self._max_side).resize(width, 0, min(ratios, default=0))

    def _wrong_shop_message(self, url: BrowserUrl, shops: list[str]) -> str:
        if len(shops) > 1:
            return "The URL has more than one shop parameter. Escape any & in a value as %26."
        if shops:
            return f"The URL is for another shop. This gateway signs only shop={self.shop}."
        if "shop=" in url.fragment:
            return "An unescaped # cuts the query off before its shop. Write # as %23."
        if "amp;shop=" in url.query:
            return "The URL is HTML-escaped: it has &amp; where & belongs."
        return f"The URL has no shop parameter. Add shop={self.shop}."


def _plain_url_pattern(origins: Sequence[str], shop: str, max_side: int) -> re.Pattern[str]:
    """A pattern for the shop's unsigned URLs that are in browser form and well within bounds."""
    if not re.fullmatch(r"[A-Za-z0-9_.-]+", shop):
        return _NOTHING
    origin = "|".join(re.escape(parse_url(origin).origin) for origin in origins)
    width = _numbers_below(int(max_side * _TALLEST_ASPECT))
    other = (
        r"(?:(?!shop=|signature=|width=|aspect=)[A-Za-z0-9_.-]++=[A-Za-z0-9_.~!$%()*+,/:;=?@-]*+"
        f"|width=(?:{width})(?![^&])|aspect=(?:16(?::|%3A)9|2(?::|%3A)3))"
    )
    few = f"{{0,{(bounds.MAX_PARAMETERS - 1) // 2}}}+"
    query = f"(?:{other}&){few}shop={re.escape(shop)}(?:&{other}){few}"
    is_short = rf"(?=(?s:.){{0,{MAX_URL_LENGTH}}}+\Z)"
    return re.compile(rf"{is_short}(?:{origin})(/[A-Za-z0-9_-]++\?{query})")


def _numbers_below(limit: int) -> str:
    """A pattern for numbers with fewer digits than `limit`, or with a lower first digit."""
    first, rest = int(str(limit)[0]), len(str(limit)) - 1
    return f"[0-9]{{1,{rest}}}|[0-{first - 1}][0-9]{{{rest}}}"
