"""Checks an ImageKit URL's file and transformations: their options, layers and sizes."""

import base64
import re
from copy import copy
from dataclasses import dataclass

from bff.errors import UrlError
from bff.signing import bounds
from bff.signing.colors import COLOR
from bff.signing.escapes import unescape
from bff.signing.options import AUTO_PIXEL_RATIO, AllowedOptions, OptionSyntax, ambiguous_url
from bff.signing.sources import AllowedPaths
from bff.vendors.images.media_types import AllowedTypes, is_video_file

_NUMBER = r"(?:\d{1,9}(?:\.\d{1,20})?|\.\d{1,20})"
_SIZE = rf"[wh]-(?:{_NUMBER}|auto|i[wh])|ar-{_NUMBER}(?:[-_]{_NUMBER})?"
_SIZE += rf"|dpr-(?:{_NUMBER}|auto)|z-{_NUMBER}"
OPTIONS = OptionSyntax(
    setting="IMAGEKIT_ALLOWED_OPTIONS",
    separator="-",
    default=re.compile(
        rf"""[xy]c?-{_NUMBER} | q-\d{{1,3}} | f-[a-z0-9]{{3,4}} | (?:pr|lo)-(?:true|false)
        | c-(?:force|at_max|at_max_enlarge|at_least|maintain_ratio(?:_no_enlarge)?)
        | cm-(?:extract|pad_resize(?:_no_enlarge)?|pad_extract(?:_no_shrink)?)
        | fo-(?:auto|face|custom|center|left|right|(?:top|bottom)(?:_left|_right)?)
        | ik-(?:sdk-version|attachment)
        | bl-(?:100|\d{{1,2}}) | e-(?:sharpen(?:-\d{{1,2}})?|grayscale)
        | r-(?:max|\d{{1,4}}|(?:max|\d{{1,4}})(?:_(?:max|\d{{1,4}})){{3}})
        | rt-(?:N?\d{{1,3}}|auto) | fl-(?:h|v|h_v|v_h)
        | bg-(?:dominant|blurred(?:_(?:auto|\d{{1,3}})(?:_N?\d{{1,3}})?)?|{COLOR})""",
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
# An endpoint in front of a web proxy looks like a folder: /proxy/https://other.example/a.jpg.
_ADDRESS_IN_PATH = re.compile(r"/\s*+https?:|://", re.IGNORECASE)


@dataclass(frozen=True, slots=True)
class Rules:
    """What one endpoint's URLs may do. Without `types`, every type is allowed."""

    paths: AllowedPaths
    options: AllowedOptions
    types: AllowedTypes | None
    max_side: int

    def check_file(self, file: str) -> None:
        """Raise `UrlError` unless `file`, which is escaped, is an allowed file of our own."""
        name = unescape(file)
        if ":" in name and (_ADDRESS.match(name) or _ADDRESS_IN_PATH.search(name)):
            raise UrlError("source_not_allowed", "ImageKit's web proxy addresses are not signed.")
        self.paths.require(file)
        if self.types:  # a thumbnail's or a stream's path goes on after the video's name
            is_video = any(map(is_video_file, name.rsplit("/", 2)[-2:]))
            self.types.require("video" if is_video else "image")
        for count, special in enumerate(_SPECIAL_SEGMENT.finditer(f"/{name}"), start=1):
            if special[1].lower() == "tr:" or count > 1:
                raise ambiguous_url(
                    "Put tr: first in the path, unescaped, and use one ik- segment."
                )
            self.options.require(special[1] + special[2])  # such as ik-genimg, which is billed

    def check_chain(self, chain: str, other_parameters: int, *, ends_url: bool) -> bool:
        """Raise `UrlError` unless every transformation in `chain` is allowed.

        Returns whether the URL could make too large an image if it lost its last digits.
        """
        # URLSearchParams escapes every separator. With only some escaped, they may be text.
        if _ESCAPED_SEPARATOR.search(chain) and ("," in chain or ":" in chain):
            raise ambiguous_url('Put text that has "," or ":" in base64, as ie-.')
        if "%" in (chain := unescape(chain)):
            raise ambiguous_url("Escape the transformations once at most.")
        bounds.limit_sizes(sum(map(chain.count, ("ar-", "dpr-", "z-", "rt-", "b-"))))
        chain = _ASPECT_WITH_COLON.sub(lambda found: f"{found[1]}-", chain)
        bounds.limit_parameters(other_parameters + 1 + chain.count(",") + chain.count(":"))
        image, files = bounds.ImageSize(self.max_side), 1
        layers: list[str] = []
        sizes: dict[str, str] = {}
        name = ""
        for option in chain.replace(":", ",:,").split(",") if chain else ():
            name, _, value = option.partition("-")
            if name in _MEASURED:
                if not _SIZE_OPTION.fullmatch(option):
                    raise bounds.unchecked_size(name)
                if name in sizes:
                    raise ambiguous_url(f"Give {name} once in each transformation.")
                sizes[name] = value
                continue
            if sizes and name in (":", "l", "if"):
                _apply(sizes, image)
                sizes = {}
            if option == ":":
                continue
            if option == "l-end" and layers:
                layers.pop()
                continue
            if not (layers and name in _OF_A_LAYER):
                self.options.require(option)
            if name in ("l", "if"):
                image.branch()
                layers += [value] if name == "l" else []
            elif name in ("di", "ff") or (name in ("i", "ie") and layers[-1:] != ["text"]):
                bounds.limit_sources(files := files + 1)
                self._check_input(name, value)
            elif name == "f" and self.types:
                self.types.require_format(value)
            elif name in _LENGTHS:
                image.require_length(bounds.magnitude(value.removeprefix("N")))
            elif name in ("b", "rt"):
                if name in sizes:
                    raise ambiguous_url(f"Give {name} once in each transformation.")
                sizes[name] = value
        is_at_risk = ends_url and name in ("ar", "rt") and _grows_when_cut(name, sizes, image)
        _apply(sizes, image)
        return is_at_risk

    def _check_input(self, name: str, value: str) -> None:
        """Check a file that a layer, a font or a default image loads."""
        if name == "ie":
            try:
                value = base64.b64decode(value, validate=True).decode()
            except ValueError:
                raise ambiguous_url("Give ie- in padded base64.") from None
        is_built_in = value == "ik_canvas" or (name == "ff" and not re.search("[.@/]", value))
        if not is_built_in:
            file = value.replace("@@", "/").removeprefix("/")
            if (
                _ADDRESS.match(value)
                or "?" in value
                or _SPECIAL_SEGMENT.search(unescape(f"/{file}"))
            ):
                raise UrlError("source_not_allowed", "A layer must be a plain file of your own.")
            self.check_file(file)


def _grows_when_cut(name: str, sizes: dict[str, str], image: bounds.ImageSize) -> bool:
    """Whether `image` is too large once an option loses digits, as from ar-16-10 to ar-16-1."""
    value = sizes[name]
    try:
        while value[-1:].isdigit() and (value := value[:-1].removesuffix("."))[-1:].isdigit():
            _apply(sizes | {name: value}, copy(image))
    except UrlError:
        return True
    return False


def _apply(sizes: dict[str, str], image: bounds.ImageSize) -> None:
    """Apply one transformation to `image`."""
    width = _side(sizes["w"], image.width, image) if "w" in sizes else 0
    height = _side(sizes["h"], image.height, image) if "h" in sizes else 0
    aspect = bounds.aspect_ratio(sizes["ar"].replace("_", "-"), "-") if "ar" in sizes else 0
    image.resize(width, height, aspect)
    for name, value in sizes.items():
        if name in ("dpr", "z"):
            image.magnify(AUTO_PIXEL_RATIO if value == "auto" else float(value))
        elif name == "rt":
            image.rotate(bounds.magnitude(value.removeprefix("N")))
        elif name == "b":
            if not (pixels := value.partition("_")[0]).isdigit():
                raise bounds.unchecked_size("a border")
            image.pad(border := 2 * bounds.magnitude(pixels), border)


def _side(value: str, now: float, image: bounds.ImageSize) -> float:
    if value.isalpha():
        return image.source_side
    number = float(value)
    return number * now if number < 1 else number
