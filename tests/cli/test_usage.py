import csv
import io
import json
import os
import re
import subprocess
import tracemalloc
from pathlib import Path

import pytest

from bff import Caller
from bff.billing.usage import Usage
from bff.errors import StoreError
from bff.store.base import UsageKey
from rig.processes import environment
from tests.admin.console.shop import ShopStore
from tests.support.serving import BFF
from tests.support.shop import batch

ODD_CALLERS = ["=1+1", "<b>", "a\n\x1b[2Jb", ' @x";=2']


@pytest.fixture
def usage(bff, host_for, shop_settings, store_url, api, clock):
    """Yesterday `top` generated twice. Today it signed 24 URLs, and each odd caller one."""
    settings = shop_settings | {"BFF_STORE": store_url, "SNOWCONE_API_BASE": api.url}
    app, _ = host_for(**settings, gate=[lambda request: Caller(request.args["as"])])

    def post(caller, path, body):
        app.test_client().post(path, query_string={"as": caller}, json=body)

    clock.set("2096-05-14T23:00:00Z")
    for _ in range(2):
        post("top", "/api/generate", {})
    clock.advance(7200)
    post("top", "/api/sign", batch(24))
    post("top", "/api/sign", {})
    for caller in ODD_CALLERS:
        post(caller, "/api/sign", batch())
    app.extensions["bff"].usage.flush()
    return lambda *options: bff("usage", *options, settings=settings)


def test_the_table(usage):
    lines = usage("--top", 4).stdout.splitlines()
    assert lines[3].split() == ["top", "2", "2", "24", "0", "0", "1"]
    assert lines[7].split() == ["Total", "(5", "callers)", "2", "2", "28", "0", "0", "1"]
    assert lines[-2:] == [
        "Spend cap for 2096-05-15: 0 of 1,000 spent, 1,000 left",
        "Spend cap for 2096-05: 2 of 20,000 spent, 19,998 left",
    ]
    assert "a\\n\\x1b[2Jb" in usage().stdout


def test_json_since_and_caller(usage):
    def report(*options):
        return json.loads(usage("--json", *options).stdout)

    assert {row["caller"] for row in report()["callers"]} == {"top", *ODD_CALLERS}
    assert [day["credits"] for day in report("--since", "2096-05-13")["days"]] == [0, 2, 0]
    assert report("--since", "1d")["total"]["credits"] == 0
    assert report("--caller", "top")["callers"] == report()["callers"][:1]
    assert report("--caller", "nobody")["callers"] == []
    assert len(report("--since", "0001-01-01")["days"]) == 91


def test_csv_holds_no_formula(usage):
    rows = list(csv.DictReader(io.StringIO(usage("--csv").stdout)))
    assert (rows[0]["day"], rows[0]["caller"], rows[0]["credits"]) == ("2096-05-14", "top", "2")
    assert {row["caller"] for row in rows} == {"top", "'=1+1", "<b>", "a\\n\\x1b[2Jb", "' @x\";=2"}


def test_html_is_self_contained_and_escaped(usage):
    usage("--since", "3d", "--html", "report.html")
    page = Path("report.html").read_text()
    assert page == usage("--since", "3d", "--html").stdout
    assert "<td>&lt;b&gt;</td>" in page
    assert not re.search("<script|src=|href=", page)
    credits_chart = page.split("<svg")[1]
    assert re.findall(r'height="(\d+)"', credits_chart) == ["0", "2", "0"]


@pytest.mark.parametrize(
    "options",
    [
        ["--since", "01/02/2096"],
        ["--since", "2999-01-01"],
        ["--json", "--csv"],
        ["--caller", "a\udcff"],
    ],
)
def test_bad_options(bff, shop_settings, options):
    assert bff("usage", *options, settings=shop_settings).exit_code == 2


def test_a_store_that_is_down(bff, shop_settings):
    result = bff("usage", settings=shop_settings | {"BFF_STORE": "redis://:hunter2@127.0.0.1:1"})
    assert result.exit_code == 1
    assert "Redis" in result.stderr
    assert "hunter2" not in result.output


def test_a_mistyped_store_is_not_taken_for_an_empty_one(bff, shop_settings):
    result = bff("usage", settings=shop_settings | {"BFF_STORE": "sqlite:///mistyped.db"})
    assert result.exit_code == 1
    assert "no store at" in result.stderr
    assert not Path("mistyped.db").exists()


def test_an_unknown_caller_gets_a_hint(usage):
    assert "user:42" in usage("--caller", "42").stderr


def test_refunds_are_the_last_column_and_on_a_screen_only_when_there_are_any(bff, shop_settings):
    shop = ShopStore(shop_settings)
    shop.add("user:1", credits=2, counted_by_a_later_release=1)
    assert "Refunded" not in bff("usage", settings=shop_settings).stdout
    assert "Refunded" not in bff("usage", "--html").stdout
    shop.add("user:1", refunded=3)
    header, row = bff("usage").stdout.splitlines()[2:4]
    assert (header.split()[-1], row.split()[-1]) == ("Refunded", "3")
    assert "Refunded" in bff("usage", "--html").stdout
    header, row = csv.reader(io.StringIO(bff("usage", "--csv").stdout))
    assert (header[-1], row[-1]) == ("refunded", "3")


def test_html_splits_the_shops_spend_by_api_but_not_one_callers(bff, shop_settings):
    shop = ShopStore(shop_settings)
    shop.add("user:1", credits=2, api="chat")
    shop.add("user:2", credits=5, api="art")
    for options, apis in [([], ["art", "chat"]), (["--caller", "user:1"], ["Other"])]:
        page = bff("usage", "--html", *options, settings=shop_settings).stdout
        assert re.findall('<bdi class="key">(.*?)<', page) == apis


def test_memory_does_not_grow_with_the_days(bff, shop_settings, clock):
    store, peaks = ShopStore(shop_settings).store, {}
    clock.set("2096-05-12T12:00:00Z")
    for day in range(1, 13):
        keys = [UsageKey(f"2096-05-{day:02}", f"user:{n}", "sign") for n in range(1000)]
        store.add_usage(dict.fromkeys(keys, 1), clock.now + 60)
    for days in (1, 3, 12):  # the first loads what every later run uses
        for name in ("--csv", "--json"):
            tracemalloc.start()
            assert bff("usage", "--since", days, name, "out", settings=shop_settings).exit_code == 0
            peaks[name, days] = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
    assert json.loads(Path("out").read_text())["total"]["sign"] == 12_000
    assert peaks["--csv", 12] < 1.5 * peaks["--csv", 3]
    assert peaks["--json", 12] < 1.5 * peaks["--json", 3]


def test_an_outage_halfway_leaves_the_last_report_alone(usage, monkeypatch):
    read_day = Usage.of_everyone

    def until_today(self, day):
        if day == "2096-05-15":
            raise StoreError("The store has gone.")
        return read_day(self, day)

    monkeypatch.setattr(Usage, "of_everyone", until_today)
    Path("usage.csv").write_text("the last report")
    assert usage("--csv", "usage.csv").exit_code == 1
    assert Path("usage.csv").read_text() == "the last report"
    assert usage("--csv").stdout == ""


def test_progress_is_shown_only_on_a_terminal_and_never_in_the_report(bff, shop_settings):
    ShopStore(shop_settings).add("user:1", credits=2)
    piped = bff("usage", "--csv", settings=shop_settings)
    assert piped.stderr == ""
    screen, terminal = os.openpty()
    command = [*BFF, "usage", "--csv"]
    report = subprocess.check_output(command, stderr=terminal, env=environment({}), timeout=120)
    os.write(terminal, b"$")
    shown = b""
    while not shown.endswith(b"$"):
        shown += os.read(screen, 4096)
    os.close(screen)
    os.close(terminal)
    assert b"30/30" in shown
    assert report == piped.stdout_bytes
