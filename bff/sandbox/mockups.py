"""Products with artwork printed on them, drawn as SVG on a 400 by 400 canvas."""

import re
from collections.abc import Callable, Mapping
from random import Random
from typing import NamedTuple

from bff.sandbox.artwork import draw_artwork, title_of

DEFAULT_COLOR = "#f6f1e7"
BACKDROPS = ("#e9dfd0", "#d9e2d8", "#ecd9d2", "#d8dfe8", "#e3dbe6", "#eee3c5")

FindPicture = Callable[[str], str | None]  # from an asset's URL to a data URL, if it was uploaded


def no_picture(url: str) -> None:
    return None


class Product(NamedTuple):
    outline: str  # an SVG path, filled with the product's colour
    seams: str  # an SVG path, stroked over it
    print_area: tuple[int, int, int]  # the x and y of its centre, and its side


PRODUCTS = {
    "tee": Product(
        "M160 66q40 26 80 0l56 20q10 4 16 14l40 66l-50 28l-22 -32l4 174q-84 10 -168 0l4 -174"
        "l-22 32l-50 -28l40 -66q6 -10 16 -14z",
        "M160 66q40 58 80 0M152 69q48 70 96 0M120 162l-8 -78M280 162l8 -78M117 326q83 10 166 0",
        (200, 192, 108),
    ),
    "mug": Product(
        "M88 116q92 -22 184 0v26c86 -14 86 136 0 126v14q0 26 -92 26t-92 -26z"
        "M272 166v78c54 8 54 -86 0 -78z",
        "M88 116q92 24 184 0M272 142v24M272 244v24",
        (180, 214, 132),
    ),
    "poster": Product(
        "M90 56h220v288h-220z",
        "M102 68h196v264h-196zM90 56l12 12M310 56l-12 12M90 344l12 -12M310 344l-12 -12",
        (200, 192, 168),
    ),
    "hoodie": Product(
        "M150 92c-8 -66 108 -66 100 0l40 14q20 8 26 34l32 166l-34 8l-34 -134v164h-160v-164"
        "l-34 134l-34 -8l32 -166q6 -26 26 -34z",
        "M150 92q14 24 50 34q36 -10 50 -34M200 126c-62 -70 62 -70 0 0M186 122v26M214 122v26"
        "M160 272h80l18 44h-116zM120 328h160M55 291l34 8M345 291l-34 8",
        (200, 208, 96),
    ),
    "tote": Product(
        "M102 148h42c-4 -134 116 -134 112 0h42l10 198h-216zM156 148h88c4 -116 -92 -116 -88 0z",
        "M101 164h198M144 148v16M156 148v16M244 148v16M256 148v16",
        (200, 254, 138),
    ),
    "cushion": Product(
        "M70 72q130 26 260 0q-24 130 0 260q-130 -24 -260 0q24 -130 0 -260z",
        "M70 72l34 34M330 72l-34 34M70 332l34 -34M330 332l-34 -34",
        (200, 202, 168),
    ),
    "phone-case": Product(
        "M154 52h92q28 0 28 28v240q0 28 -28 28h-92q-28 0 -28 -28v-240q0 -28 28 -28z",
        "M154 66h28q14 0 14 14v30q0 14 -14 14h-28q-14 0 -14 -14v-30q0 -14 14 -14z"
        "M158 73a9 9 0 1 0 .1 0M158 99a9 9 0 1 0 .1 0M181 88a7 7 0 1 0 .1 0",
        (200, 228, 120),
    ),
    "notebook": Product(
        "M100 60h184q18 0 18 18v246q0 18 -18 18h-184z",
        "M116 60v282M278 60v282M286 60v282",
        (197, 184, 130),
    ),
}


def _number(text: str, *, default: int, low: int, high: int) -> int:
    return min(max(int(text), low), high) if re.fullmatch("-?[0-9]{1,4}", text) else default


def draw_mockup(
    product_id: str, parameters: Mapping[str, str], find_picture: FindPicture = no_picture
) -> str:
    """Draw what a mockup URL's parameters describe. An unknown product is drawn as a tee.

    Reads `asset`, `design` (the edition), `color.base`, `opt.scale` (percent) and `opt.turn`
    (degrees). An asset is never fetched: unless it was uploaded, it is drawn from its file name.
    """
    product = PRODUCTS.get(product_id, PRODUCTS["tee"])
    edition = parameters.get("design", "")
    asset = parameters.get("asset", "")
    if picture := find_picture(asset):
        # Embedded, since an SVG that is shown as an image may load nothing else.
        artwork = f'<image href="{picture}" width="100%" height="100%"/>'
    else:
        artwork = draw_artwork(title_of(asset), edition)
    color = parameters.get("color.base", "")
    if not re.fullmatch("#[0-9a-fA-F]{6}", color):
        color = DEFAULT_COLOR
    scale = _number(parameters.get("opt.scale", ""), default=100, low=20, high=200) / 100
    turn = _number(parameters.get("opt.turn", ""), default=0, low=-180, high=180)
    backdrop = Random(ascii((product_id, edition))).choice(BACKDROPS)
    x, y, side = product.print_area
    return f"""\
<svg xmlns="http://www.w3.org/2000/svg" width="400" height="400" viewBox="0 0 400 400">
<defs>
<path id="body" d="{product.outline}" fill-rule="evenodd" clip-rule="evenodd"/>
<clipPath id="inside"><use href="#body"/></clipPath>
<linearGradient id="light" y2=".25">
<stop stop-color="#fff" stop-opacity=".2"/><stop offset=".4" stop-color="#fff" stop-opacity="0"/>
<stop offset=".5" stop-opacity="0"/><stop offset="1" stop-opacity=".13"/>
</linearGradient>
<filter id="soft" y="-.2" height="1.4"><feGaussianBlur stdDeviation="7"/></filter>
</defs>
<rect width="400" height="400" fill="{backdrop}"/>
<use href="#body" x="3" y="10" opacity=".22" filter="url(#soft)"/>
<use href="#body" fill="{color}"/>
<g fill="none" stroke-width="1.6">
<path d="{product.seams}" stroke="#fff" stroke-opacity=".16" transform="translate(1 1)"/>
<path d="{product.seams}" stroke="#000" stroke-opacity=".2"/>
</g>
<g clip-path="url(#inside)"><g transform="translate({x} {y}) rotate({turn}) scale({scale})">
<svg x="{-side / 2}" y="{-side / 2}" width="{side}" height="{side}">{artwork}</svg>
</g></g>
<use href="#body" fill="url(#light)"/>
</svg>"""
