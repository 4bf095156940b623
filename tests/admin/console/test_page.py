"""What the page holds, and what its actions do."""

import html
import json
import re

import pytest

from tests.admin.console.shop import Console


@pytest.fixture
def anywhere(shop_settings, store_url, clock):
    """On each kind of store."""
    with Console(shop_settings | {"BFF_STORE": store_url}) as running:
        yield running.enter()


def listed(page, region="callers"):
    section = page.partition(f'id="{region}"')[2].partition("</section>")[0]
    return [json.loads(html.unescape(who)) for who in re.findall(r'data-who="(.*?)"', section)]


def words(page):
    return " ".join(re.sub("<.*?>", " ", page).split())


def test_spend_is_shown_against_the_cap_and_by_api(anywhere):
    assert "No gateway has used this store" in anywhere.text()
    anywhere.add("user:1", credits=30, api="chat", days_ago=29, refusals=4)
    anywhere.add("user:1", credits=7, api="chat", days_ago=30, refusals=9)
    anywhere.add("user:2", credits=850, api="art", sign=24, refusals=2)
    page = words(anywhere.text())
    assert "Spent today 850 of 1,000 150 credits left" in page
    assert "880 credits art 850 chat 30" in page
    assert "Refusals today 2 0 yesterday" in page
    assert "Refusals 6 in 30 days" in page
    anywhere.add("user:2", credits=150)
    assert "The cap is reached. Paid calls are refused" in words(anywhere.text())


def test_an_open_page_rereads_today_but_not_the_past(console):
    console.enter()
    console.add("user:1", credits=1)
    console.add("user:1", credits=20, days_ago=5)
    assert "30 days 1 credit " in words(console.text(again="true"))
    assert "30 days 21 credits" in words(console.text())


def test_callers_are_ranked_and_searched(anywhere):
    for number in range(1, 61):
        anywhere.add(f"user:{number}", credits=number, sign=100 - number)
    anywhere.add("guest:Scraper", sign=5000, refusals=3)
    anywhere.add("user:earlier", credits=1, days_ago=2)

    def callers(**query):
        return listed(anywhere.text(callers=3, **query))

    assert callers() == ["user:60", "user:59", "user:58"]
    assert callers(by="sign") == ["guest:Scraper", "user:1", "user:2"]
    assert callers(by="refusals") == callers(search=" scrap") == ["guest:Scraper"]
    assert callers(search="user:") == callers()
    assert callers(search="user:5") == ["user:5", "user:59", "user:58"]
    assert callers(ago=2) == ["user:earlier"]
    for text in ("%", "_", "*", "[a-z]", "\\", "\0", "é"):
        assert callers(search=text) == []


def test_a_small_shop_lists_callers_who_have_spent_nothing(anywhere):
    anywhere.add("guest:a", sign=1)
    anywhere.add("guest:b", sign=2)
    anywhere.add("user:1", credits=1)
    assert listed(anywhere.text()) == ["user:1", "guest:b", "guest:a"]


def test_each_action_is_recorded_and_shown(anywhere, clock):
    anywhere.add("user:1", credits=1)
    assert anywhere.act("credit", who="user:1", credits="5").json()["warnings"] == []
    assert anywhere.act("block", who="user:1", seconds="3600", reason="A script").ok
    assert "user:42" in anywhere.act("block", who="2", seconds="null").json()["warnings"][0]
    assert anywhere.act("pause", reason="A spike").ok
    page = anywhere.text()
    assert listed(page, "blocks") == ["2", "user:1"]
    assert re.search("Spending is paused since .* A spike", words(page))

    assert anywhere.act("resume").ok
    assert anywhere.act("unblock", who="2").ok
    assert listed(anywhere.text(), "blocks") == ["user:1"]
    clock.advance(3601)
    assert listed(anywhere.text(), "blocks") == []
    assert "6 changes" in anywhere.text()


def test_ten_thousand_blocks_make_a_short_page_that_can_be_searched(console):
    console.enter().block_many(10_000)
    page = console.text()
    assert listed(page, "blocks") == [f"bot:{number}" for number in range(9999, 9994, -1)]
    assert "10,000 blocks" in page
    assert len(page) < 100_000
    assert listed(console.text(blocked="BOT:1234"), "blocks") == ["bot:1234"]


def test_bad_input_is_refused_with_its_cause_and_changes_nothing(console):
    console.enter()
    for action, fields, cause in [
        ("block", {}, "who"),
        ("block", {"who": " "}, "Name a caller"),
        ("block", {"who": ["a"]}, "who"),
        ("block", {"who": "a", "seconds": "nan"}, "A block lasts"),
        ("block", {"who": "a", "seconds": -1}, "A block lasts"),
        ("block", {"who": "a", "for": 5}, "`for`"),
        ("block", {"who": "\ud800"}, "cannot be read"),
        ("credit", {"who": "a", "credits": "1.5"}, "credits"),
        ("credit", {"who": "a", "credits": 0}, "whole number"),
        ("pause", {"reason": "x" * 501}, "500 characters"),
    ]:
        reply = console.act(action, **fields)
        assert reply.status_code == 400, fields
        assert cause in reply.json()["message"]
    assert console.act("pause", reason="x" * 20_000).status_code == 413
    assert console.act("pause", {"Content-Type": "text/plain"}).status_code == 415
    assert console.act("erase").status_code == 404
    assert console.operator.record() == []
    for query in ({"by": "x"}, {"callers": 0}, {"blocks": 10**9}, {"ago": "x"}, {"ago": -1}):
        assert console.client.get(console.home, params=query).status_code == 400
