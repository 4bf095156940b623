"""One suite for every store."""

import random
import sqlite3
import time
from contextlib import closing
from functools import partial

import pytest
import redis
from hypothesis import assume, given
from hypothesis import strategies as st

from bff import SettingsError
from bff.settings.store import parse_location
from bff.store import open_store
from bff.store.base import Bounds, Entry, LedgerLine, UsageKey
from bff.store.window import LocalWindows, Window, WindowLimit
from tests.support.ledger import charge, refund
from tests.support.serving import race

LATER = 2**33


def store_at(url):
    return open_store(parse_location(url), timeout=30, bounds=Bounds(record_seconds=100))


@pytest.fixture
def store(store_url):
    return store_at(store_url)


def test_racing_hits_are_exact(store):
    assert sum(race(100, lambda _: store.hit("key", 5, 3600, 1))) == 5
    assert store.window("key", 3600)[:2] == (0, 5)
    store.clear_window("key")
    assert store.hit("key", 5, 3600, 5)


def test_a_hit_on_several_counters_is_all_or_nothing(store):
    limits = [WindowLimit("{t}wide", 100, 3600), WindowLimit("{t}narrow", 10, 86400)]
    verdicts = race(20, lambda _: store.hit_all(limits, 3))
    assert (verdicts.count(None), verdicts.count(1)) == (3, 17)
    assert store.hit_all(limits, 92) == 0
    assert store.hit_all(limits, 1) is None
    assert [store.window(key, seconds).current for key, _, seconds in limits] == [10, 10]


def test_racing_callers_each_get_their_own_verdict(store):
    verdicts = race(100, lambda number: store.hit(f"key{number}", number % 2, 3600, 1))
    assert verdicts == [False, True] * 50


def test_a_charge_is_all_or_nothing(store):
    lines = [LedgerLine("p", "a", None, LATER), LedgerLine("p", "b", 10, LATER)]
    assert sum(race(20, lambda _: charge(store, lines, 3).accepted)) == 3
    assert charge(store, lines, 2) == (False, [9, 9])
    assert store.spending("p") == {"a": 9, "b": 9}
    refund(store, lines, 4)
    assert store.spent("p", "b") == 5
    refund(store, lines, 100)
    assert store.spending("p") == {"a": 0, "b": 0}


def test_racing_charges_each_get_their_own_answer(store):
    def charge_own(number):
        own = LedgerLine("p", f"caller:{number}", 3 * (number % 2), LATER)
        return charge(store, [own, LedgerLine("p", "all", None, LATER)], 3)

    charges = race(100, charge_own)
    assert [charge.accepted for charge in charges] == [False, True] * 50
    assert sorted(charge.totals[1] for charge in charges[1::2]) == list(range(0, 150, 3))


def test_entries_that_share_a_trip_fare_as_they_would_one_by_one(store):
    def lines(period, caller, ceiling):
        own = LedgerLine(period, f"caller:{caller}", ceiling, LATER)
        return [own, LedgerLine(period, "all", 60, LATER)]

    dice, verdicts, calls = random.Random(1), set(), []
    for _ in range(30):
        for _ in range(dice.randint(1, 4)):
            calls.append((len(calls), dice.randrange(4), dice.choice([None, 10, 25])))
        steps = [(*dice.choice(calls[-6:]), dice.randrange(3), dice.randrange(8)) for _ in range(8)]
        together, alone = (
            [
                Entry(f"{period}{number}", step, credits, lines(period, caller, ceiling), "")
                for number, caller, ceiling, step, credits in steps
            ]
            for period in ("together", "alone")
        )
        charges = store.post(together)
        assert charges == [store.post([entry])[0] for entry in alone]
        assert store.spending("together") == store.spending("alone")
        verdicts |= {each.accepted for each in charges}
    assert verdicts == {True, False}
    ranked = [store.top_spending(period, "caller:", 4) for period in ("together", "alone")]
    assert ranked[0] == ranked[1] != []


def test_a_ceiling_of_zero_admits_nothing(store):
    assert charge(store, [LedgerLine("p", "a", 0, LATER)], 1) == (False, [0])
    assert charge(store, [LedgerLine("p", "a", None, LATER)], 1) == (True, [0])


def test_sqlite_syncs_each_charge_and_change_to_disk(tmp_path, monkeypatch):
    """No test can cut the power, so this asks SQLite how it will commit."""
    levels, connect = [], sqlite3.connect

    class Watched(sqlite3.Connection):
        def __exit__(self, *details):
            levels.append(self.execute("PRAGMA synchronous").fetchone()[0])
            return super().__exit__(*details)

    monkeypatch.setattr(sqlite3, "connect", partial(connect, factory=Watched))
    store = store_at(f"sqlite:///{tmp_path}/a.db")
    levels.clear()
    charge(store, [LedgerLine("p", "a", 5, LATER)], 1)
    store.hit("key", 5, 60, 1)
    store.edit_changes({"a": "1"}, [])
    normal, full = 1, 2
    assert levels == [full, normal, full]


def test_large_amounts_are_exact(store):
    line = LedgerLine("p", "a", 10**12 - 1, LATER)
    assert [charge(store, [line], n).accepted for n in (10**12 - 2, 2, 1)] == [True, False, True]
    assert [store.hit("k", 10**12, 60, n) for n in (10**12 - 1, 2, 1)] == [True, False, True]


def test_usage_adds_up_for_any_caller(store):
    callers = ["user:a:b", "{x}", "=1+1", "\n\0", "\N{SNOWMAN}", *map(str, range(2500))]
    counts = {UsageKey("d", caller, "sign"): 2 for caller in callers}
    for _ in range(2):
        pending = dict(counts)
        store.add_usage(pending, LATER)
        assert not pending
    assert store.usage("d") == dict.fromkeys(counts, 4)
    assert store.usage_of("d", "user:a:b", ["grant", "sign"]) == [0, 4]


def test_the_first_proposal_stands(store):
    assert len(set(race(10, lambda number: store.agree("name", number, 600)))) == 1


@pytest.mark.parametrize(
    ("hours_ago", "room"), [(0.5, 30), (1.25, 48), (1.55, 69), (1.95, 97), (2.1, 100), (-1, 30)]
)
def test_the_lua_window_agrees_with_the_python_one(shared_redis, hours_ago, room):
    store, hour = store_at(shared_redis.url), 36_000  # long, so that a slow run changes nothing
    began = int((time.time() - hours_ago * hour) * 1000)
    shared_redis.client.set("bff:1:key", f"0 70 {began}")
    window = Window(0, 70, hours_ago * hour).rolled(hour)
    assert (window.admits(room + 1, 100, hour), window.admits(room, 100, hour)) == (False, True)
    assert (store.hit("key", 100, hour, room + 1), store.hit("key", 100, hour, room)) == (
        False,
        True,
    )


@given(st.integers(0, 50), st.integers(0, 50), st.floats(0, 59.9), st.integers(1, 50))
def test_the_wait_is_enough_and_no_longer_than_needed(previous, current, elapsed, cost):
    def admits_after(seconds):
        return Window(previous, current, elapsed + seconds).rolled(60).admits(cost, 50, 60)

    assume(not admits_after(0))
    wait = Window(previous, current, elapsed).wait_for(cost, 50, 60)
    assert admits_after(wait)
    assert not admits_after(max(0, wait - 1.001))


def test_local_windows_are_bounded_and_keep_the_busy_callers(monkeypatch):
    monkeypatch.setattr(LocalWindows, "MAX_KEYS", 10)
    windows = LocalWindows()
    verdicts = [windows.hit(key, 1, 3600, 1) for n in range(50) for key in ("busy", str(n))]
    assert verdicts[::2] == [True] + [False] * 49
    assert sum(windows.window(str(n), 3600).current for n in range(50)) == 9


def fill(store):
    keep_until = int(time.time()) + 100
    store.hit("key", 5, 60, 1)
    charge(store, [LedgerLine("p", "a", 5, keep_until)], 1)
    store.add_usage({UsageKey("d", str(n), "sign"): 1 for n in range(1500)}, keep_until)
    store.agree("name", 1, 100)


def test_sqlite_clears_what_has_expired(tmp_path, clock):
    store = store_at(f"sqlite:///{tmp_path}/a.db")
    fill(store)
    clock.advance(200)
    for _ in range(2):
        store.hit("fresh", 5, 60, 1)
    with closing(sqlite3.connect(tmp_path / "a.db")) as db:
        tables = ("windows", "ledger", "usage", "agreed")
        assert [len(db.execute(f"SELECT * FROM {t}").fetchall()) for t in tables] == [1, 0, 0, 0]


@pytest.mark.parametrize("store_url", ["redis"], indirect=True)
def test_every_redis_key_expires(store, store_url):
    fill(store)
    with redis.Redis.from_url(store_url) as client:
        lives = [client.ttl(key) for key in client.scan_iter()]
    assert len(lives) > 60
    assert all(0 < life <= 120 for life in lives)


def test_sqlite_never_touches_a_file_that_is_not_its_own(tmp_path):
    store_at(f"sqlite:///{tmp_path}/newer.db")
    for name, statement in (("newer", "PRAGMA user_version = 2"), ("theirs", "CREATE TABLE t (x)")):
        with closing(sqlite3.connect(tmp_path / f"{name}.db")) as db:
            db.execute(statement)
    (tmp_path / "text.db").write_text("not a database at all" * 20)
    for name, hint in (("newer", "upgrade"), ("theirs", "another program"), ("text", "not a data")):
        before = (tmp_path / f"{name}.db").read_bytes()
        with pytest.raises(SettingsError, match=hint):
            store_at(f"sqlite:///{tmp_path}/{name}.db")
        assert (tmp_path / f"{name}.db").read_bytes() == before
