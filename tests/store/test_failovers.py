"""Planned failovers under load, with Redis's default persistence and replication settings."""

import itertools
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress

import pytest

from bff.errors import StoreError
from bff.settings.store import parse_location
from bff.store import open_store
from bff.store.base import LedgerLine
from bff.store.redis import LEDGER
from rig.machine import wait_until
from rig.redis_servers import Cluster, replica_of, replicated, sentinel_of
from tests.support.ledger import charge
from tests.support.outage import UNAVAILABLE, generate
from tests.support.shop import spent

LATER = 2**33
PATIENT_MS = 30_000  # so that no failover starts by itself on a busy machine


class Load:
    """Two workers that claim keys and charge. Recovery restores none of the lines but "all"."""

    def __init__(self, url):
        self.workers = [open_store(parse_location(url), timeout=2) for _ in range(2)]
        self.claimed, self.charged, self.stopped = [], [], threading.Event()
        self._numbers = itertools.count()

    def run(self, worker):
        while not self.stopped.wait(0.01):
            name = str(next(self._numbers))
            with suppress(StoreError):
                worker.claim(name, "taken", 600)
                self.claimed.append(name)
            with suppress(StoreError):
                charge(worker, [LedgerLine("p", name, None, LATER)], 1)
                self.charged.append(name)
                charge(worker, [LedgerLine("p", "all", None, LATER)], 1)

    def check_moves_to(self, server):
        def holds_ten_more(before):
            return len(self.charged) > before + 10 and self._has(server, self.charged[-1])

        wait_until(lambda: server.client.role()[0] == "master", "the promotion")
        before = len(self.charged)
        wait_until(lambda: holds_ten_more(before), "charges on the new primary")
        charged, claimed = list(self.charged), list(self.claimed)
        assert set(charged) - set(server.client.hkeys(LEDGER + "p")) == set()
        assert None not in server.client.mget(f"bff:2:{{ledger}}:record:{n}" for n in claimed)

    def _has(self, server, name):
        return server.client.hexists(LEDGER + "p", name)


@contextmanager
def load_on(url):
    load = Load(url)
    with ThreadPoolExecutor(4) as pool:
        runs = [pool.submit(load.run, worker) for worker in load.workers * 2]
        try:
            wait_until(lambda: len(load.charged) > 20, "the first charges")
            yield load
        finally:
            load.stopped.set()
        for run in runs:
            run.result()


@pytest.mark.parametrize("is_large", [False, True], ids=["one of each", "two of each"])
def test_sentinel_failover(tmp_path, events, is_large):
    """In the large one, a second replica goes on acknowledging, and the URL omits the leader."""
    with ExitStack() as stack:
        primary, heir = stack.enter_context(replicated(tmp_path))
        if is_large:
            stack.enter_context(replica_of(primary, replica_priority=0))
        sentinels = [
            stack.enter_context(sentinel_of(primary, down_after_ms=PATIENT_MS))
            for _ in range(1 + is_large)
        ]
        listed, leader = sentinels[0], sentinels[-1]
        wait_until(lambda: len(listed.client.sentinel_sentinels("shop")) == is_large)
        with load_on(f"redis+sentinel://127.0.0.1:{listed.port}/shop") as load:
            leader.client.execute_command("SENTINEL", "FAILOVER", "shop")
            load.check_moves_to(heir)
    assert not events("ledger_lost")


def test_cluster_failovers(tmp_path, events):
    with Cluster(tmp_path, node_timeout_ms=4000) as cluster:
        primary = cluster.primary_of(LEDGER)
        replica = cluster.replicate(primary)
        with load_on(cluster.url) as load:
            replica.client.execute_command("CLUSTER", "FAILOVER")
            load.check_moves_to(replica)
            wait_until(replica.has_replica, "the old primary to follow")
            acknowledged = len(load.charged)
            wait_until(lambda: len(load.charged) > acknowledged + 10)
            assert not events("ledger_lost")
            primary.client.execute_command("CLUSTER", "FAILOVER", "TAKEOVER")
            load.check_moves_to(primary)


def test_a_primary_whose_replica_has_just_left_confirms_no_write(tmp_path):
    lines = [LedgerLine("p", "a", None, LATER)]
    with replicated(tmp_path) as (primary, replica), pytest.MonkeyPatch.context() as patch:
        patch.setattr("bff.store.redis.replication.DOUBT_SECONDS", 600)
        worker = open_store(parse_location(primary.url), timeout=30)
        charge(worker, lines, 1)
        replica.client.replicaof("NO", "ONE")
        wait_until(lambda: not primary.has_replica())
        for write in (lambda: charge(worker, lines, 1), lambda: worker.claim("key", "a", 60)):
            with pytest.raises(StoreError, match="failover"):
                write()
        assert worker.recall("key") is None


def test_a_hold_that_no_replica_confirmed_is_undone(tmp_path, client_at, api, monkeypatch):
    monkeypatch.setattr("bff.store.redis.replication.DOUBT_SECONDS", 600)
    with replicated(tmp_path) as (primary, replica):
        client = client_at(primary.url)
        assert generate(client) == (200, None)
        replica.client.replicaof("NO", "ONE")
        wait_until(lambda: not primary.has_replica())
        assert generate(client) == UNAVAILABLE
        wait_until(lambda: spent(client) == 1, "the hold to be undone")
    assert len(api.received) == 1
