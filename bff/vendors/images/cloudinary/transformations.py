"""Checks a Cloudinary URL's transformations: their options, their layers and their sizes."""

import re
from dataclasses import dataclass

from bff.signing import bounds
from bff.signing.colors import COLOR
from bff.signing.options import AUTO_PIXEL_RATIO, AllowedOptions, OptionSyntax, ambiguous_url
from bff.signing.sources import AllowedPaths, AllowedSources, decode_base64url
from bff.vendors.images.media_types import AllowedTypes

_NUMBER = r"(?:\d{1,9}(?:\.\d{1,20})?|\.\d{1,20})"
_SIZE = rf"[wh]_(?:{_NUMBER}|i[wh])|w_auto(?::\d{{1,3}}(?::\d{{1,9}})?)?"
_SIZE += rf"|ar_{_NUMBER}(?::{_NUMBER})?|dpr_(?:{_NUMBER}|auto)|z_{_NUMBER}"
_FOCUS = "(?:faces?|center|auto|subject|classic|custom)"
OPTIONS = OptionSyntax(
    setting="CLOUDINARY_ALLOWED_OPTIONS",
    separator="_",
    default=re.compile(
        rf"""{_SIZE} | [xy]_-?{_NUMBER}
        | c_(?:scale|m?fit|limit|l?fill|fill_pad|[lm]?pad|crop|thumb|auto|auto_pad)
        | g_(?:(?:north|south)(?:_east|_west)?|east|west|xy_center|{_FOCUS}(?::{_FOCUS}){{0,2}})
        | f_(?:auto(?::image|:animated|:video)?|[a-z0-9]{{3,4}})
        | q_(?:\d{{1,3}}(?::4[24][04])?|auto(?::(?:best|good|eco|low))?(?::sensitive)?)
        | fl_(?:lossy|progressive(?::semi|:steep|:none)?|layer_apply)
        | e_(?:(?:blur|sharpen)(?::(?:2000|1?\d{{1,3}}))?|grayscale)
        | r_(?:max|\d{{1,4}}(?::\d{{1,4}}){{0,3}})
        | a_(?:-?\d{{1,3}}|[hv]flip|exif|ignore|auto_(?:left|right))
        | b_(?:auto(?::(?:border|predominant)(?:_contrast)?)?|(?:rgb:)?{COLOR})""",
        re.ASCII | re.VERBOSE,
    ),
    # Any gravity that is not allowed by default names something for an add-on to find.
    billed=re.compile(
        r"^(?:g_.|[bce]_(?:gen_|imagga|adv_|background_removal|bgremoval|dropshadow|enhance|extract"
        r"|upscale|viesus|auto_enhance|style_transfer|preview)|q_jpegmini"
        r"|e_(?:blur|pixelate)_region\b.*ocr)"
    ),
    kind=re.compile(r"[^:]+"),
    never=re.compile(r"\$|fn(?:_|$)"),
)

_MEASURED = frozenset({"w", "h", "ar", "dpr", "z"})
_SIZE_OPTION = re.compile(_SIZE, re.ASCII)
_PLAIN_VALUE = re.compile(r"[\w.:;!=-]*", re.ASCII)
_TEXT_LAYER = re.compile(r"(?P<style>text:[\w%.-]+?_(?P<size>\d+)(?:_[\w.-]*)?):.*", re.ASCII)
# A separator, or a variable as in "$(name)". Any other "$" is text.
_SYNTAX_IN_TEXT = re.compile(r"%2[CF]|(?:\$|%24)(?:\(|%28)", re.IGNORECASE)
_LAYER_TYPE = re.compile("(?:image:|video:)?(?:upload:|private:|authenticated:)?")
_CROPPING_MODES = frozenset({"fill", "lfill", "crop", "thumb", "auto"})


@dataclass(frozen=True, slots=True)
class Rules:
    """What one cloud's URLs may do. Without `types`, every type is allowed."""

    paths: AllowedPaths
    sources: AllowedSources
    options: AllowedOptions
    types: AllowedTypes | None
    max_side: int

    def check(self, steps: list[str], count: int) -> None:
        """Raise `UrlError` unless all `steps` are allowed. The URL has `count` parameters."""
        image, files = bounds.ImageSize(self.max_side), 1
        for step in steps:
            values: dict[str, str] = {}
            for option in step.split(","):
                name, _, value = option.partition("_")
                if name in values and name != "fl":
                    raise ambiguous_url(f"Give {name} once in each transformation.")
                values[name] = value
                if name in _MEASURED:
                    if not _SIZE_OPTION.fullmatch(option):
                        raise bounds.unchecked_size(name)
                    continue
                if name in ("fl", "t") and "." in value:  # a list, of which each part counts
                    bounds.limit_parameters(count := count + value.count("."))
                    for part in value.split("."):
                        self.options.require(f"{name}_{part}")
                else:
                    self.options.require(option)
                if name in ("l", "u", "d"):
                    bounds.limit_sources(files := files + 1)
                    self._check_layer(value, image)
                elif not _PLAIN_VALUE.fullmatch(value):
                    raise ambiguous_url("Write transformations with no escape and no variable.")
            if self.types and "f" in values:
                self.types.require_format(values["f"])
            _apply(values, image)

    def _check_layer(self, layer: str, image: bounds.ImageSize) -> None:
        if self.types and layer.startswith(("video:", "audio:")):
            self.types.require("video", "option_not_allowed")
        text = _TEXT_LAYER.fullmatch(layer)
        if text and "%24" not in text["style"] and not _SYNTAX_IN_TEXT.search(layer):
            image.require_length(bounds.magnitude(text["size"]))
        elif not _PLAIN_VALUE.fullmatch(layer) or layer.startswith("text:"):
            raise ambiguous_url('Use no variable in a layer, and write "," in its text as %252C.')
        elif (name := _LAYER_TYPE.sub("", layer, count=1)).startswith("fetch:"):
            self.sources.require(decode_base64url(name.removeprefix("fetch:")), is_unescaped=True)
        else:
            self.paths.require(name.replace(":", "/"))


def _apply(values: dict[str, str], image: bounds.ImageSize) -> None:
    """Apply one transformation to `image`."""
    if "l" in values or "u" in values or "if" in values:
        image.branch()
    width = _side(values["w"], image.width, image) if "w" in values else 0
    height = _side(values["h"], image.height, image) if "h" in values else 0
    if "ar" in values:
        aspect = bounds.aspect_ratio(values["ar"])
        image.resize(width, height, aspect, crops=values.get("c") in _CROPPING_MODES)
    elif width or height:
        image.resize(width, height)
    for name, value in values.items():
        if name in ("dpr", "z"):
            image.magnify(AUTO_PIXEL_RATIO if value == "auto" else float(value))
        elif name == "a":
            image.rotate(bounds.magnitude(value) if "." not in value else 45)
        elif name == "bo":
            border = 2 * bounds.magnitude(value.partition("px_")[0])
            image.pad(border, border)
        elif name in ("x", "y") and image.has_branched:  # a layer past the edge widens the canvas
            image.require_length(bounds.magnitude(value))


def _side(value: str, now: float, image: bounds.ImageSize) -> float:
    if value.isdigit():
        return float(value)
    if "." in value:  # even "2.0" is a multiple of the present size
        return float(value) * now
    fallback = value.split(":")[2:]  # of w_auto:<step>:<fallback>
    return float(fallback[0]) if fallback else image.source_side
