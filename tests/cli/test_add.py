"""`bff add`."""

import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

from bff import create_app
from tests.support.shop import JWT_SECRET, SETTINGS, as_user

PRICES = ("--input", "0.15", "--output", "0.60 USD")


def tables(path="apis.toml"):
    return tomllib.loads(Path(path).read_text("utf-8"))


def files():
    return {path: path.read_bytes() for path in Path().iterdir() if path.is_file()}


def test_one_command_and_a_key_give_a_capped_chat(bff, vendors):
    address = f"{vendors.openai.url}/v1"
    result = bff("add", "openai", "model-4.1", *PRICES, "--base-url", address)
    assert "Put the API's key in .env, as CHAT_API_KEY." in result.output
    env = Path(".env")
    assert env.stat().st_mode & 0o077 == 0
    key = f"CHAT_API_KEY={vendors.openai.key}\nJWT_SECRET={JWT_SECRET}"
    env.write_text(env.read_text().replace("# CHAT_API_KEY=", key))
    assert "[chat]" not in "".join(
        line for line in bff("doctor").output.splitlines() if not line.startswith("ok")
    )

    client = create_app().test_client()
    for role, status in [("user", 200), ("system", 400)]:
        body = {"model": "model-4.1", "max_tokens": 64000, "messages": [{"role": role}]}
        sent = client.post("/api/proxy/chat/chat/completions", json=body, headers=as_user())
        assert sent.status_code == status
    money = client.get("/api/usage", headers=as_user()).json["money"]
    assert money == {"currency": "USD", "today": "0.0001", "left": "0.2499"}


def test_list_prices_are_written_and_pass_the_doctor(bff, monkeypatch):
    bff("add", "openai", "gpt-4o-mini", "gpt-4o")
    bff("add", "anthropic", "claude-haiku-4-5", "--name", "claude")
    bff("add", "openai", "sonar", "--name", "search", "--base-url", "https://api.perplexity.ai")
    written = tables()
    mini = {"input": "$0.15", "output": "$0.60", "cache_read": "$0.075"}
    assert written["chat"]["models"]["gpt-4o-mini"] == mini
    assert "cache_write" in written["claude"]["models"]["claude-haiku-4-5"]
    assert "each" in written["search"]["models"]["sonar"]
    for table in written.values():
        monkeypatch.setenv(table["key"], f"key-for-{table['key']}")
    output = bff("doctor").output
    assert "Failures: 0" in output
    assert "list price" not in output
    assert Path(".env").read_text().count("BFF_SPEND_CAP") == 1


def test_other_kinds_take_a_price_for_each_call(bff):
    bff("add", "fal", "fal-ai/flux/dev", "--each", "0.025 EUR")
    bff("add", "http", "POST /cut", "--each", "0.02", "--base-url", "http://127.0.0.1:9")
    assert tables()["images"]["models"] == {"fal-ai/flux/dev": {"each": "0.025 EUR"}}
    assert tables()["api"]["routes"] == {"POST /cut": {"each": "0.02 EUR"}}
    assert "BFF_SPEND_CAP=5 EUR/day" in Path(".env").read_text()


def test_a_shop_keeps_its_own_files_cap_and_credits(bff):
    before = b"SECRET_KEY=%s\r\nBFF_SPEND_CAP=900/day\r\nBFF_APIS=mine.toml" % JWT_SECRET.encode()
    Path(".env").write_bytes(before)
    bff("add", "openai", "m", "--input", "1500", "--output", "6000", "--system", 'Say "hé"\n')
    assert tables("mine.toml")["chat"]["models"]["m"] == {"input": 1500, "output": 6000}
    assert tables("mine.toml")["chat"]["system"] == 'Say "hé"\n'
    added = Path(".env").read_bytes().removeprefix(before)
    assert added.startswith(b"\r\n")
    assert b"BFF_" not in added


@pytest.mark.parametrize(
    ("arguments", "settings", "words"),
    [
        (("openai", "unheard-of"), {}, "--input and --output"),
        (("openai", "gpt-image-1"), {}, "--each"),
        (("openai", "m", "--input", "1"), {}, "both --input and --output"),
        (("openai", "m", "--each", "bash.15"), {}, "A shell replaces"),
        (("openai", "m", *PRICES, "--name", "a b"), {}, "--name"),
        (("openai", "m", *PRICES, "--key", "sk-secret"), {}, "not the key"),
        (("fal", "flux", "--each", "1"), {}, "endpoint's id"),
        (("http", "POST /a", "--each", "1"), {}, "--base-url"),
        (("openai", "gpt-4o"), {"BFF_SPEND_CAP": "900/day"}, "BFF_CREDIT_VALUE"),
        (("openai", "gpt-4o"), SETTINGS, "BFF_CREDIT_VALUE"),
        (("openai", "gpt-4o"), {"BFF_SPEND_CAP": "5 EUR/day"}, "one currency"),
    ],
)
def test_what_would_not_start_is_refused_and_nothing_is_written(bff, arguments, settings, words):
    bff("--version", settings=settings)
    before, result = files(), bff("add", *arguments)
    assert result.exit_code
    assert words in result.output
    assert files() == before


def test_a_table_is_never_replaced(bff):
    bff("add", "openai", "a", *PRICES)
    before = files()
    assert "--name" in bff("add", "openai", "b", *PRICES).output
    assert files() == before


def test_without_the_extra_it_asks_for_prices(bff, monkeypatch):
    monkeypatch.setitem(sys.modules, "genai_prices", None)
    assert "sign-gateway[prices]" in bff("add", "openai", "gpt-4o").output
    assert bff("add", "openai", "gpt-4o", *PRICES).exit_code == 0


def test_the_gateway_never_imports_the_price_list(bff, monkeypatch):
    bff("add", "openai", "gpt-4o", *PRICES)
    monkeypatch.setenv("OPENAI_API_KEY", "a-key")
    code = "import sys, bff; bff.create_app(); sys.exit('genai_prices' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
