"""The imgix parameters that run AI or process video, which cost far more than a render."""

import re
from collections.abc import Sequence

from bff.errors import UrlError

SETTING = "IMGIX_ALLOWED_OPTIONS"

# Each feature, and how the names of its parameters start once their hyphens are gone. Matching
# only the start covers aliases, and parameters that a feature gains later. The first match wins.
_FEATURES = {
    "bg-remove": "(?:bg|background)remov",
    "bg-replace": "(?:bg|background)replace",
    "fill-gen": "fillgen",
    "upscale": "upscale",
    "object-removal": "objectremov",
    "ai-image-edit": "ai[a-z]{4}",  # and any later parameter that starts with ai-
    "text2image": "text(?:2|to)image",
    "motion": "motion",
    "license-plate": "lp(?:blur|replace)|licenseplate",
    "video-thumbnail": "videothumbnail",
    "video-subtitles": "videogenerate|videosubtitle(?:s$|translat)",
    "video": "video|audio|soundtrack",
}
_FEATURE_NAMES = tuple(_FEATURES)
_PARAMETER = re.compile("|".join(f"({start})" for start in _FEATURES.values()))
# Ordinary parameters that are billed only with some values.
_BILLED_VALUES = {
    "fill": ("fill-gen", re.compile("gen", re.IGNORECASE)),
    "fm": (
        "video",
        re.compile("(?i)mp[34d]|webm|mov|hls|m3u8|dash|vtt|sprite|m4a|aac|wav|ogg|opus|flac"),
    ),
}
# To any other parameter, such as bg-replace, "false" could be a prompt.
_SWITCH = re.compile("(?:bg|background)remove|upscale|.*fallback")


class AllowedFeatures:
    """The billed features that may be signed. Listing one allows all of its parameters."""

    def __init__(self, listed: Sequence[str]) -> None:
        """Raises ValueError, worded to follow a setting's name."""
        words = [word.lower() for word in listed]
        self._allowed: set[str] = set()
        if words == ["all"]:
            self._allowed.update(_FEATURES)
        elif words != ["none"]:
            self._allowed.update(map(_feature_listed_as, words))

    def require(self, name: str, value: str) -> None:
        """Raise `UrlError` if a parameter, named without hyphens, runs a feature not listed."""
        if name in _BILLED_VALUES:
            feature, billed = _BILLED_VALUES[name]
            if not billed.search(value):
                return
        elif found := _PARAMETER.match(name):
            if value in ("false", "0") and _SWITCH.fullmatch(name):
                return
            feature = _feature_of(found)
        else:
            return
        if feature not in self._allowed:
            raise UrlError(
                "option_not_allowed",
                f"imgix bills extra for {feature}. Leave it out, or list {feature} in {SETTING}.",
            )


def _feature_of(parameter: re.Match[str]) -> str:
    return _FEATURE_NAMES[(parameter.lastindex or 1) - 1]


def _feature_listed_as(word: str) -> str:
    """The feature that a word of the setting means: its name, or any of its parameters."""
    name = word.partition("=")[0].replace("-", "").replace("_", "")
    if name in _BILLED_VALUES:
        return _BILLED_VALUES[name][0]
    if re.fullmatch("[a-z0-9]+", name) and (found := _PARAMETER.match(name)):
        return _feature_of(found)
    raise ValueError(f"must be none, or all, or a list with commas of {', '.join(_FEATURES)}")
