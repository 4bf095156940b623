"""A ledger that is emptied, replaced or rolled back under running workers."""

import random
import shutil
import sqlite3
from contextlib import closing, suppress

import pytest

from bff.errors import StoreError
from bff.settings.store import parse_location
from bff.store import open_store
from bff.store.base import LedgerLine
from rig.machine import wait_until
from rig.redis_servers import RedisServer, replicated
from rig.relay import Relay
from tests.support.ledger import charge, refund
from tests.support.outage import generate
from tests.support.serving import race

LATER = 2**33
OK, OVER = (200, None), (429, "budget_exceeded")
LINES = [
    LedgerLine(period, account, None, LATER)
    for period in ("day", "month")
    for account in ("caller:1", "api:a b", "all")
]


class SqliteDisk:
    def __init__(self, folder):
        self.path, self.backup = folder / "instance" / "bff.db", folder / "backup.db"
        self.url = f"sqlite:///{self.path}"

    def save(self):
        self._copy(self.path, self.backup)

    def empty(self):
        shutil.rmtree(self.path.parent)

    def roll_back(self):
        self._copy(self.backup, self.path)

    def replace(self):
        shutil.copy(self.backup, self.path.with_name("next")).replace(self.path)

    def evict(self):
        with closing(sqlite3.connect(self.path, timeout=30)) as db, db:
            db.execute("DELETE FROM ledger")

    def _copy(self, source, target):
        with closing(sqlite3.connect(source)) as old, closing(sqlite3.connect(target)) as new:
            old.backup(new)


class RedisDisk:
    def __init__(self, server):
        self.url, self.client = server.url, server.client

    def save(self):
        self.backup = {key: self.client.dump(key) for key in self.client.scan_iter()}

    def empty(self):
        self.client.flushdb()

    def roll_back(self):
        self.empty()
        for key, dump in self.backup.items():
            self.client.restore(key, 0, dump)

    replace = roll_back

    def evict(self):
        self.client.delete(*self.client.keys("bff:1:{ledger}:*"))


@pytest.fixture(params=["sqlite", "redis"])
def disk(request, tmp_path):
    if request.param == "sqlite":
        return SqliteDisk(tmp_path)
    return RedisDisk(request.getfixturevalue("own_redis"))


@pytest.fixture
def alerts():
    return []


@pytest.fixture
def worker_at(alerts):
    return lambda url: open_store(
        parse_location(url), timeout=30, alert=lambda event, message: alerts.append(event)
    )


def totals(store):
    return {store.spent(line.period, line.account) for line in LINES if line.is_shared}


@pytest.mark.parametrize("loss", ["empty", "roll_back", "replace", "evict"])
def test_the_totals_are_back_before_the_next_charge(disk, worker_at, alerts, events, loss):
    worker = worker_at(disk.url)
    charge(worker, LINES, 2)
    disk.save()
    charge(worker, LINES, 9)
    refund(worker, LINES, 6)
    getattr(disk, loss)()
    capped = [line._replace(ceiling=5) for line in LINES]
    assert not charge(worker, capped, 1).accepted
    assert totals(worker_at(disk.url)) == {5}
    assert worker.top_spending("day", "api:", 5) == [("a b", 5)]
    assert (alerts, len(events("ledger_lost"))) == (["ledger_lost"], 1)


@pytest.mark.parametrize("loss", ["empty", "roll_back"])
def test_a_loss_is_not_hidden_by_what_a_new_worker_spends_after_it(disk, worker_at, loss):
    dead, survivor = worker_at(disk.url), worker_at(disk.url)
    disk.save()
    charge(dead, LINES, 3)
    survivor.check_ledger(LINES)
    getattr(disk, loss)()
    charge(worker_at(disk.url), LINES, 100)
    survivor.check_ledger(LINES)
    assert totals(survivor) == {103}


def test_racing_workers_raise_no_false_alarm_and_put_nothing_back_twice(disk, worker_at, alerts):
    workers = [worker_at(disk.url) for _ in range(4)]

    def hold_and_settle(number):
        charge(workers[number % 4], LINES, 10)
        refund(workers[number % 3], LINES, 9)

    race(24, hold_and_settle)
    assert (totals(workers[0]), alerts) == ({24}, [])
    disk.empty()
    race(24, hold_and_settle)
    assert totals(workers[0]) == {48}
    assert set(alerts) == {"ledger_lost"}


def test_any_run_of_losses_ends_in_the_true_total(disk, worker_at, alerts):
    rng, workers, total = random.Random(1), [worker_at(disk.url) for _ in range(3)], 0
    charge(workers[0], LINES, 0)
    disk.save()
    for _ in range(12):
        alerts.clear()
        for _ in range(rng.randrange(6)):
            held = rng.randint(1, 9)
            charge(rng.choice(workers), LINES, held)
            if rng.random() < 0.2:
                disk.save()
            refund(rng.choice(workers), LINES, refunded := rng.randint(0, held))
            total += held - refunded
        assert not alerts
        rng.choice([disk.empty, disk.roll_back])()
        for worker in rng.sample(workers, 3):  # each charges before the others have mended
            charge(worker, LINES, 1)
            total += 1
        assert totals(workers[0]) == {total}


def test_redis_restarts_from_an_older_snapshot(tmp_path, worker_at, alerts):
    with RedisServer(tmp_path) as server:
        worker = worker_at(server.url)
        charge(worker, LINES, 2)
        server.client.save()
        charge(worker, LINES, 3)
        server.kill()
        server.start()
        assert charge(worker, LINES, 1).totals == [2, 5, 5] * 2  # a caller's own is not put back
        assert alerts == ["ledger_lost"]


def test_a_stale_replica_becomes_the_primary(tmp_path, worker_at, alerts, monkeypatch):
    monkeypatch.setattr("bff.store.redis.replication.DOUBT_SECONDS", 0)
    with replicated(tmp_path) as (primary, replica), Relay(primary.port) as address:
        worker = worker_at(f"redis://127.0.0.1:{address.port}")
        charge(worker, LINES, 2)
        replica.client.replicaof("NO", "ONE")
        wait_until(lambda: not primary.has_replica())
        charge(worker, LINES, 3)
        address.target = replica.port
        primary.kill()
        wait_until(lambda: is_checked(worker), "the worker to reach the replica")
        assert (totals(worker), alerts.count("ledger_lost")) == ({5}, 1)


def is_checked(worker):
    with suppress(StoreError):
        worker.check_ledger(LINES)
        return True


def test_a_spent_cap_stays_spent(disk, client_at, api, events):
    first = client_at(disk.url, BFF_SPEND_CAP="2/day")
    assert [generate(first) for _ in range(3)] == [OK, OK, OVER]
    second = client_at(disk.url, BFF_SPEND_CAP="2/day")  # which has only started
    disk.empty()
    assert [generate(second), generate(first)] == [OVER, OVER]
    assert len(api.received) == 2
    assert events("ledger_lost")


def test_an_idle_worker_mends_a_redis_that_restarts_empty(tmp_path, client_at, events):
    with RedisServer(tmp_path) as server:
        gateway = client_at(server.url, BFF_SPEND_CAP="1/day")
        assert generate(gateway) == OK
        server.kill()
        server.start()
        wait_until(lambda: server.client.keys("bff:1:{ledger}:????-??-??"), "the ledger")
        assert generate(client_at(server.url, BFF_SPEND_CAP="1/day")) == OVER
        assert len(events("ledger_lost")) == 1


def test_an_outage_is_alerted_once(tmp_path, worker_at, alerts):
    worker = worker_at(RedisServer(tmp_path).url)  # never started
    for _ in range(3):
        with pytest.raises(StoreError):
            charge(worker, LINES, 1)
    assert alerts == ["store_down"]


@pytest.mark.parametrize("loss", ["empty", "roll_back"])
@pytest.mark.parametrize("earlier", [0, 1], ids=["its first", "not its first"])
def test_a_free_call_does_not_hide_a_loss(disk, worker_at, alerts, loss, earlier):
    spender, other = worker_at(disk.url), worker_at(disk.url)
    charge(other, LINES, earlier)
    disk.save()
    charge(spender, LINES, 5)
    charge(other, LINES, 0)
    getattr(disk, loss)()
    other.check_ledger(LINES)
    assert (totals(other), alerts) == ({5 + earlier}, ["ledger_lost"])
