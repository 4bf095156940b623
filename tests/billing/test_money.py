"""Caps, budgets and prices that are written as money."""

import pytest
from flask import Flask, request

from bff import Gateway, SettingsError
from bff.admin.operator import Operator
from rig.machine import wait_until
from tests.support.calls import calls_of, total_of
from tests.support.scripted import ScriptedServer, reply
from tests.support.shop import as_user, outcome

IN_USD = {"BFF_SPEND_CAP": "5 USD/day", "BFF_GENERATE_PRICES": "default=0.1 USD"}
OK, OVER = (200, None), (429, "budget_exceeded")


def post(client, path="/api/generate", body=None):
    return client.post(path, json={} if body is None else body, headers=as_user())


def budgets_of(client):
    return client.application.extensions["bff"].settings.quota.budgets


def test_a_cap_and_a_price_are_a_whole_set_up(client_for, api):
    client = client_for(SNOWCONE_API_BASE=api.url, **IN_USD)
    assert [outcome(post(client)) for _ in range(2)] == [OK, OK]
    assert "which costs $0.10. It resets at midnight" in post(client).json["message"]
    usage = client.get("/api/usage", headers=as_user()).json
    assert usage["money"] == {"currency": "USD", "today": "0.2000", "left": "0.0500"}
    assert (usage["today"]["credits"], usage["creditsLeft"]) == (2000, 500)
    budgets = budgets_of(client)
    shares = [budgets.by_tier.guest, budgets.by_tier.address, budgets.all_guests]
    assert shares == [{"day": 250}, {"day": 1000}, {"day": 10_000}]


def test_a_shop_in_credits_sees_no_money(client_for):
    assert "money" not in client_for().get("/api/usage", headers=as_user()).json


@pytest.mark.parametrize("written", ["$0.00015", "0.00015 USD", "usd 0.00015", "$.00015"])
def test_prices_round_up_and_budgets_down(client_for, api, written):
    changes = {"BFF_GENERATE_PRICES": f"default={written}", "BFF_BUDGET_USER": f"{written}/day"}
    client = client_for(SNOWCONE_API_BASE=api.url, **IN_USD | changes)
    assert budgets_of(client).by_tier.user == {"day": 1}
    assert "costs $0.0002" in post(client).json["message"]


def test_any_currency_and_a_credits_own_value(client_for, api):
    client = client_for(
        SNOWCONE_API_BASE=api.url,
        BFF_CREDIT_VALUE="0.04 EUR",
        BFF_GENERATE_PRICES="default=2",
        BFF_GENERATE_FIELDS="prompt,photo=0.10 EUR",
    )
    assert outcome(post(client, body={"photo": "a"})) == OK
    money = client.get("/api/usage", headers=as_user()).json["money"]
    assert money == {"currency": "EUR", "today": "0.20", "left": "1.80"}


@pytest.mark.parametrize(
    ("settings", "named"),
    [
        (IN_USD | {"BFF_BUDGET_USER": "50/day"}, "in credits: BFF_BUDGET_USER"),
        (IN_USD | {"BFF_BUDGET_PRO": "50/day"}, "in credits: BFF_BUDGET_PRO"),
        (IN_USD | {"BFF_GRANT_PRICE": "2"}, "in credits: BFF_GRANT_PRICE"),
        (IN_USD | {"BFF_GENERATE_FIELDS": "prompt,photo=4"}, "in credits: BFF_GENERATE_FIELDS"),
        ({"BFF_SPEND_CAP": "5 USD/day"}, "default price of 1"),
        ({"BFF_GENERATE_PRICES": "default=$0.04"}, "the default BFF_SPEND_CAP"),
        (IN_USD | {"BFF_BUDGET_USER": "1 EUR/day"}, "one currency"),
        (IN_USD | {"BFF_SPEND_CAP": "5 USD/day;100/month"}, "in credits: BFF_SPEND_CAP"),
        ({"BFF_GENERATE_PRICES": "default=0.04"}, "0.04 USD"),
        ({"BFF_GENERATE_PRICES": "default=0,04 EUR"}, "a comma inside a number"),
        ({"BFF_SPEND_CAP": "1,50 EUR/day"}, "BFF_SPEND_CAP must be"),
        ({"BFF_GRANT_PRICE": "0.5"}, "BFF_GRANT_PRICE must be whole credits"),
        ({"BFF_CREDIT_VALUE": "0.01"}, "BFF_CREDIT_VALUE"),
        ({"BFF_CREDIT_VALUE": "$0"}, "BFF_CREDIT_VALUE"),
    ],
)
def test_amounts_that_could_be_misread_stop_the_start(client_for, settings, named):
    with pytest.raises(SettingsError, match=named):
        client_for(**settings)


def test_free_prices_and_unused_ones_need_no_currency(client_for, host_for, api):
    client_for(BFF_SPEND_CAP="5 USD/day", BFF_GENERATE_PRICES="default=0", BFF_GRANT_PRICE="0")
    client_for(BFF_SPEND_CAP="5 USD/day", SNOWCONE_SHOP_KEY=None)
    app, _ = host_for(BFF_SPEND_CAP="5 USD/day", SNOWCONE_API_BASE=api.url, price=lambda _: "$0.03")
    assert (outcome(post(app.test_client())), total_of(app)) == (OK, 300)


@pytest.mark.parametrize("credits", [2, "2 EUR", "2", 0.02])
def test_a_fixed_price_on_a_view_must_be_the_shops_money(host_for, shop_settings, credits):
    _, gateway = host_for(**IN_USD)
    with pytest.raises(SettingsError, match="protect"):
        gateway.protect("paid", credits=credits)

    def declared_before_the_app():
        later = Gateway(settings=shop_settings | IN_USD)
        later.protect("paid", credits=credits)
        later.init_app(Flask("shop"))

    with pytest.raises(SettingsError, match="protect"):
        declared_before_the_app()


@pytest.mark.parametrize(
    ("price", "cost", "status", "records"),
    [
        ("$0.02", "0.0051 USD", 200, [("settled", 51)]),
        ("$0.02", 0, 200, [("settled", 0)]),
        ("$0.02", 2, 200, [("held", 200)]),
        ("$0.02", "1 EUR", 200, [("held", 200)]),
        (2, "$0.01", 400, []),
    ],
)
def test_a_views_own_prices(host_for, events, price, cost, status, records):
    app, gateway = host_for(**IN_USD)

    @app.post("/paid")
    @gateway.protect("paid", credits=lambda: price)
    def paid():
        gateway.settle(request.json)
        return {}

    assert post(app.test_client(), "/paid", cost).status_code == status
    assert [(r["outcome"], r["charged"]) for r in calls_of(app)] == records
    assert len(events("bad_price")) == (not records or records[0][0] == "held")


def test_an_alert_shows_money(client_for, api):
    with ScriptedServer() as webhook:
        changes = {"BFF_SPEND_CAP": "$0.12/day", "BFF_BUDGET_USER": "$1/day"}
        post(client_for(SNOWCONE_API_BASE=api.url, BFF_ALERT_URL=webhook.url, **IN_USD | changes))
        [alert] = wait_until(lambda: webhook.received)
    assert alert.json["text"].endswith("That is $0.10 of $0.12.")


def test_a_refusal_says_what_the_call_could_cost_and_whether_to_wait(host_for):
    app, gateway = host_for(BFF_BUDGET_USER="4/day;100/month")

    @app.post("/paid")
    @gateway.protect("paid", credits=lambda: request.json)
    def paid():
        gateway.settle(2)
        return {}

    assert outcome(post(app.test_client(), "/paid", 3)) == OK
    too_soon, too_large = (post(app.test_client(), "/paid", held) for held in (3, 5))
    assert outcome(too_soon) == outcome(too_large) == OVER
    assert too_soon.json["message"].endswith(
        "could cost up to 3 credits. It resets at midnight UTC."
    )
    assert too_large.json["message"].endswith("so waiting will not help.")
    assert ["Retry-After" in each.headers for each in (too_soon, too_large)] == [True, False]


@pytest.mark.parametrize("keep_days", [90, 1])
@pytest.mark.parametrize(("spent_after", "left"), [(5, 9), (2, 9), (7, 7)])
def test_extra_credits_that_were_used_do_not_come_out_of_the_month(
    host_for, store_url, clock, keep_days, spent_after, left
):
    clock.set("2096-05-14T12:00:00+00:00")
    app, gateway = host_for(
        BFF_STORE=store_url, BFF_BUDGET_USER="10/month", BFF_USAGE_DAYS=keep_days
    )
    app.post("/paid")(gateway.protect("paid", credits=lambda: request.json)(dict))
    services, client = app.extensions["bff"], app.test_client()

    def credits_left():
        return client.get("/api/usage", headers=as_user()).json["creditsLeft"]

    post(client, "/paid", 1)
    Operator(services.store, services.settings.quota).credit("user:1", 5)
    services.controls.refresh()
    post(client, "/paid", spent_after)
    assert credits_left() == 14 - spent_after
    clock.advance(86_400)
    assert credits_left() == left
    clock.advance(10 * 86_400)
    services.controls._merge(services.store.changes())
    assert credits_left() == (left if keep_days > 1 else 14 - spent_after)
    clock.set("2096-06-01T00:00:00+00:00")
    assert credits_left() == 10


def test_a_priced_grant_is_a_paid_call(client_for, api):
    api.answer = reply(200, {"token": "t", "expiresAt": 1})
    settings = {"SNOWCONE_API_BASE": api.url, "BFF_GUESTS": "open", "BFF_BUDGET_USER": "5/day"}
    client = client_for(BFF_GRANT_PRICE=2, **settings)
    services = client.application.extensions["bff"]

    def grant():
        return outcome(post(client, "/api/realtime-grant"))

    assert outcome(client.post("/api/realtime-grant")) == (401, "login_required")
    assert [grant() for _ in range(3)] == [OK, OK, OVER]
    assert [(r["api"], r["outcome"], r["charged"]) for r in calls_of(client)] == [
        ("grant", "settled", 2)
    ] * 2
    today = client.get("/api/usage", headers=as_user()).json["today"]
    assert today == {"sign": 0, "grant": 2, "generate": 0, "credits": 4}
    Operator(services.store, services.settings.quota).pause()
    services.controls.refresh()
    assert (grant(), len(api.received)) == ((503, "paused"), 2)
    assert outcome(client_for(**settings).post("/api/realtime-grant")) == OK
