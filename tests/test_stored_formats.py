"""What a release stored, every later one must open. The fixtures are never made again.

In format 1, at STORED_AT, `user:1` signed 24 URLs, got a grant, generated twice at 3 credits and
was refused once. A guest at 127.0.0.1 signed 5 URLs and generated once. The date is far ahead,
and the limit's window long, so that Redis, by its own clock, finds nothing expired.

Format 2 holds the same, with what that format adds: the record "kept", the change "a", the
workers' shares, and the indexes for reports.

Format 3 holds the same as format 2, with the three calls' records in place of the shares, the
count of the refusal's code, and the stored reply to the Idempotency-Key "kept".
"""

import json
import shutil
import sqlite3
from contextlib import closing

import pytest
import redis

from bff.settings.store import parse_location
from bff.store import open_store
from bff.store.base import LedgerLine, UsageKey
from bff.store.redis.keys import shard_of
from rig.machine import ROOT
from rig.redis_servers import RedisServer
from tests.support.calls import calls_of
from tests.support.ledger import charge
from tests.support.shop import as_user, batch, outcome

FIXTURES = ROOT / "tests/fixtures"
DAY, LATER = "2096-05-14", 2**33
STORED_AT = "2096-05-14T12:00:00Z"
STORED_WITH = {
    "SECRET_KEY": "the key that signed the fixture's cookie",
    "BFF_GENERATE_PRICES": "default=3",
    "BFF_LIMIT_SIGN_USER": "30/30 years",
    "BFF_SPEND_CAP": "12/month",
    "BFF_BUDGET_ADDRESS": "4/day",
}


@pytest.fixture(params=["format-1", "format-2", "format-3"])
def folder(request):
    return FIXTURES / request.param


@pytest.fixture(params=["sqlite", "redis"])
def stored(request, tmp_path, folder):
    if request.param == "sqlite":
        yield f"sqlite:///{shutil.copy(folder / 'bff.db', tmp_path)}"
        return
    version = request.getfixturevalue("shared_redis").client.info()["redis_version"]
    if int(version.partition(".")[0]) < 7:
        pytest.skip("the dump is Redis 7's, which older servers cannot read")
    server = RedisServer(tmp_path)
    shutil.copy(folder / "dump.rdb", server.directory)
    with server:
        yield server.url


def test_each_format_opens_whole(client_for, stored, api, verifier, clock):
    clock.set(STORED_AT)
    client = client_for(
        BFF_STORE=stored, SNOWCONE_API_BASE=api.url, **STORED_WITH, **verifier.settings
    )
    guest, user = json.loads((FIXTURES / "format-1/guest.json").read_text()), as_user(exp=2**40)
    client.set_cookie("render_session", guest["cookie"])

    assert client.get("/api/usage").json == {
        "caller": guest["caller"],
        "tier": "guest",
        "today": {"sign": 5, "grant": 0, "generate": 1, "credits": 3},
        "creditsLeft": 1,
    }
    today = client.get("/api/usage", headers=user).json["today"]
    assert today == {"sign": 24, "grant": 1, "generate": 2, "credits": 6}
    signed = [client.post("/api/sign", json=batch(n), headers=user).status_code for n in (7, 6)]
    assert signed == [429, 200]
    generated = [outcome(client.post("/api/generate", json={}, headers=user)) for _ in range(2)]
    assert generated == [(200, None), (429, "budget_exceeded")]


@pytest.fixture
def store(stored):
    return open_store(parse_location(stored), timeout=30)


def test_each_format_shows_in_reports(store, clock):
    clock.set(STORED_AT)
    store.add_usage({UsageKey(DAY, "user:1", "sign"): 1}, LATER)
    assert not store.is_new()
    assert store.usage_totals(DAY) == {"sign": 30, "grant": 1, "generate": 3, "refusals": 1}
    assert store.top_usage(DAY, "sign", 1) == [("user:1", 25)]
    for period in (DAY, DAY[:7]):
        assert [credits for _, credits in store.top_spending(period, "caller:", 5)] == [6, 3]
    assert store.find_callers(DAY, "USER", 5) == ["user:1"]


@pytest.mark.parametrize("folder", ["format-2", "format-3"], indirect=True)
def test_what_format_2_adds(store, events):
    assert (store.recall("kept"), store.changes()) == ("a record", {"a": "a change"})
    assert store.top_spending(DAY, "api:", 5) == [("generate", 9)]
    assert charge(store, [LedgerLine(DAY, "all", None, LATER)], 1).totals == [9]
    assert not events("ledger_lost")


@pytest.mark.parametrize("folder", ["format-3"], indirect=True)
def test_what_format_3_adds(client_for, stored, api, clock):
    clock.set(STORED_AT)
    client = client_for(BFF_STORE=stored, SNOWCONE_API_BASE=api.url, **STORED_WITH)
    records = calls_of(client)
    assert [(r["caller"][:5], r["outcome"], r["charged"]) for r in records] == [
        ("guest", "settled", 3),
        ("user:", "settled", 3),
        ("user:", "settled", 3),
    ]
    assert {record["time"] for record in records} == {"2096-05-14T12:00:00.000+00:00"}
    usage = client.application.extensions["bff"].usage
    assert usage.refusals_of(DAY, "user:1") == {"invalid_request": 1}
    headers = as_user(exp=2**40) | {"Idempotency-Key": "kept"}
    assert client.post("/api/generate", json={}, headers=headers).json == {"ok": True}
    assert not api.received


def write_as_format_1(url, caller, credits):
    """Moves today's totals, and counts a URL, as a worker of the first release does."""
    accounts = ["all", f"caller:{caller}"]
    if url.startswith("redis"):
        with redis.Redis.from_url(url) as client:
            for account in accounts:
                client.hincrby(f"bff:1:{{ledger}}:{DAY}", account, credits)
            client.hincrby(usage := f"bff:1:usage:{DAY}:{shard_of(caller)}", f"sign:{caller}", 1)
            client.expireat(usage, LATER)
        return
    with closing(sqlite3.connect(url.removeprefix("sqlite:///"))) as db, db:
        assert db.execute("PRAGMA user_version").fetchone() == (1,)  # or it would refuse the file
        db.executemany(
            "INSERT INTO ledger VALUES (?, ?, ?, ?)"
            " ON CONFLICT (period, account) DO UPDATE SET credits = credits + excluded.credits",
            [(DAY, account, credits, LATER) for account in accounts],
        )
        db.execute("INSERT INTO usage VALUES (?, ?, 'sign', 1, ?)", (DAY, caller, LATER))


def test_workers_of_both_formats_share_a_store(stored, store, tmp_path, events):
    lines = [LedgerLine(DAY, "all", None, LATER)]
    assert charge(store, lines, 1).totals == [9]
    assert store.top_spending(DAY, "caller:", 1) == [("user:1", 6)]
    assert store.usage_totals(DAY)["sign"] == 29
    write_as_format_1(stored, "user:2", 20)
    assert charge(store, lines, 1).totals == [30]
    assert store.top_spending(DAY, "caller:", 1) == [("user:2", 20)]
    write_as_format_1(stored, "user:3", -4)  # a refund
    assert charge(store, lines, 1).totals == [27]
    assert store.usage_totals(DAY)["sign"] == 31
    assert not events("ledger_lost")

    if stored.startswith("redis"):
        with redis.Redis.from_url(stored) as client:
            client.flushdb()
    else:
        (tmp_path / "bff.db").unlink()
    assert charge(store, lines, 1).totals == [28]
    assert events("ledger_lost")
