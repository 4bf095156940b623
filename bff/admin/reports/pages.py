"""The Jinja environment of the HTML report and the console, which share their charts."""

from datetime import date

import jinja2

from bff.admin.amounts import Amounts
from bff.admin.reports.text import abbreviated, counted, printable


def templates(amounts: Amounts, *packages: str) -> jinja2.Environment:
    """An environment that loads from the `templates` folder of each package, and of this one."""
    environment = jinja2.Environment(
        loader=jinja2.ChoiceLoader([*map(jinja2.PackageLoader, (*packages, __package__))]),
        undefined=jinja2.StrictUndefined,
        autoescape=True,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {
        "figure": "{:,}".format,
        "abbreviated": abbreviated,
        "counted": counted,
        "printable": printable,
        "day": _short_day,
    }
    environment.globals["amounts"] = amounts
    return environment


def _short_day(name: str) -> str:
    day = date.fromisoformat(name)
    return f"{day.day} {day:%b}"
