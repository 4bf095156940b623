"""ImageKit: `/tr:<transformations>/<file>` or `/<file>?tr=<transformations>`, then `ik-s`."""

import hmac
import re
from collections.abc import Iterator
from functools import partial

from bff.finding import Finding, warning
from bff.settings import Reader, Setting, parsers
from bff.settings.gateway import Settings
from bff.signing import bounds
from bff.signing.base_url import BaseUrl
from bff.signing.expiry import Expiry, unix_times
from bff.signing.options import AllowedOptions, ambiguous_url
from bff.signing.sources import AllowedPaths
from bff.url import BrowserUrl
from bff.vendors.base import Vendor
from bff.vendors.images.imagekit.transformations import OPTIONS, Rules
from bff.vendors.images.media_types import AllowedTypes

NEVER_EXPIRES = "9999999999"
END_MARKER = "bff=end"  # a parameter that means nothing to ImageKit, and ends in a letter

_PARAMETER_NAME = re.compile(r"[\w.-]*", re.ASCII)
_EXPIRY = re.compile("[1-9][0-9]{9}")
_AFTER_A_NUMBERS_DIGITS = ".+-xXabcdefABCDEF"  # as in "1.", "1e+" and "0xf"


class ImageKit:
    """Signs ImageKit URLs that keep to `rules`.

    The expiry follows the URL in the signed string with nothing between, so digits can move from
    one to the other under the same signature:

    - Into the URL: `w-100` until `009999999999` is `w-10000` for ever. So an expiry must have ten
      digits, and any that move leave a date in the past.
    - Into the expiry: `w-401` until `1780000000` is `w-40` until `11780000000`. So `END_MARKER`
      is added where that would extend our expiry, or make too large an image.
    """

    def __init__(self, url: str, key: str, rules: Rules) -> None:
        self._base = BaseUrl.parse(url)
        if self._base.origin.endswith("//ik.imagekit.io") and self._base.prefix == "/":
            raise ValueError("must end in your ImageKit id, as https://ik.imagekit.io/demo")
        self._key = key.encode()
        self._rules = rules
        self.origins = (self._base.origin,)

    def sign(self, url: BrowserUrl, expiry: Expiry | None = None) -> str:
        path = file = self._base.path_of(url)
        bounds.limit_parameters(url.query.count("&") - 2)  # three may be the marker, ik-t and ik-s
        kept, chains, until = self._read_query(url.query)
        last = kept[-1] if kept else path
        others = len(kept) - len(chains) - (last == END_MARKER)
        if path.startswith("tr:"):
            chain, _, file = path.removeprefix("tr:").partition("/")
            chains.append(chain)
        if len(chains) > 1:
            raise ambiguous_url("Give the transformations once, in the path or in the query.")
        bounds.limit_parameters(others)
        needs_marker = bool(chains) and self._rules.check_chain(
            chains[0], others, ends_url=last.startswith("tr=")
        )
        self._rules.check_file(file)

        if expiry:
            given = [] if until == NEVER_EXPIRES else [until]
            until = str(expiry.choose(given, was_signed="&ik-s=" in f"&{url.query}"))
            needs_marker = last.rstrip(_AFTER_A_NUMBERS_DIGITS)[-1:].isdigit()
        if needs_marker:
            kept.append(END_MARKER)
        signed = f"{path}?{'&'.join(kept)}" if kept else path
        signature = hmac.digest(self._key, f"{signed}{until}".encode(), "sha1").hex()
        if until != NEVER_EXPIRES:
            kept.append(f"ik-t={until}")
        return self._base.url_for(path, "&".join([*kept, f"ik-s={signature}"]), url.fragment)

    def expiry_of(self, url: BrowserUrl) -> int | None:
        return min(unix_times(re.findall("(?:^|&)ik-t=([^&]*)", url.query)), default=None)

    def _read_query(self, query: str) -> tuple[list[str], list[str], str]:
        """The pairs to sign, the transformations among them, and the expiry."""
        if ";" in query:
            raise ambiguous_url('Write ";" in the query as %3B.')
        kept, chains, expiries = [], [], []
        for pair in filter(None, query.split("&")):
            name, _, value = pair.partition("=")
            if name == "ik-t":
                expiries.append(value)
            elif name != "ik-s":
                kept.append(pair)
                if name == "tr":
                    chains.append(value)
                elif not _PARAMETER_NAME.fullmatch(name) or name.lower() == "tr":
                    raise ambiguous_url(
                        "Write each parameter's name plainly, and tr in lower case."
                    )
                elif name[:3].lower() == "ik-":
                    self._rules.options.require(name)
        if len(expiries) > 1 or not all(map(_EXPIRY.fullmatch, expiries)):
            raise ambiguous_url("Give ik-t once, as a Unix time of ten digits.")
        return kept, chains, expiries[0] if expiries else NEVER_EXPIRES


class ImageKitVendor(Vendor):
    """Reads the IMAGEKIT_* settings, once the allowed paths are set."""

    _TYPES = "IMAGEKIT_ALLOWED_TYPES"
    _SWITCH = "IMAGEKIT_ALLOWED_PATHS"
    SETTINGS = (
        Setting(_SWITCH),
        Setting("IMAGEKIT_URL_ENDPOINT", only_with=_SWITCH),
        Setting("IMAGEKIT_PRIVATE_KEY", secret=True, only_with=_SWITCH),
        Setting(OPTIONS.setting, only_with=_SWITCH),
        Setting(_TYPES, only_with=_SWITCH),
    )
    SIGNS_WITH = "IMAGEKIT_*"

    def __init__(self, read: Reader, settings: Settings) -> None:
        if not read.has(self._SWITCH):
            return
        read.require(self._SWITCH, "IMAGEKIT_URL_ENDPOINT", "IMAGEKIT_PRIVATE_KEY")
        key = read.secret("IMAGEKIT_PRIVATE_KEY")
        paths = read.listed(self._SWITCH, AllowedPaths)
        allowing = partial(AllowedOptions, OPTIONS)
        options = read.listed(OPTIONS.setting, allowing) or allowing()
        self._types = read.listed(
            self._TYPES, partial(AllowedTypes, self._TYPES, ("image", "video"))
        )
        if key and paths:
            rules = Rules(paths, options, self._types, settings.max_image_side)
            self.scheme = read.optional(
                "IMAGEKIT_URL_ENDPOINT", lambda url: ImageKit(parsers.web_url(url), key, rules)
            )

    def check(self) -> Iterator[Finding]:
        if self.scheme and not self._types:
            yield warning(
                "Any visitor can have ImageKit video transformations signed. ImageKit bills them "
                "by the second, and the spending cap does not count them.",
                f"Set {self._TYPES}=image, or image,video if you serve video.",
            )
