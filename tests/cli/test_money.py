"""The operator's commands and pages in a shop that counts in money, or that has uploads."""

import csv
import io
import json

import pytest

from bff import create_app
from tests.admin.console.shop import IN_MONEY, Console, ShopStore
from tests.admin.console.test_page import words
from tests.support.shop import UPLOAD_SETTINGS, as_user

CENT_CREDITS = {"BFF_CREDIT_VALUE": "0.01 EUR"}


def csv_rows(result):
    return list(csv.DictReader(io.StringIO(result.stdout)))


@pytest.mark.parametrize(
    ("value", "price", "credits", "figure", "shown"),
    [
        (None, "0.0151 USD", 453, "0.0453", "$0.0453"),
        ("0.003 EUR", "7", 21, "0.063", "0.063 EUR"),
    ],
)
def test_every_report_gives_the_same_sum(
    bff, shop_settings, api, clock, value, price, credits, figure, shown
):
    currency = "EUR" if value else "USD"
    settings = shop_settings | ({"BFF_CREDIT_VALUE": value} if value else IN_MONEY)
    settings |= {"SNOWCONE_API_BASE": api.url, "BFF_GENERATE_PRICES": f"small={price}"}
    app = create_app(settings)
    for _ in range(3):
        app.test_client().post("/api/generate", json={"model": "small"}, headers=as_user())
    assert app.test_client().get("/api/usage", headers=as_user()).json["money"]["today"] == figure
    app.extensions["bff"].store.lifecycle.close()

    report = json.loads(bff("usage", "--json", settings=settings).stdout)
    for part in (report["total"], report["days"][-1], *report["callers"], *report["models"]):
        assert part["credits"] == credits
        assert part["money"] == {"currency": currency, "spent": figure}
    assert [part["model"] for part in report["models"]] == ["small"]
    cap = json.loads(bff("status", "--json").stdout)["cap"][0]
    assert (cap, cap["spent"], cap["money"]["spent"]) == (report["cap"][0], credits, figure)
    [row] = csv_rows(bff("usage", "--csv"))
    assert (row["credits"], row["spent"], row["currency"]) == (str(credits), figure, currency)
    charges = [float(row["charged_money"]) for row in csv_rows(bff("calls", "--csv"))]
    assert sum(charges) == pytest.approx(float(figure))

    table = " ".join(bff("usage").stdout.split())
    assert f"user:1 {shown} 3" in table
    assert f"Model Spent small {shown}" in table
    assert f": {shown} of" in bff("status").stdout
    assert f"3 calls, charged {shown} in all" in bff("calls").stdout
    with Console(settings) as console:
        live = console.enter().text(opened="user:1")
    for page in map(words, (live, bff("usage", "--html").stdout)):
        for label in ("Spent today", "generate", "small", "user:1"):
            assert f"{label} {shown}" in page
        assert "credits" not in page.lower()
    assert f"3 calls, charged {shown}." in live


def test_a_shop_in_credits_sees_no_money_and_no_uploads(bff, shop_settings):
    ShopStore(shop_settings).add_call("user:1", 5)
    for command in ("usage", "usage --json", "usage --csv", "status --json", "calls --csv"):
        output = bff(*command.split(), settings=shop_settings).stdout.lower()
        output = output.replace(shop_settings["BFF_STORE"].removeprefix("sqlite:///"), "")
        assert [word for word in ("$", "money", "currency", "upload") if word in output] == []


@pytest.mark.parametrize(
    ("changes", "amount", "credits", "said"),
    [
        (IN_MONEY, ["$0.50"], 5000, "$0.50 more"),
        (IN_MONEY, ["0.50", "usd"], 5000, "$0.50 more"),
        (IN_MONEY, ["0.00019 USD"], 1, "$0.0001 more"),
        (CENT_CREDITS, ["€0.299"], 29, "0.29 EUR more"),
        (CENT_CREDITS, ["29"], 29, "0.29 EUR more"),
        ({}, ["1_000"], 1000, "1,000 more credits"),
    ],
)
def test_credit_takes_money_and_rounds_it_down(bff, shop_settings, changes, amount, credits, said):
    settings = shop_settings | changes
    assert said in bff("credit", "user:1", *amount, settings=settings).stdout
    assert [change.credits for change in ShopStore(settings).operator.record()] == [credits]


@pytest.mark.parametrize(
    ("changes", "amount", "named"),
    [
        (IN_MONEY, "5", "write the amount with its currency"),
        (IN_MONEY, "bash.50", "single quotes"),  # what a shell makes of $0.50
        (IN_MONEY, "5 EUR", "counts in USD, not in EUR"),
        (IN_MONEY, "$0.00009", "from $0.0001"),
        (IN_MONEY, "$999999999999", "to $99,999.9999"),
        (CENT_CREDITS, "0.50", "or money such as 0.50 EUR"),
        ({}, "$5", "counts in credits, not in USD"),
        ({}, "1.5", "whole number"),
    ],
)
def test_credit_refuses_an_amount_that_it_could_misread(bff, shop_settings, changes, amount, named):
    result = bff("credit", "user:1", amount, settings=shop_settings | changes)
    assert result.exit_code == 1
    assert named in result.stderr
    assert ShopStore(shop_settings).operator.record() == []


@pytest.mark.parametrize("price", ["0", "2"])
def test_what_a_pause_says_about_grants_is_true(bff, shop_settings, vendors, price):
    settings = shop_settings | vendors.settings() | {"BFF_GRANT_PRICE": price}
    said = bff("pause", settings=settings).stdout
    reply = create_app(settings).test_client().post("/api/realtime-grant", headers=as_user())
    assert reply.status_code == (200 if price == "0" else 503)
    with Console(settings) as console:
        for text in (said, console.enter().text()):
            assert ("grants go on" in text) == (reply.status_code == 200)


def test_uploads_are_reported(bff, shop_settings):
    settings = shop_settings | UPLOAD_SETTINGS
    app = create_app(settings)
    file = {"contentType": "image/png", "size": 5 * 2**20}
    app.test_client().post("/api/upload-grant", json=file, headers=as_user())
    app.extensions["bff"].store.lifecycle.close()
    assert "Upload cap: 9,995 MB left" in bff("status", settings=settings).stdout
    assert json.loads(bff("status", "--json").stdout)["upload_mb_left"] == 9995
    assert "Uploads are refused" in bff("pause").stdout
    # Past uploads stay in the reports after the feature is switched off.
    [row] = csv_rows(bff("usage", "--csv", settings=shop_settings))
    assert list(row.items())[-2:] == [("upload", "1"), ("upload_mb", "5")]
    assert bff("usage").stdout.splitlines()[3].split()[-2:] == ["1", "5"]
    assert "MB uploaded" in bff("usage", "--html").stdout
