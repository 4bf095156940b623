"""A ledger that is emptied, replaced or rolled back under running workers."""

import random
import shutil
import sqlite3
from contextlib import closing, suppress

import pytest

from bff import Caller
from bff.errors import StoreError
from bff.settings.store import parse_location
from bff.store import open_store
from bff.store.base import Bounds, LedgerLine
from rig.machine import wait_until
from rig.redis_servers import RedisServer, replicated
from rig.relay import Relay
from tests.support.calls import calls_of, total_of
from tests.support.ledger import charge, refund
from tests.support.outage import generate
from tests.support.serving import race
from tests.support.shop import as_user

LATER = 2**33
OK, OVER = (200, None), (429, "budget_exceeded")
LINES = [
    LedgerLine(period, account, None, LATER)
    for period in ("day", "month")
    for account in ("caller:1", "api:a b", "model:m", "guests", "all")
]
PERIODS = {"day": LATER, "month": LATER}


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
    return {store.spent(line.period, line.account) for line in LINES if line.account != "caller:1"}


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
@pytest.mark.parametrize(("spent_after", "highest"), [(2, 30), (100, 100)])
def test_spend_after_a_loss_does_not_hide_it(disk, worker_at, loss, spent_after, highest):
    dead, survivor = worker_at(disk.url), worker_at(disk.url)
    disk.save()
    charge(dead, LINES, 30)
    survivor.check_ledger(PERIODS)
    getattr(disk, loss)()
    newcomer = worker_at(disk.url)
    charge(newcomer, LINES, 500)
    refund(newcomer, LINES, 500 - spent_after)
    survivor.check_ledger(PERIODS)
    assert totals(survivor) == {highest}


def test_racing_workers_raise_no_false_alarm_and_count_nothing_twice(disk, worker_at, alerts):
    workers = [worker_at(disk.url) for _ in range(4)]

    def hold_and_settle(number):
        charge(workers[number % 4], LINES, 10)
        refund(workers[number % 3], LINES, 9)

    race(24, hold_and_settle)
    assert (totals(workers[0]), alerts) == ({24}, [])
    for worker in workers:
        worker.check_ledger(PERIODS)
    disk.empty()
    race(24, lambda number: charge(workers[number % 4], LINES, 1))
    assert (totals(workers[0]), alerts) == ({48}, ["ledger_lost"])


def test_any_run_of_losses_ends_at_the_highest_total_that_was_seen(disk, worker_at, alerts):
    rng, workers, total = random.Random(1), [worker_at(disk.url) for _ in range(3)], 1
    charge(workers[0], LINES, 1)
    disk.save()
    for _ in range(20):
        alerts.clear()
        for _ in range(rng.randrange(6)):
            worker, held = rng.choice(workers), rng.randint(1, 9)
            charge(worker, LINES, held)
            refund(worker, LINES, refunded := rng.randint(0, held))
            total += held - refunded
            if rng.random() < 0.2:
                disk.save()
        assert not alerts
        for _ in range(rng.randint(1, 3)):
            rng.choice([disk.empty, disk.roll_back])()
            rng.choice(workers).check_ledger(PERIODS)
        for worker in rng.sample(workers, 3):
            worker.check_ledger(PERIODS)
        assert totals(workers[0]) == {total}


def test_a_worker_with_an_old_view_restores_first_after_two_losses(disk, worker_at):
    behind, ahead = worker_at(disk.url), worker_at(disk.url)
    capped = [line._replace(ceiling=10 if line.account == "all" else None) for line in LINES]
    charge(behind, capped, 1)
    charge(ahead, capped, 8)
    disk.empty()
    ahead.check_ledger(PERIODS)
    disk.empty()
    behind.check_ledger(PERIODS)
    assert [charge(ahead, capped, 1).accepted for _ in range(2)] == [True, False]
    assert not charge(behind, capped, 1).accepted
    assert totals(ahead) == {10}


def test_evicting_any_one_key_changes_no_total(own_redis, worker_at):
    workers, disk = [worker_at(own_redis.url) for _ in range(2)], RedisDisk(own_redis)
    charge(workers[0], LINES, 4)
    charge(workers[1], LINES, 6)
    disk.save()
    assert len(disk.backup) >= 8
    for key in disk.backup:
        disk.roll_back()
        survivors = [worker_at(own_redis.url) for _ in range(2)]
        for worker in survivors:
            worker.check_ledger(PERIODS)
        own_redis.client.delete(key)
        charge(survivors[0], LINES, 1)
        survivors[1].check_ledger(PERIODS)
        assert totals(survivors[1]) == {11}, key


def test_the_ledger_does_not_grow_with_the_number_of_workers(own_redis):
    def size():
        sizes = {"hash": own_redis.client.hlen, "zset": own_redis.client.zcard}
        return sum(sizes[own_redis.client.type(key)](key) for key in own_redis.client.keys("*"))

    sizes = []
    for _ in range(40):
        worker = open_store(
            parse_location(own_redis.url), timeout=30, bounds=Bounds(call_records=1)
        )
        charge(worker, LINES, 1)
        worker.lifecycle.close()
        sizes.append(size())
    assert len(set(sizes)) == 1


def test_a_call_that_runs_through_a_loss_is_settled_once(disk, host_for):
    app, gateway = host_for(BFF_STORE=disk.url)

    @app.post("/paid")
    @gateway.protect("paid", credits=40)
    def paid():
        disk.empty()
        gateway.settle(2)
        return {}

    assert app.test_client().post("/paid", headers=as_user()).status_code == 200
    gateway.close()
    assert app.extensions["bff"].ledger.headroom()[0].spent == 2


@pytest.mark.parametrize(("cost", "then"), [(2, 2), (300, 300), (300, 310), (2, 0)])
def test_a_settlement_that_is_rolled_back_is_not_applied_twice(
    disk, host_for, monkeypatch, cost, then
):
    app, gateway = host_for(BFF_STORE=disk.url, BFF_BUDGET_USER="1000/day")
    services = app.extensions["bff"]
    send, failures = services.store.post, []

    def post(entries):
        if failures:
            raise failures.pop()
        return send(entries)

    monkeypatch.setattr(services.store, "post", post)
    app.post("/other")(gateway.protect("other", credits=100)(dict))

    @app.post("/paid")
    @gateway.protect("paid", credits=40)
    def paid():
        disk.save()
        assert app.test_client().post("/other", headers=as_user()).status_code == 200
        gateway.settle(cost)
        disk.roll_back()
        failures.append(StoreError("restarting"))
        gateway.settle(then)
        return {}

    assert app.test_client().post("/paid", headers=as_user()).status_code == 200
    wait_until(lambda: total_of(app) is not None)
    gateway.close()
    services.ledger.check_for_loss()
    assert total_of(app, "all") == 100 + then
    assert [record["charged"] for record in calls_of(app, api="paid")] == [then]


def test_the_guests_total_is_restored_by_a_worker_that_served_no_guest(disk, host_for, api):
    settings = {
        "BFF_STORE": disk.url,
        "SNOWCONE_API_BASE": api.url,
        "BFF_BUDGET_ALL_GUESTS": "1/day",
    }

    def client_of(caller):
        return host_for(gate=[lambda request: caller], **settings)[0].test_client()

    first_guest, user = client_of(Caller("guest:1", "guest")), client_of(Caller("user:1"))
    assert [generate(first_guest), generate(user)] == [OK, OK]
    first_guest.application.extensions["bff.gateway"].close()
    disk.empty()
    assert generate(user) == OK
    assert generate(client_of(Caller("guest:2", "guest"))) == OVER


def test_redis_restarts_from_an_older_snapshot(tmp_path, worker_at, alerts):
    with RedisServer(tmp_path) as server:
        worker = worker_at(server.url)
        charge(worker, LINES, 2)
        server.client.save()
        charge(worker, LINES, 3)
        server.kill()
        server.start()
        assert charge(worker, LINES, 1).totals == [2, 5, 5, 5, 5] * 2  # not the caller's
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
        worker.check_ledger(PERIODS)
        return True


def test_a_spent_cap_stays_spent(disk, client_at, api, events):
    first = client_at(disk.url, BFF_SPEND_CAP="2/day")
    assert [generate(first) for _ in range(3)] == [OK, OK, OVER]
    second = client_at(disk.url, BFF_SPEND_CAP="2/day")  # which has only started
    disk.empty()
    assert [generate(second), generate(first)] == [OVER, OVER]
    assert len(api.received) == 2
    assert events("ledger_lost")


def test_an_idle_worker_restores_a_redis_that_restarts_empty(
    tmp_path, client_at, events, monkeypatch
):
    monkeypatch.setattr("bff.billing.controls.BUSY_SECONDS", 0)
    monkeypatch.setattr("bff.billing.controls.IDLE_POLL_SECONDS", 0.6)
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
    other.check_ledger(PERIODS)
    assert (totals(other), alerts) == ({5 + earlier}, ["ledger_lost"])
