"""Groups of horizontal bars, as an SVG."""

from collections.abc import Iterator, Mapping, Sequence
from html import escape
from typing import NamedTuple

from bench.report import Spread

WIDTH, MARGIN, ROW = 720, 24, 26
BAR_LEFT, BAR_WIDTH, BAR_HEIGHT = 130, 500, 18

# It has a background of its own, so it also reads where the page's theme is not the system's.
STYLE = """
text { font: 13px system-ui, -apple-system, "Segoe UI", sans-serif; fill: var(--ink) }
svg { --paper: #fff; --edge: #d5dae0; --ink: #1c2128; --faint: #5b6570; --peer: #b4bcc6; \
--ours: #2f7de1 }
@media (prefers-color-scheme: dark) {
  svg { --paper: #14181e; --edge: #363d47; --ink: #e8edf2; --faint: #9aa4af; --peer: #535d69 }
}
.paper { fill: var(--paper); stroke: var(--edge) }
.title { font-size: 17px; font-weight: 600 }
.group { font-weight: 600 }
.note { font-size: 12px; fill: var(--faint) }
.ours { fill: var(--ours) }
.peer { fill: var(--peer) }
.spread { stroke: var(--ink) }
"""


class Bar(NamedTuple):
    label: str
    value: Spread
    is_ours: bool


def draw_chart(title: str, groups: Mapping[str, Sequence[Bar]], *, notes: Sequence[str]) -> str:
    y = MARGIN + 14
    shapes = [_text(MARGIN, y, title, "title")]
    for heading, bars in groups.items():
        y += ROW + 10
        shapes.append(_text(MARGIN, y, heading, "group"))
        scale = BAR_WIDTH / max(bar.value.highest for bar in bars)
        for bar in bars:
            y += ROW
            shapes += _bar(bar, y, scale)
    y += 16
    for note in notes:
        y += 18
        shapes.append(_text(MARGIN, y, note, "note"))
    height = y + MARGIN

    return "\n".join(
        [
            f'<svg xmlns="http://www.w3.org/2000/svg" role="img" width="{WIDTH}" '
            f'height="{height}" viewBox="0 0 {WIDTH} {height}">',
            f"<title>{escape(title)}</title>",
            f"<style>{STYLE}</style>",
            f'<rect class="paper" x=".5" y=".5" width="{WIDTH - 1}" height="{height - 1}" rx="8"/>',
            *shapes,
            "</svg>\n",
        ]
    )


def _bar(bar: Bar, baseline: int, scale: float) -> Iterator[str]:
    middle = baseline - 4.5
    median, lowest, highest = (value * scale for value in bar.value)
    yield _text(MARGIN, baseline, bar.label, "label")
    yield (
        f'<rect class="{"ours" if bar.is_ours else "peer"}" x="{BAR_LEFT}" '
        f'y="{middle - BAR_HEIGHT / 2}" width="{median:.1f}" height="{BAR_HEIGHT}" rx="2"/>'
    )
    yield f'<path class="spread" d="M{BAR_LEFT + lowest:.1f} {middle}h{highest - lowest:.1f}"/>'
    yield _text(BAR_LEFT + highest + 8, baseline, f"{bar.value.median:,.0f}", "label")


def _text(x: float, y: float, words: str, kind: str) -> str:
    return f'<text class="{kind}" x="{x:.0f}" y="{y:.0f}">{escape(words)}</text>'
