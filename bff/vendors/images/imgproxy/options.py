"""Checks an imgproxy URL's processing options: what they load, and how much work they ask for."""

import re
from collections.abc import Callable, Sequence

from bff.errors import UrlError
from bff.signing import bounds

NEXT_PIPELINE = "-"

_OPTION_NAME = re.compile(r"[a-z0-9_-]+")
_SOURCE_OPTIONS = frozenset({"watermark_url", "wmu", "fallback_image_url", "fiu"})
_TEXT_OPTIONS = frozenset({"watermark_text", "wmt", "filename", "fn", "cachebuster", "cb"})
_HTTP_IN_BASE64 = re.compile(":(aHR0c[^:]*)")
_LIMIT_OPTIONS = frozenset({
    "max_src_resolution", "msr", "max_src_file_size", "msfs", "max_result_dimension", "mrd",
    "max_animation_frames", "maf", "max_animation_frame_resolution", "mafr",
    "raw",  # streams any file, with no check of its type or size
})  # fmt: skip
_RADIUS_OPTIONS = frozenset({
    "blur", "bl", "sharpen", "sh", "blur_detections", "bd", "watermark_shadow", "wmsh",
})  # fmt: skip
# What each argument of an option measures. The watermark's scale is a share of the image.
_MEASURES = {
    name: measures
    for names, measures in {
        ("resize", "rs"): ("", "width", "height"),
        ("size", "s"): ("width", "height"),
        ("width", "w", "min-width", "min_width", "mw"): ("width",),
        ("height", "h", "min-height", "min_height", "mh"): ("height",),
        ("zoom", "z"): ("zoom", "zoom"),
        ("dpr",): ("dpr",),
        ("padding", "pd"): ("top", "right", "bottom", "left"),
        ("watermark", "wm"): ("", "", "", "", "mark_scale"),
        ("watermark_size", "wms"): ("length", "length"),
        ("pixelate", "pix"): ("length",),
        ("video_thumbnail_tile", "vtt"): ("", "columns", "rows", "tile_width", "tile_height"),
        ("video_thumbnail_animation", "vta"): ("", "", "", "length", "length"),
    }.items()
    for name in names
}


def check_option(option: str) -> Sequence[str]:
    """Raise `UrlError` for a forbidden option. Returns the sources that it names, in base64url."""
    name, _, arguments = option.partition(":")
    if name in _MEASURES:
        return ()
    if not _OPTION_NAME.fullmatch(name):
        raise UrlError("path_not_allowed", "Write option names in lower case, unescaped.")
    if name in _LIMIT_OPTIONS:
        raise UrlError(
            "path_not_allowed", f"Remove the {name} option: it lifts a limit of the server."
        )
    if name in _RADIUS_OPTIONS:
        bounds.limit_radius(arguments.partition(":")[0])
    if name in _SOURCE_OPTIONS:
        return list(filter(None, arguments.split(":")))
    # This covers options that imgproxy has yet to add.
    return () if name in _TEXT_OPTIONS else _HTTP_IN_BASE64.findall(option)


def check_size(options: list[str], image: bounds.ImageSize) -> None:
    """Bound the output. The largest of a repeated option counts, though imgproxy takes the last."""
    largest: dict[str, float] = {}
    numbers = pipelines = 0
    for option in (*options, NEXT_PIPELINE):
        name, _, arguments = option.partition(":")
        if name in _MEASURES:
            for measure, argument in zip(_MEASURES[name], arguments.split(":", 5), strict=False):
                if measure and argument:
                    numbers += 1
                    largest[measure] = max(bounds.magnitude(argument), largest.get(measure, 0))
            bounds.limit_parameters(numbers)
        elif name == NEXT_PIPELINE and largest:
            bounds.limit_sizes(pipelines := pipelines + 1)
            if "columns" in largest or "rows" in largest:
                _check_sprite(largest.get, image)
            _apply_pipeline(largest.get, image)
            largest.clear()


def _apply_pipeline(size: Callable[[str, float], float], image: bounds.ImageSize) -> None:
    image.resize(size("width", 0), size("height", 0))
    if (zoom := size("zoom", 1)) > 1:
        image.resize(image.width * zoom, image.height * zoom)
    top = size("top", 0)  # as in CSS, a side that is left out follows another
    right = size("right", top)
    across, down = right + size("left", right), top + size("bottom", top)
    if across or down:
        image.pad(across, down)
    image.magnify(size("dpr", 1))
    if scale := size("mark_scale", 0):
        image.require_length(max(image.width, image.height) * scale)
    if length := size("length", 0):
        image.require_length(length)


def _check_sprite(size: Callable[[str, float], float], image: bounds.ImageSize) -> None:
    """Bound a grid of video frames."""
    image.require_length(size("columns", 1) * (size("tile_width", 0) or 1))
    image.require_length(size("rows", 1) * (size("tile_height", 0) or 1))
