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
    Path("apis.toml").write_bytes(text.encode())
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
    pages = [ROOT / "docs/guides" / name for name in ("chat.md", "own-routes.md")]
    manual = "".join(page.read_text("utf-8") for page in pages)
    tables = "".join(re.findall(r"(?s)```toml\n(.*?)```", manual))
    assert list(tomllib.loads(tables)) == ["chat", "sticker", "cutout", "shop", "assistant"]
    findings = doctor(tables, "BFF_SPEND_CAP=5 USD/day", "SHOP_ROUTE_KEY=a-third-key")
    assert {level for level, _ in findings} == {"ok"}, findings
    assert {text.split()[0] for _, text in findings} == {f"[{n}]" for n in tomllib.loads(tables)}
    assert ("ok", "[cutout] POST /remove-background: one call holds $0.02.") in findings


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


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("Kind = OpenAI", "Text needs quotes"),
        ("kind = \u201copenai\u201d", "curly quotes"),
        ("models.m = { input = $0.15, output = $0.60 }", "Money needs quotes"),
        ("models.m.each = 0.15 USD", "Money needs quotes"),
        ('kind\xa0= "openai"', "no-break"),
        ("clamp_output = True", "true or false"),
        ("max_output_tokens = 1,024", "no comma"),
        ('system_file = "C:\\shop\\prompt.txt"', "backslash"),
        ('kind: "openai"', "Write ="),
        ('system = "It\u2019s $5" and more', "Expected newline"),
    ],
)
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_a_syntax_error_is_given_with_its_line_and_cause(line, cause, newline):
    [problem] = problems_in(f"[chat]{newline}{line}{newline}")
    assert f"line 2: `{line}`".replace("\xa0", "\\xa0") in problem
    assert cause in problem


@pytest.mark.parametrize(
    "line",
    [
        "key = hunter2",
        'key = "hunter2"',
        "KEY = \u201chunter2\u201d",
        'api_key: "hunter2"',
        "OPENAI_API_KEY=hunter2",
        "sk-hunter2",
        'kye = "sk-ant-hunter2"',
        'kye = "0123456789hunter2abcdef"',
        'headers = { "api-version" = hunter2 }',
        "headers.Helicone-Auth = hunter2",
        '[chat.headers]\nHelicone-Auth = "Bearer hunter2',
        'base_url = "https://me:hunter2@llm.example"',
        'base_url = "https://llm.example/?code=hunter2"',
    ],
)
def test_a_quoted_line_hides_any_key(line):
    report = "".join(problems_in(f'[chat]\nkind = "openai"\n{line}'))
    assert "[hidden]" in report
    assert "hunter2" not in report


def test_a_mistaken_value_is_given_with_its_line():
    report = "".join(problems_in(MISTAKEN + '[last]\nKind = "openai"'))
    assert 'line 10: `limit = "often"`' in report
    assert "line 15: `c = { each = 0.5 }`" in report
    assert 'line 21: `key = "UNSET_KEY"`' in report
    assert '`Kind = "openai"`). Write its name in lower case' in report


def test_the_doctor_says_if_only_guests_cannot_afford_a_call():
    table = '[a]\nkind = "openai"\nkey = "OPENAI_API_KEY"\nmodels.m.each = 6\n'
    [(level, text)] = doctor(table + 'tiers = ["user", "guest"]')
    assert (level, "No guest can make one" in text) == ("ok", True)


def warnings_for(lines, *settings):
    """The doctor's warnings about a table."""
    doctor(f'[a]\nkind = "openai"\nkey = "OPENAI_API_KEY"\n{lines}', *settings)
    output = CliRunner().invoke(main, ["doctor"], catch_exceptions=False).output
    return "".join(re.findall(r"(?m)^warn .*\[a\].*\n(?: +Fix.*)?", output))


PRICED = 'system = "x"\nmodels.m = { input = 1500, output = 6000 }'
DOLLARS = 'system = "x"\nmodels.m = { input = 0.15, output = 0.60 }'
CAP = "BFF_SPEND_CAP=5 USD/day"


@pytest.mark.parametrize(
    ("lines", "settings", "words"),
    [
        (PRICED, [], None),
        (DOLLARS, [], '{ input = "$0.15", output = "$0.60" }'),
        ('system = "x"\nmodels.m = { input = 3, output = 15 }', [], 'input = "$3"'),
        (f'{PRICED}\ntiers = ["users"]', [], 'Did you mean "user"?'),
        (f'{PRICED}\ntiers = ["members"]', [], "BFF_BUDGET_MEMBERS"),
        (f'{PRICED}\ntiers = ["Pro", "user"]', ["BFF_BUDGET_PRO=60/day"], None),
        (PRICED.replace('system = "x"', ""), [], "no system prompt"),
        (f'{PRICED}\nfields = ["image_url"]', [], "image_tokens"),
        ('system = "x"\nmodels.gpt-4o = { input = "$0.15", output = "$99" }', [CAP], 'input = "$'),
        ('system = "x"\nmodels.gpt-4o = { input = "$99", output = "$99" }', [CAP], None),
    ],
)
def test_the_doctor_warns_of_a_likely_mistake(lines, settings, words):
    warnings = warnings_for(lines, *settings)
    assert words in warnings if words else not warnings


def test_prices_meant_as_dollars_and_a_misspelt_tier_are_logged_at_the_start(proxy_for, events):
    proxy_for(chat='models.d = { input = 0.15, output = 0.60 }\ntiers = ["guests"]')
    said = "".join(line["message"] for line in events("settings"))
    assert '{ input = "$0.15", output = "$0.60" }' in said
    assert 'Did you mean "guest"?' in said
