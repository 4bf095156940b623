"""Mistakes in the file, and what the doctor says of its prices."""

import re
import tomllib
from pathlib import Path

import pytest
from click.testing import CliRunner

from bff import SettingsError, create_app
from bff.cli import main
from rig.machine import ROOT
from tests.support.shop import SECRET_KEY
from tests.vendors.ai.support import CHAT, HELLO, KEY

MISTAKEN = f"""
stray = 1

[chat]
kind = "openai"
key = "{KEY}"
base_url = "http://api.example/v1"
max_output_token = 5
max_output_tokens = 0
limit = "often"
tiers = "pro"
[chat.models]
a = {{ input = 1 }}
b = {{ input = -1, output = 1 }}
c = {{ each = 0.5 }}
d = {{ input = nan, output = true }}
gpt-4.1 = {{ input = 1, output = 1 }}

[art]
kind = "fal"
key = "UNSET_KEY"
models = {{ "../x" = {{ each = 1 }}, "a/b" = {{ input = 1, output = 1 }} }}

[own]
kind = "http"
key_header = "Host"
routes = {{ "/no-method" = {{ each = 1 }}, "POST /a/../b" = {{ each = 1 }} }}

[claude]
kind = "anthropic"

[other]
kind = "gemini"

["a b"]
"""


def problems_in(text):
    Path("apis.toml").write_text(text)
    with pytest.raises(SettingsError) as caught:
        create_app({"SECRET_KEY": SECRET_KEY, "BFF_APIS": "apis.toml"})
    return caught.value.problems


def test_mistakes_are_reported_together_by_table_and_key():
    problems = problems_in(MISTAKEN)
    places = [re.match(r"BFF_APIS: (.*?) (must|is|names|needs)", text)[1] for text in problems]
    assert sorted(places) == sorted(
        [
            "stray",
            *(f"[chat] {key}" for key in ("key", "base_url", "limit", "tiers")),
            *("[chat] max_output_token", "[chat] max_output_tokens"),
            *(f'[chat] models."{name}"' for name in ("a", "b", "c", "d", "gpt-4")),
            *("[art] key", '[art] models."../x"', '[art] models."a/b"'),
            *("[own] base_url", "[own] key_header", "[own] key_header"),
            *('[own] routes."/no-method"', '[own] routes."POST /a/../b"'),
            *("[claude] key", "[claude] models", "[other] kind", '["a b"]'),
        ]
    )
    report = "\n".join(problems)
    assert "Did you mean max_output_tokens?" in report
    assert "A name with a dot needs quotes" in report
    assert KEY not in report


@pytest.mark.parametrize("key", ["max_tokens", "max_completion_tokens"])
def test_a_vendors_name_for_the_output_limit_points_to_ours(key):
    problems = problems_in(f'[chat]\nkind = "openai"\n{key} = 500')
    assert any(problem.endswith("Did you mean max_output_tokens?") for problem in problems)


@pytest.mark.parametrize(("text", "words"), [("[chat\n", "line 1"), ("# none", "no table")])
def test_a_file_that_lists_nothing_stops_the_start(text, words):
    [problem] = problems_in(text)
    assert words in problem


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ('key = "SECRET_KEY"', "own secrets"),
        ('key = "JWT_SECRET"', "own secrets"),
        ('base_url = "https://llm.example/v1/chat/completions/"', "must end before"),
    ],
)
def test_a_likely_slip_stops_the_start(line, words):
    [problem] = problems_in(f'[a]\nkind = "openai"\nmodels.m.each = 1\n{line}')
    assert words in problem


def test_a_key_may_come_from_a_file(proxy_for, api):
    Path("key").write_text("from-a-file\n")
    proxy_for(VENDOR_KEY=None, VENDOR_KEY_FILE="key")(CHAT, HELLO)
    assert api.received[0].headers["authorization"] == "Bearer from-a-file"


def doctor(tables, *settings):
    Path("apis.toml").write_text(tables)
    keys = [f"SECRET_KEY={SECRET_KEY}", f"OPENAI_API_KEY={KEY}", "CUTOUT_KEY=another-key"]
    Path(".env").write_text("\n".join([*keys, "BFF_APIS=apis.toml", *settings]))
    output = CliRunner().invoke(main, ["doctor"], catch_exceptions=False).output
    assert KEY not in output
    return re.findall(r"(?m)^(\w+) +(\[.*)", output)


def test_the_doctor_prices_the_manuals_examples():
    page = (ROOT / "docs/apis.md").read_text("utf-8")
    tables = "".join(re.findall(r"(?s)```toml\n(.*?)```", page))
    assert list(tomllib.loads(tables)) == ["chat", "cutout"]
    [(level, chat), cutout] = doctor(tables, "BFF_BUDGET_USER=500/day")
    assert (level, re.findall(r"holds ([\d,]*\d)", chat)) == ("ok", ["8", "16,516"])
    assert cutout == ("ok", "[cutout] POST /remove-background: one call holds 2 credits.")


@pytest.mark.parametrize(
    ("line", "settings", "level"),
    [
        ("", [], "warn"),
        ("", ["BFF_BUDGET_PRO=60/day"], "ok"),
        ("", ["BFF_BUDGET_PRO=60/day", "BFF_SPEND_CAP=59/month"], "warn"),
        ('tiers = ["user"]', ["BFF_BUDGET_PRO=60/day"], "warn"),
    ],
)
def test_the_doctor_warns_if_no_budget_covers_a_call(line, settings, level):
    table = f'[a]\nkind = "openai"\nkey = "OPENAI_API_KEY"\nmodels.m.each = 60\n{line}'
    assert [found for found, _ in doctor(table, *settings)] == [level]
