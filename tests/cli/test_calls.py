"""`bff calls`: its filters, its formats, and what it says when it finds nothing."""

import csv
import io
import json
import re
from pathlib import Path

import pytest

from bff import create_app
from tests.admin.console.shop import ShopStore
from tests.support.shop import as_user

ODD_TEXT = "=1+1\n\x1b[2J\u202e"


@pytest.fixture
def shop(bff, shop_settings, clock):
    clock.set("2096-05-15T12:00:00Z")
    bff("status", settings=shop_settings)  # writes .env
    return ShopStore(shop_settings)


def test_a_replys_request_id_finds_exactly_the_contracts_record(
    bff, shop_settings, store_url, api, clock
):
    clock.set("2096-05-15T12:00:00Z")
    settings = shop_settings | {"BFF_STORE": store_url, "SNOWCONE_API_BASE": api.url}
    app = create_app(settings | {"BFF_GENERATE_PRICES": "default=3"})
    replies = [app.test_client().post("/api/generate", json={}, headers=as_user(n)) for n in "12"]
    app.extensions["bff"].store.lifecycle.close()
    request_id = replies[0].headers["X-Request-Id"]
    [record] = json.loads(bff("calls", "--request", request_id, "--json", settings=settings).stdout)
    assert type(record.pop("ms")) is int
    assert record == {
        "time": "2096-05-15T12:00:00.000+00:00",
        "request_id": request_id,
        "caller": "user:1",
        "api": "generate",
        "model": None,
        "status": 200,
        "outcome": "settled",
        "held": 3,
        "charged": 3,
        "input_tokens": None,
        "cached_tokens": None,
        "output_tokens": None,
    }


def test_filters_combine_and_the_newest_call_is_first(bff, shop):
    shop.add_call("user:1", 3, seconds_ago=13 * 3600)
    shop.add_call("user:1", 1, api="art")
    shop.add_call("user:1", 4, seconds_ago=8 * 86_400)
    shop.add_call("user:2", 2, seconds_ago=3600)
    for options, charged in [
        ("", [1, 2, 3, 4]),
        ("--limit 2", [1, 2]),
        ("--caller user:1", [1, 3, 4]),
        ("--caller user:1 --api chat --since 7d", [3]),
        ("--since 1d", [1, 2]),
        ("--since 24h", [1, 2, 3]),
        ("--since 30m", [1]),
        ("--since 2096-05-14", [1, 2, 3]),
        ("--since 2096-05-15T11:30", [1]),
        ("--since 2096-05-15T11:30+01:00", [1, 2]),
        ("--since 0001-01-01", [1, 2, 3, 4]),
    ]:
        records = json.loads(bff("calls", *options.split(), "--json").stdout)
        assert [record["charged"] for record in records] == charged, options


def test_the_table_is_short_but_its_total_covers_every_call(bff, shop):
    for number in range(51):
        shop.add_call("user:1", 2, held=5, seconds_ago=number, request_id=f"request-{number}")
    heading, first, *others, _, total = bff("calls").stdout.splitlines()
    assert re.sub(" +", " ", heading).endswith("Request Caller API Status Outcome Held Charged ms")
    assert re.sub(" +", " ", first).endswith("12:00:00 request-0 user:1 chat 200 settled 5 2 840")
    assert len(others) == 49
    assert total.startswith("51 calls, charged 102 credits in all. The table has the latest 50")
    assert len(bff("calls", "--csv").stdout.splitlines()) == 52


def test_callers_text_stays_text(bff, shop):
    shop.add_call(ODD_TEXT, 1, api=ODD_TEXT, model=ODD_TEXT, request_id="-1-2-3-4-5")
    escaped = r"=1+1\n\x1b[2J\u202e"
    assert bff("calls").stdout.count(escaped) == 3
    assert escaped in bff("calls", "--api", "other").stderr
    assert json.loads(bff("calls", "--json").stdout)[0]["caller"] == ODD_TEXT
    bff("calls", "--csv", "calls.csv")
    [row] = csv.DictReader(io.StringIO(Path("calls.csv").read_text()))
    assert {row["caller"], row["api"], row["model"]} == {f"'{escaped}"}
    assert (row["request_id"], row["input_tokens"], row["charged"]) == ("'-1-2-3-4-5", "", "1")


def test_an_empty_result_says_why(bff, shop, shop_settings):
    shop.store.changes()  # creates the file
    assert "This store is new" in bff("calls").stderr
    shop.add_call("user:1", 1)
    for options, reason in [
        (["--api", "caht"], "last 30 days are: chat."),
        (["--request", "65ee08"], "free, refused, or answered from a stored reply"),
        (["--caller", "user:2"], "latest 20,000 records (BFF_CALL_RECORDS), for 90 days"),
    ]:
        result = bff("calls", *options, "--json")
        assert (result.exit_code, result.stdout) == (0, "[]\n")
        assert reason in result.stderr
    keeps_none = shop_settings | {"BFF_CALL_RECORDS": 0}
    assert "BFF_CALL_RECORDS is 0" in bff("calls", settings=keeps_none).stderr


@pytest.mark.parametrize(
    ("options", "changes", "named"),
    [
        (["--since", "last week"], {}, "2h or 7d"),
        (["--since", "2999-01-01"], {}, "It is only"),
        (["--json", "--csv"], {}, "Choose one"),
        (["--caller", "a\udcff"], {}, "UTF-8"),
        (["--csv", "no/such/folder.csv"], {}, "Cannot write"),
        ([], {"BFF_STORE": "sqlite:///mistyped.db"}, "no store at"),
        ([], {"BFF_STORE": "memory://"}, "no other process"),
        ([], {"BFF_STORE": "redis://127.0.0.1:1"}, "Redis"),
    ],
)
def test_bad_input_is_named(bff, shop, shop_settings, options, changes, named):
    shop.add_call("user:1", 1)
    result = bff("calls", *options, settings=shop_settings | changes)
    assert (result.exit_code > 0, result.stdout) == (True, "")
    assert named in result.stderr
