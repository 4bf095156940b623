"""The manual and the code stay in step."""

import re

import pytest

import bff
from bff.cli import main
from bff.configuration import CATALOG
from bff.metrics import FAMILIES
from rig.machine import ROOT
from tests.support.shop import SETTINGS

DEFAULTS = {name: setting.default for name, setting in CATALOG.settings.items()}
MONEY = {"BFF_SPEND_CAP": "5 USD/day", "BFF_GENERATE_PRICES": "default=0.02 USD"}
FILES = [*ROOT.glob("*.md"), ROOT / "examples/README.md", *ROOT.glob("docs/**/*.md")]
PAGES = {page.relative_to(ROOT).as_posix(): page for page in sorted(FILES)}
TEXT = {name: page.read_text("utf-8") for name, page in PAGES.items()}
# test_quick_starts.py runs the README and docs/start.
WITH_PYTHON = [n for n in PAGES if re.match("docs/(?!start)", n) and "```python" in TEXT[n]]


@pytest.mark.parametrize("name", WITH_PYTHON)
def test_python_examples_run(name, tmp_path, monkeypatch):
    store = {"BFF_STORE": f"sqlite:///{tmp_path}/docs.db"}
    for setting, value in (SETTINGS | MONEY | store).items():
        monkeypatch.setenv(setting, value)
    namespace = {"__name__": "example"}
    for example in re.findall(r"(?s)```python\n(.*?)```", TEXT[name]):
        exec(compile(example, name, "exec"), namespace)


def test_the_settings_page_has_every_setting_with_its_default():
    page = TEXT["docs/reference/settings.md"]
    rows = re.findall(r"(?m)^\| `(\w+)` \|(?: `(.*?)`)? \|(.*)$", page)
    assert {name: default or None for name, default, _ in rows} == DEFAULTS
    assert {name for name, _, meaning in rows if "*Secret*" in meaning} == set(CATALOG.secrets)


def test_examples_of_settings_name_real_ones():
    examples = re.findall(r"(?s)```ini\n(.*?)```", "".join(TEXT.values()))
    template = (ROOT / "bff/cli/env.template").read_text()
    named = set(re.findall(r"(?m)^ *(?:# )?([A-Z_]+)=", "\n".join([*examples, template])))
    assert len(named) > 10
    assert named <= set(DEFAULTS)


def test_every_public_name_event_and_metric_is_documented():
    source = "".join(path.read_text("utf-8") for path in ROOT.glob("bff/**/*.py"))
    events = re.findall(r'log_event\(\s*[^,]+,\s*"(\w+)"', source)
    assert "refusal" in events
    assert missing_from("docs/reference/python.md", bff.__all__) == []
    assert missing_from("docs/guides/monitoring.md", [*events, *FAMILIES]) == []


def test_every_command_is_documented():
    assert missing_from("docs/reference/commands.md", [f"bff {c}" for c in main.commands]) == []


def missing_from(page, names):
    return [name for name in names if not re.search(rf"`{name}[`(]", TEXT[page])]


def anchors_in(page):
    headings = re.findall(r"(?m)^#+ (.*)", re.sub(r"\]\(.*?\)", "", page.read_text("utf-8")))
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("name", PAGES)
def test_links_lead_somewhere(name):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", TEXT[name]):
        target = PAGES[name].parent / path if path else PAGES[name]
        assert target.exists(), path
        assert not anchor or anchor in anchors_in(target), f"{path}#{anchor}"


def test_the_index_lists_every_page():
    listed = {f"docs/{path}" for path in re.findall(r"\]\((.*?)\)", TEXT["docs/README.md"])}
    assert listed == {name for name in PAGES if name.startswith("docs/")} - {"docs/README.md"}


def test_every_table_column_has_a_heading():
    headings = re.findall(r"(?m)^(\|.*\|)\n\|[-:|]+$", "\n".join(TEXT.values()))
    assert len(headings) > 20
    assert [row for row in headings if re.search(r"\|\s*\|", row)] == []
