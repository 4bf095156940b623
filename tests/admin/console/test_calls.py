"""Call records, refusals' reasons, models and uploads on the console's page."""

import pytest

from bff.billing.calls import CallRecords
from tests.admin.console.shop import IN_MONEY, Console
from tests.admin.console.test_page import listed, words
from tests.support.shop import UPLOAD_SETTINGS


@pytest.fixture
def shop(shop_settings, store_url, clock):
    clock.set("2096-05-15T12:00:00Z")
    with Console(shop_settings | IN_MONEY | {"BFF_STORE": store_url}) as running:
        yield running.enter()


def test_an_open_row_lists_that_days_calls_and_refusals(shop):
    tokens = {"input_tokens": 20, "cached_tokens": 5, "output_tokens": 9}
    today = shop.add_call("user:1", 4, held=31, model="<b>small", **tokens)
    yesterday = shop.add_call("user:1", 7, seconds_ago=12 * 3600 + 1)
    other = shop.add_call("user:2", 9)
    shop.add_refusals("user:1", "paused", "budget_exceeded", "budget_exceeded", "a_new_code")
    shop.add("user:1", refusals=3)  # as a worker of the last release counts them
    assert today not in shop.text()

    page = words(shop.text(opened="user:1"))
    assert (
        f"12:00:00 chat &lt;b&gt;small Settled $0.0004 {today} HTTP 200 840 ms "
        "20 tokens in (5 cached), 9 out Held $0.0031 1 call, charged $0.0004."
    ) in page
    assert "did not cover the call budget_exceeded 2 a_new_code 1 Spending was paused" in page
    assert "No reason was stored 3" in page
    assert yesterday not in page
    assert other not in page
    earlier = shop.text(opened="user:1", ago=1)
    assert (yesterday in earlier, today in earlier) == (True, False)


def test_spend_without_a_record_is_named(shop):
    shop.add_call("user:1", 4)
    assert "No record is kept" not in shop.text(opened="user:1")
    shop.add("user:1", credits=100)
    assert "No record is kept for $0.01 of its spend" in shop.text(opened="user:1")


def test_a_request_id_finds_its_call_on_any_day_and_polls_do_not_read_every_record(
    shop, monkeypatch
):
    request_id = shop.add_call("user:1", 4, seconds_ago=40 * 86_400)
    shop.add_call("user:2", 9)
    searches, find = [], CallRecords.find

    def recording_find(self, **filters):
        searches.append(filters.get("caller"))
        return find(self, **filters)

    monkeypatch.setattr(CallRecords, "find", recording_find)
    for query in ({"asked": "true"}, {}, {}):
        page = shop.text(search=f" {request_id} ", again="true", **query)
        assert f"5 Apr 2096, 12:00:00 chat Settled $0.0004 {request_id}" in words(page)
        assert listed(page) == ["user:1"]
    shop.text(search="user:2", opened="user:2")
    assert searches.count(None) == 1

    assert "has that request id either" in shop.text(search="not-made-yet")
    shop.add_call("user:2", 1, request_id="not-made-yet")
    assert listed(shop.text(search="not-made-yet", again="true", asked="true")) == ["user:2"]


def test_models_add_up_to_the_total(shop):
    shop.add_call("user:1", 100, api="generate")
    assert "Spend by model" not in shop.text()
    for number in range(1, 13):
        shop.add_call("user:1", number, model=f"model-{number}", seconds_ago=number * 86_400)
    page = words(shop.text())
    assert "30 days $0.0178" in page
    assert "Spend by model 30 days model-12 $0.0012 model-11 $0.0011" in page
    assert "model-2 $0.0002 Other $0.0101" in page


def test_uploads_are_shown_only_in_a_shop_that_has_them(console, shop_settings):
    assert "upload" not in console.enter().text().partition("<main>")[2].lower()
    with Console(shop_settings | UPLOAD_SETTINGS) as shop:
        shop.enter().add("user:1", upload=2, upload_mb=5)
        shop.add("user:2", upload=1, upload_mb=20)
        page = shop.text(by="upload_mb")
    assert "Uploaded today 25 MB in 3 files 10,000 MB left in the cap" in words(page)
    assert listed(page) == ["user:2", "user:1"]
