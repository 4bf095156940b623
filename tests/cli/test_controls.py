"""What the operator's commands accept, say and record."""

import json
import re
import shlex
from pathlib import Path

import pytest

from bff import Caller, create_app
from bff.admin.operator import Operator
from tests.admin.console.shop import ShopStore
from tests.support.shop import as_user, batch, outcome


@pytest.fixture
def shop(bff, shop_settings, api, clock):
    """A gateway that user:1 has used. `shop.ask` sees at once what a command has changed."""
    clock.set("2096-05-15T12:00:00+00:00")
    settings = shop_settings | {"SNOWCONE_API_BASE": api.url, "BFF_GUESTS": "open"}
    settings |= {"BFF_BUDGET_USER": "1/day;2/month", "BFF_SPEND_CAP": "5/day"}
    app = create_app(settings)
    services = app.extensions["bff"]

    class Shop:
        operator = Operator(services.store, services.settings.quota)

        def run(self, *arguments):
            return bff(*arguments, settings=settings)

        def ask(self, path="/api/sign", user="1", address="127.0.0.1"):
            services.controls.refresh()
            options = {"headers": as_user(user)} if user else {}
            peer = {"REMOTE_ADDR": address}
            return outcome(app.test_client().post(path, json=batch(), environ_base=peer, **options))

    assert Shop().ask() == (200, None)
    services.usage.flush()
    return Shop()


@pytest.mark.parametrize(
    ("span", "seconds"),
    [("90s", 90), ("2h", 7200), ("1h30m", 5400), ("1.5 Days", 129_600), ("1w", 604_800)],
)
def test_a_block_runs_out(shop, clock, span, seconds):
    result = shop.run("block", "user:1", "--for", span)
    assert (result.exit_code, result.stderr) == (0, "")
    clock.advance(seconds - 1)
    assert (shop.ask(), shop.ask(user="2")) == ((403, "blocked"), (200, None))
    clock.advance(1)
    assert shop.ask() == (200, None)
    assert "Blocks: none" in shop.run("status").stdout


@pytest.mark.parametrize(
    ("who", "blocked", "free"),
    [
        ("203.0.113.9", "::ffff:203.0.113.9", "203.0.113.10"),
        ("203.0.113.9:4431", "203.0.113.9", "203.0.113.10"),
        ("::ffff:203.0.113.9", "203.0.113.9", "203.0.113.10"),
        ("[2001:DB8::1]", "2001:db8:0:ff::2", "2001:db8:0:100::1"),
        ("2001:db8::/56", "2001:db8:0:ff::2", "2001:db8:0:100::1"),
    ],
)
def test_an_address_blocks_its_guests_and_not_its_users(shop, who, blocked, free):
    assert "the guests at" in shop.run("block", who).stdout
    assert shop.ask(user=None, address=blocked) == (403, "blocked")
    assert shop.ask(user=None, address=free) == shop.ask(address=blocked) == (200, None)
    shop.run("unblock", blocked)
    assert shop.ask(user=None, address=blocked) == (200, None)


def test_a_caller_named_by_its_address_can_be_blocked(host_for):
    app, _ = host_for(gate=[lambda request: Caller(request.remote_addr)])
    services, client = app.extensions["bff"], app.test_client()
    client.post("/api/sign", json=batch())
    services.usage.flush()
    Operator(services.store, services.settings.quota).block("127.0.0.1")
    services.controls.refresh()
    assert outcome(client.post("/api/sign", json=batch())) == (403, "blocked")


def test_credits_add_up_for_one_caller_and_one_day_under_the_cap(shop, clock):
    def generate(count, user="1"):
        return [shop.ask("/api/generate", user)[0] for _ in range(count)]

    shop.run("credit", "user:1", 1)
    assert "2 in all" in shop.run("credit", "user:1", 1).stdout
    assert generate(4) == [200, 200, 200, 429]
    assert generate(2, "2") == [200, 429]
    shop.run("credit", "user:2", 100)
    assert generate(2, "2") == [200, 429]  # the cap
    clock.advance(86_400)
    assert generate(2, "2") == [200, 429]  # the extra credit that it used is not the month's own
    clock.advance(86_400)
    assert generate(1, "2") == [429]  # and those that it did not use have lapsed


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        (["block", " "], "Name a caller"),
        (["block", "u" * 513], "512"),
        (["block", "user:\udcff"], "UTF-8"),
        (["block", "203.0.113.0/24"], "one IPv4 address"),
        (["block", "2001:db8::/32"], "/56"),
        *[(["block", "user:1", "--for", span], "2h") for span in ("2", "0h", "-1h", "1mo", "")],
        (["block", "user:1", "--for", "999999999w"], "3660 days"),
        (["pause", "--reason", "r" * 501], "500"),
        (["credit", "user:1", "0"], "whole number"),
        (["credit", "user:1", 10**20], "whole number"),
        (["credit", "203.0.113.9", "5"], "not to an address"),
    ],
)
def test_bad_input_is_named_and_changes_nothing(shop, arguments, named):
    result = shop.run(*arguments)
    assert result.exit_code != 0
    assert named in result.stderr
    assert shop.operator.record() == []


@pytest.mark.parametrize("arguments", [["block", "1"], ["block", "usr:1"], ["credit", "user:9", 1]])
def test_an_unknown_caller_draws_a_warning(shop, arguments):
    result = shop.run(*arguments)
    assert result.exit_code == 0
    assert f"Nothing recent is recorded for {arguments[1]}" in result.stderr
    assert [change.who for change in shop.operator.record()] == [arguments[1]]


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("block 1", "bff block user:1"),
        ("block 1 --for 2h --reason 'a b'", "bff block user:1 --for 2h --reason 'a b'"),
        ("block 42", "bff block user:42"),  # even if no such user has been seen
        ("block USER:1 --env-file .env", "bff block user:1 --env-file .env"),
        ("block 'user: 1'", "bff block user:1"),
        ("block 7", "bff block partner:7"),
        ("block 'a b;c'", "bff block 'user:a b;c'"),
        ("credit usr:1 5", "bff credit user:1 5"),
        ("unblock 3", "bff unblock user:3"),
        ("calls --caller 1 --since 7d", "bff calls --caller user:1 --since 7d"),
        ("usage --caller 1", "bff usage --caller user:1"),
    ],
)
def test_a_mistyped_id_gets_the_command_that_was_meant(shop, shop_settings, typed, meant):
    ShopStore(shop_settings).add("partner:7", sign=1)
    ShopStore(shop_settings).add("partner:70", sign=1)
    shop.operator.block("user:3")
    assert re.findall("If you meant .*, run: (.*)", shop.run(*shlex.split(typed)).stderr) == [meant]


def test_the_suggested_commands_correct_a_mistyped_block(shop):
    for command in re.findall("run: bff (.*)", shop.run("block", "1", "--reason", "x y").stderr):
        assert shop.run(*shlex.split(command)).stderr == ""
    assert [(b.who, b.reason) for b in shop.operator.status().blocks] == [("user:1", "x y")]


def test_undoing_what_was_never_done_says_so(shop):
    assert "no block on user:1" in shop.run("unblock", "user:1").stderr
    assert "was not paused" in shop.run("resume").stdout
    assert shop.operator.record() == []


def test_a_new_store_draws_a_warning_every_time(bff, shop_settings, store_url):
    settings = shop_settings | {"BFF_STORE": store_url}
    assert "This store is new" in bff("status", settings=settings).stderr
    assert not Path("store.db").exists()
    for arguments in (["block", "user:1"], ["pause"], ["status"], ["resume"]):
        assert "This store is new" in bff(*arguments).stderr


@pytest.mark.parametrize(
    ("url", "named"), [("redis://127.0.0.1:1", "Redis"), ("memory://", "memory")]
)
def test_a_store_out_of_reach_fails_the_command(bff, shop_settings, url, named):
    result = bff("pause", settings=shop_settings | {"BFF_STORE": url})
    assert (result.exit_code, result.stdout) == (1, "")
    assert named in result.stderr


def test_status_gives_times_and_reasons_as_text(shop):
    shop.ask("/api/generate")
    assert "\x1b" not in shop.run("block", "a\n\x1b[2J", "--for", "2h", "--reason", "x\ry").output
    shop.run("pause", "--reason", "the bill")
    assert shop.run("status").stdout.splitlines()[1:] == [
        "Spend cap for 2096-05-15: 1 of 5 spent, 4 left",
        "Spending: paused since 2096-05-15 12:00:00 UTC: the bill",
        "Blocks: 1",
        r"  a\n\x1b[2J  since 2096-05-15 12:00:00 UTC, until 2096-05-15 14:00:00 UTC: x\ry",
    ]
    document = json.loads(shop.run("status", "--json").stdout)
    assert document["cap"] == [{"period": "2096-05-15", "cap": 5, "spent": 1, "left": 4}]
    assert document["pause"] == {"since": "2096-05-15T12:00:00+00:00", "reason": "the bill"}
    assert [(block["who"], block["until"]) for block in document["blocks"]] == [
        ("a\n\x1b[2J", "2096-05-15T14:00:00+00:00")
    ]


def test_the_later_change_wins_whatever_the_clocks_say(shop, clock):
    shop.operator.block("user:1")
    clock.advance(-3600)
    shop.operator.unblock("user:1")
    assert shop.ask() == (200, None)


def test_old_changes_leave_the_record_unless_they_are_in_force(shop, clock):
    shop.operator.block("user:1")
    shop.operator.block("user:2")
    shop.operator.unblock("user:2")
    shop.operator.credit("user:3", 1)
    shop.ask()
    clock.advance(91 * 86_400)
    shop.operator.pause()
    assert (shop.ask(), shop.ask(user="2")) == ((403, "blocked"), (200, None))
    assert [(change.action, change.who) for change in shop.operator.record()] == [
        ("block", "user:1"),
        ("pause", ""),
    ]
