"""Templates for the HTML report and the console, which share those of the charts."""

from datetime import date

import jinja2

from bff.admin.reports.text import brief, counted, printable


def templates(*packages: str) -> jinja2.Environment:
    """Finds files in the `templates` folder of each package, and of this one."""
    environment = jinja2.Environment(
        loader=jinja2.ChoiceLoader([*map(jinja2.PackageLoader, (*packages, __package__))]),
        undefined=jinja2.StrictUndefined,
        autoescape=True,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {
        "figure": "{:,}".format,
        "brief": brief,
        "counted": counted,
        "printable": printable,
        "day": _short_day,
    }
    return environment


def _short_day(name: str) -> str:
    day = date.fromisoformat(name)
    return f"{day.day} {day:%b}"
