"""ImageKit: `/tr:<transformations>/<file>` or `/<file>?tr=<transformations>`, then `ik-s`."""

import base64
import hmac
import re
from copy import copy
from functools import partial

from bff.errors import UrlError
from bff.settings import Reader, Setting, parsers
from bff.settings.gateway import Settings
from bff.signing import bounds
from bff.signing.escapes import unescape
from bff.signing.mount import Mount
from bff.signing.options import AUTO_PIXEL_RATIO, AllowedOptions, Vocabulary, read_two_ways
from bff.signing.sources import AllowedPaths
from bff.url import BrowserUrl
from bff.vendors.base import Vendor

NEVER_EXPIRES = "9999999999"

_NUMBER = r"(?:\d{1,9}(?:\.\d{1,20})?|\.\d{1,20})"
_SIZE = rf"[wh]-(?:{_NUMBER}|auto|i[wh])|ar-{_NUMBER}(?:[-_]{_NUMBER})?"
_SIZE += rf"|dpr-(?:{_NUMBER}|auto)|z-{_NUMBER}"
OPTIONS = Vocabulary(
    setting="IMAGEKIT_ALLOWED_OPTIONS",
    separator="-",
    usual=re.compile(
        rf"""[xy]c?-{_NUMBER} | q-\d{{1,3}} | f-[a-z0-9]{{3,4}} | (?:pr|lo)-(?:true|false)
        | c-(?:force|at_max|at_max_enlarge|at_least|maintain_ratio(?:_no_enlarge)?)
        | cm-(?:extract|pad_resize(?:_no_enlarge)?|pad_extract(?:_no_shrink)?)
        | fo-(?:auto|face|custom|center|left|right|(?:top|bottom)(?:_left|_right)?)
        | ik-(?:sdk-version|attachment)""",
        re.ASCII | re.VERBOSE,
    ),
    billed=re.compile(
        r"^(?:bg-gen|ik-gen|e-(?:bgremove|removedotbg|changebg|edit|gen|upscale|retouch|dropshadow))",
        re.IGNORECASE,
    ),
    kind=re.compile(r"(?:e|bg|ik)-[a-z]+"),
    never=re.compile(r"\$"),
)

_MEASURED = frozenset({"w", "h", "ar", "dpr", "z"})
_SIZE_OPTION = re.compile(_SIZE, re.ASCII)
_OF_A_LAYER = frozenset({"i", "ie", "lx", "ly", "lxc", "lyc", "lfo", "lap"})
_LENGTHS = frozenset({"fs", "lx", "ly", "lxc", "lyc"})
_ESCAPED_SEPARATOR = re.compile("%(?:2[Cc]|3[Aa])")
_ASPECT_WITH_COLON = re.compile(r"(ar-[0-9.]{1,30}+):(?=[0-9.]{1,30}+(?:[,:]|$))")
_SPECIAL_SEGMENT = re.compile(r"/\s*+(tr:|ik-)([^/]*)", re.IGNORECASE)
_ADDRESS = re.compile(r"\s*+[A-Za-z][A-Za-z0-9+.-]*+:")
_PARAMETER_NAME = re.compile(r"[\w.-]*", re.ASCII)
_EXPIRY = re.compile("[1-9][0-9]{9}")


class ImageKit:
    """Signs ImageKit URLs that open only `paths`, with only `options`.

    The expiry follows the URL in the signed string with nothing between, so digits can move from
    one to the other: `w-100` until `009999999999` is `w-10000` for ever. Hence an expiry must have
    ten digits. Any that then move into the URL leave a date in the past.
    """

    def __init__(
        self,
        url: str,
        key: str,
        paths: AllowedPaths,
        options: AllowedOptions,
        max_side: int = bounds.DEFAULT_MAX_SIDE,
    ) -> None:
        self._mount = Mount.parse(url)
        if self._mount.origin.endswith("//ik.imagekit.io") and self._mount.prefix == "/":
            raise ValueError("must end in your ImageKit id, as https://ik.imagekit.io/demo")
        self._key = key.encode()
        self._paths = paths
        self._options = options
        self._max_side = max_side
        self.origins = (self._mount.origin,)

    def sign(self, url: BrowserUrl) -> str:
        path = file = self._mount.path_of(url)
        bounds.require_few_parameters(url.query.count("&") - 1)  # two may be ik-t and ik-s
        kept, chains, expiry = self._read_query(url.query)
        others = len(kept) - len(chains)
        if path.startswith("tr:"):
            chain, _, file = path.removeprefix("tr:").partition("/")
            chains.append(chain)
        if len(chains) > 1:
            raise read_two_ways("Give the transformations once, in the path or in the query.")
        bounds.require_few_parameters(others)
        for chain in chains:
            self._check_chain(chain, others, ends_url=bool(kept) and kept[-1].startswith("tr="))
        self._check_file(file)

        signed = f"{path}?{'&'.join(kept)}" if kept else path
        signature = hmac.digest(self._key, f"{signed}{expiry}".encode(), "sha1").hex()
        if expiry != NEVER_EXPIRES:
            kept.append(f"ik-t={expiry}")
        return self._mount.url_for(path, "&".join([*kept, f"ik-s={signature}"]), url.fragment)

    def _read_query(self, query: str) -> tuple[list[str], list[str], str]:
        """The pairs to sign, the transformations among them, and the expiry."""
        if ";" in query:
            raise read_two_ways('Write ";" in the query as %3B.')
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
                    raise read_two_ways(
                        "Write each parameter's name plainly, and tr in lower case."
                    )
                elif name[:3].lower() == "ik-":
                    self._options.require(name)
        if len(expiries) > 1 or not all(map(_EXPIRY.fullmatch, expiries)):
            raise read_two_ways("Give ik-t once, as a Unix time of ten digits.")
        return kept, chains, expiries[0] if expiries else NEVER_EXPIRES

    def _check_file(self, file: str) -> None:
        name = unescape(file)
        if ":" in name and _ADDRESS.match(name):
            raise UrlError("source_not_allowed", "ImageKit's web proxy addresses are not signed.")
        self._paths.require(file)
        for count, special in enumerate(_SPECIAL_SEGMENT.finditer(f"/{name}"), start=1):
            if special[1].lower() == "tr:" or count > 1:
                raise read_two_ways(
                    "Put tr: first in the path, unescaped, and use one ik- segment."
                )
            self._options.require(special[1] + special[2])  # such as ik-genimg, which is billed

    def _check_chain(self, chain: str, other_parameters: int, *, ends_url: bool) -> None:
        # URLSearchParams escapes every separator. With only some escaped, they may be text.
        if _ESCAPED_SEPARATOR.search(chain) and ("," in chain or ":" in chain):
            raise read_two_ways('Put text that has "," or ":" in base64, as ie-.')
        if "%" in (chain := unescape(chain)):
            raise read_two_ways("Escape the transformations once at most.")
        bounds.require_few_sizes(sum(map(chain.count, ("ar-", "dpr-", "z-", "rt-", "b-"))))
        chain = _ASPECT_WITH_COLON.sub(lambda found: f"{found[1]}-", chain)
        bounds.require_few_parameters(other_parameters + 1 + chain.count(",") + chain.count(":"))
        picture, files = bounds.Picture(self._max_side), 1
        layers: list[str] = []
        sizes: dict[str, str] = {}
        for option in chain.replace(":", ",:,").split(",") if chain else ():
            name, _, value = option.partition("-")
            if name in _MEASURED:
                if not _SIZE_OPTION.fullmatch(option):
                    raise bounds.unchecked_size(name)
                if name in sizes:
                    raise read_two_ways(f"Give {name} once in each transformation.")
                sizes[name] = value
                continue
            if sizes and name in (":", "l", "if"):
                _follow(sizes, picture)
                sizes = {}
            if option == ":":
                continue
            if option == "l-end" and layers:
                layers.pop()
                continue
            if not (layers and name in _OF_A_LAYER):
                self._options.require(option)
            if name in ("l", "if"):
                picture.branch()
                layers += [value] if name == "l" else []
            elif name in ("di", "ff") or (name in ("i", "ie") and layers[-1:] != ["text"]):
                bounds.require_few_sources(files := files + 1)
                self._check_input(name, value)
            elif name in _LENGTHS:
                picture.require_length(bounds.magnitude(value.removeprefix("N")))
            elif name in ("b", "rt"):
                if name in sizes:
                    raise read_two_ways(f"Give {name} once in each transformation.")
                sizes[name] = value
        if ends_url and chain.rpartition(",")[2].rpartition(":")[2].startswith("ar-"):
            # Its last digits can move into the expiry too, which turns 16-100 into 16-1.
            shortened = re.sub(r"([-_]0*[1-9])[0-9]+$", r"\1", sizes["ar"])
            _follow(sizes | {"ar": shortened}, copy(picture))
        _follow(sizes, picture)

    def _check_input(self, name: str, value: str) -> None:
        """A file that a layer, a font or a default image loads."""
        if name == "ie":
            try:
                value = base64.b64decode(value, validate=True).decode()
            except ValueError:
                raise read_two_ways("Give ie- in padded base64.") from None
        is_built_in = value == "ik_canvas" or (name == "ff" and not re.search("[.@/]", value))
        if not is_built_in:
            if _ADDRESS.match(value) or "ik-" in value.lower() or "?" in value:
                raise UrlError("source_not_allowed", "A layer must be a plain file of your own.")
            self._check_file(value.replace("@@", "/").removeprefix("/"))


def _follow(sizes: dict[str, str], picture: bounds.Picture) -> None:
    """Apply one transformation to `picture`."""
    width = _side(sizes["w"], picture.width, picture) if "w" in sizes else 0
    height = _side(sizes["h"], picture.height, picture) if "h" in sizes else 0
    aspect = bounds.aspect_ratio(sizes["ar"].replace("_", "-"), "-") if "ar" in sizes else 0
    picture.resize(width, height, aspect)
    for name, value in sizes.items():
        if name in ("dpr", "z"):
            picture.magnify(AUTO_PIXEL_RATIO if value == "auto" else float(value))
        elif name == "rt":
            picture.rotate(bounds.magnitude(value.removeprefix("N")))
        elif name == "b":
            if not (pixels := value.partition("_")[0]).isdigit():
                raise bounds.unchecked_size("a border")
            picture.pad(border := 2 * bounds.magnitude(pixels), border)


def _side(value: str, now: float, picture: bounds.Picture) -> float:
    if value.isalpha():
        return picture.source_side
    number = float(value)
    return number * now if number < 1 else number


class ImageKitVendor(Vendor):
    _SWITCH = "IMAGEKIT_ALLOWED_PATHS"
    SETTINGS = (
        Setting(_SWITCH),
        Setting("IMAGEKIT_URL_ENDPOINT", only_with=_SWITCH),
        Setting("IMAGEKIT_PRIVATE_KEY", secret=True, only_with=_SWITCH),
        Setting(OPTIONS.setting, only_with=_SWITCH),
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
        side = settings.max_image_side
        if key and paths:
            self.scheme = read.optional(
                "IMAGEKIT_URL_ENDPOINT",
                lambda url: ImageKit(parsers.web_url(url), key, paths, options, side),
            )
