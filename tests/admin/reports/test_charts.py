from hypothesis import given
from hypothesis import strategies as st

from bff.admin.reports.charts import MAX_UNITS, Chart

AMOUNTS = st.integers(0, 10**12)


def chart_of(values, **options):
    return Chart("Credits", [str(day) for day in range(len(values))], values, **options)


@given(st.lists(AMOUNTS, min_size=1, max_size=5), st.none() | AMOUNTS)
def test_the_scale_holds_every_bar_in_lengths_that_browsers_draw(values, cap):
    chart = chart_of(values, cap=cap)
    top, middle, bottom = chart.ticks
    assert max(values) <= top == 2 * middle > bottom == 0
    assert float(chart.height(top)) <= MAX_UNITS
    assert not any(values) or max(values) / top > 0.1


def test_the_cap_is_drawn_unless_it_would_flatten_the_bars():
    shown = [chart_of([spent], cap=1000).shows_cap for spent in (0, 3, 200, 5000)]
    assert shown == [True, False, True, True]


def test_parts_are_stacked_and_what_has_no_colour_is_other():
    split = {f"api-{size}": [size, 0] for size in range(7)}
    chart = chart_of([21, 4], split=split)  # the second day was stored with no split
    assert [part.name for part in chart.parts[:2]] == ["api-6", "api-5"]
    assert chart.parts[5:] == [("Other", 0, [1, 4])]
    assert chart.ticks[0] == 30
    assert chart.outline(chart.parts[1]) == "M0.15 19h.7v5h-.7z"
