"""Pictures drawn from a title. The same title always gives the same picture."""

import math
import re
from collections.abc import Callable, Mapping
from html import escape
from random import Random
from typing import NamedTuple, TypeVar
from urllib.parse import unquote

T = TypeVar("T")
CAPTION_CHARACTERS = 26


class Palette(NamedTuple):
    sky: str
    light: str
    warm: str
    cool: str
    dark: str


def _peaks(random: Random, palette: Palette) -> str:
    shapes = [f'<circle cx="{random.randint(28, 72)}" cy="32" r="17" fill="{palette.light}"/>']
    for height, fill in ((44, palette.warm), (60, palette.cool), (76, palette.dark)):
        ridge = " ".join(
            f"{x},{height + (-1) ** step * random.randint(3, 11)}"
            for step, x in enumerate(range(-random.randint(0, 30), 130, 21))
        )
        shapes.append(f'<polygon points="-30,100 {ridge} 130,100" fill="{fill}"/>')
    return "".join(shapes)


def _waves(random: Random, palette: Palette) -> str:
    shapes = [f'<circle cx="{random.randint(30, 70)}" cy="34" r="20" fill="{palette.warm}"/>']
    fills = (palette.cool, palette.light, palette.dark, palette.cool, palette.dark)
    for row, fill in enumerate(fills):
        start = f"M{-random.randint(0, 36)} {44 + row * 10}q10 -{random.randint(6, 11)} 20 0"
        shapes.append(f'<path d="{start}{"t20 0" * 6}V100H-40z" fill="{fill}"/>')
    return "".join(shapes)


def _bloom(random: Random, palette: Palette) -> str:
    petals = random.choice((8, 10, 12))
    rings = ((19, palette.cool), (14, palette.warm), (9, palette.light))
    shapes = [
        f'<ellipse cx="50" cy="{44 - size}" rx="{size * 3.4 / petals:.1f}" ry="{size}" '
        f'fill="{fill}" transform="rotate({(petal + ring / 2) * 360 / petals} 50 44)"/>'
        for ring, (size, fill) in enumerate(rings)
        for petal in range(petals)
    ]
    return "".join(shapes) + f'<circle cx="50" cy="44" r="6" fill="{palette.dark}"/>'


def _orbit(random: Random, palette: Palette) -> str:
    stars = "".join(
        f'<circle cx="{random.randint(2, 98)}" cy="{random.randint(2, 98)}" '
        f'r="{random.uniform(0.3, 1):.1f}" fill="{palette.sky}"/>'
        for _ in range(36)
    )
    ring = f'fill="none" stroke="{palette.light}" stroke-width="3"'
    moon = random.uniform(math.pi, math.tau)
    return (
        f'<rect width="100" height="100" fill="{palette.dark}"/>{stars}'
        f'<g transform="translate(50 46) rotate({random.randint(-28, 28)})">'
        f'<ellipse rx="39" ry="10" {ring}/><circle r="21" fill="{palette.warm}"/>'
        f'<path d="M-39 0a39 10 0 0 0 78 0" {ring}/><circle cx="{35 * math.cos(moon):.1f}" '
        f'cy="{35 * math.sin(moon):.1f}" r="5" fill="{palette.cool}"/></g>'
    )


def _tiles(random: Random, palette: Palette) -> str:
    outlines = ("M0 0h25A25 25 0 0 1 0 25z", "M0 0h25L0 25z", "M0 0h25a1 1 0 0 1 -25 0z")
    shapes = []
    for tile in range(16):
        ground, figure = random.sample(palette, 2)
        place = f"translate({tile % 4 * 25} {tile // 4 * 25})"
        shapes.append(
            f'<g transform="{place} rotate({random.randrange(4) * 90} 12.5 12.5)">'
            f'<rect width="25" height="25" fill="{ground}"/>'
            f'<path d="{random.choice(outlines)}" fill="{figure}"/></g>'
        )
    return "".join(shapes)


# Each is keyed by the words that call for it.
MOTIFS: dict[str, Callable[[Random, Palette], str]] = {
    "mountain peak alp hill forest desert valley": _peaks,
    "wave sea ocean surf tide river lake beach": _waves,
    "flower bloom garden petal daisy rose dahlia": _bloom,
    "space planet moon star night orbit saturn": _orbit,
    "tile pattern geometric abstract city mosaic": _tiles,
}
PALETTES = {
    "sunset dusk fire red orange": Palette("#fde8cd", "#f9b34c", "#e8603c", "#96385a", "#33224a"),
    "blue cold ice winter tide": Palette("#e6f3f1", "#9fdad6", "#ff8a5c", "#2a8fa8", "#123c5a"),
    "green forest spring moss": Palette("#f5f0d8", "#f0c75e", "#d9823b", "#5b9467", "#1f4438"),
    "pink candy rose summer": Palette("#ffeef0", "#ffd166", "#f2678f", "#5bb5a2", "#46294f"),
    "purple night neon dream": Palette("#efe9ff", "#ffd98a", "#ff7a8a", "#7468e0", "#1d1b4b"),
    "bold bright retro bauhaus": Palette("#f7efdf", "#f4bd2f", "#dd4430", "#2563ad", "#1e2026"),
}


def _choose(table: Mapping[str, T], title: str, random: Random) -> T:
    """Return the entry whose keywords are in the title, or else a random one."""
    words = {word.removesuffix("s") for word in re.findall("[a-z]+", title.lower())}
    named = [entry for keywords, entry in table.items() if words & {*keywords.split()}]
    return random.choice(named or list(table.values()))


def _caption(title: str, palette: Palette) -> str:
    text = "".join(filter(str.isprintable, title)).upper()  # XML cannot hold control characters
    if len(text) > CAPTION_CHARACTERS:
        text = text[: CAPTION_CHARACTERS - 1] + "…"
    return (
        f'<rect y="87" width="100" height="13" fill="{palette.dark}"/>'
        f'<text x="50" y="95.2" fill="{palette.sky}" font-family="sans-serif" font-size="4.6" '
        f'font-weight="700" letter-spacing=".3" text-anchor="middle">{escape(text)}</text>'
    )


def title_of(asset_url: str) -> str:
    """Read the title from an artwork's URL. No stand-in ever fetches a URL that it is given."""
    return unquote(asset_url.rpartition("/")[2]).removesuffix(".svg")


def draw_artwork(title: str, edition: str = "") -> str:
    """Draw a square SVG that fills its viewport. An edition keeps the motif and varies the rest."""
    motif = _choose(MOTIFS, title, Random(ascii(title)))
    random = Random(ascii((title, edition)))
    palette = _choose(PALETTES, "" if edition else title, random)
    return (
        '<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 100 100">'
        f'<rect width="100" height="100" fill="{palette.sky}"/>'
        f"{motif(random, palette)}{_caption(title, palette)}</svg>"
    )
