"""The kinds of file that a hosted service may be asked for. Video is billed by the second."""

import re
from collections.abc import Sequence

from bff.errors import UrlError

# File extensions and output formats that mean video or audio. Digits may follow, since the holder
# of an ImageKit signature for "a.mp41" can move the "1" into its expiry.
_VIDEO_FORMAT = re.compile(
    "(?:mp[34d]|m4[av]|mov|webm|mkv|avi|flv|wmv|ogv|mpe?g|m2?ts|ts|mxf|3g[p2]|m3u8"
    "|hevc|aac|aiff|amr|flac|ogg|opus|wav|auto:video)[0-9]*",
    re.IGNORECASE,
)


class AllowedTypes:
    """The types that a setting such as CLOUDINARY_ALLOWED_TYPES lists."""

    def __init__(self, setting: str, choices: Sequence[str], listed: Sequence[str]) -> None:
        """Raises ValueError, worded to follow the setting's name."""
        words = {word.lower() for word in listed}
        self._setting = setting
        self._allowed = set(choices) if words == {"all"} else words
        if not self._allowed <= set(choices):
            raise ValueError(f"must be all, or a list with commas of {', '.join(choices)}")

    def require(self, media_type: str, code: str = "path_not_allowed") -> None:
        """Raise `UrlError` with `code` unless the type is listed."""
        if media_type not in self._allowed:
            raise UrlError(
                code,
                f"The type {media_type} is not allowed. Ask for another, "
                f"or list {media_type} in {self._setting}.",
            )

    def require_format(self, output_format: str) -> None:
        """Raise `UrlError` if an option converts to video, and video is not listed."""
        if _VIDEO_FORMAT.fullmatch(output_format):
            self.require("video", "option_not_allowed")


def is_video_file(name: str) -> bool:
    """Whether a file's extension is one of video or audio."""
    _, dot, extension = name.rpartition(".")
    return bool(dot and _VIDEO_FORMAT.fullmatch(extension.strip()))
