"""Two gateways on each kind of Redis, with real servers."""

import gc
from urllib.parse import quote

import pytest

from bff.billing.periods import current_periods
from bff.settings.store import parse_location
from bff.store import open_store
from bff.store.redis import LEDGER
from rig.machine import free_port, wait_until
from rig.redis_servers import Cluster, RedisServer, behind_sentinel, replicated
from tests.support.certificates import write_certificate
from tests.support.outage import OUTAGE_SETTINGS, UNAVAILABLE, check_recovers, generate
from tests.support.serving import race
from tests.support.shop import as_user, batch, spent

OK, OVER = (200, None), (429, "budget_exceeded")
PASSWORD = "p@ss/w0rd,#1"


@pytest.fixture
def gateways_at(client_for, api):
    def make(url, **changes):
        settings = OUTAGE_SETTINGS | {"SNOWCONE_API_BASE": api.url, "BFF_SPEND_CAP": "6/day"}
        return [client_for(BFF_STORE=url, **settings | changes) for _ in range(2)]

    yield make
    gc.collect()  # a gateway probes its lost store for as long as it lives


def check_shared(gateways, servers):
    """Limits, spend and usage are common to both, also when the script cache is flushed."""

    def sign(number):
        client = gateways[number % 2].application.test_client()
        return client.post("/api/sign", json=batch(), headers=as_user(number // 6)).status_code

    for gateway in gateways:
        check_recovers(gateway)
        for server in servers:
            server.client.script_flush()
    assert race(48, sign).count(200) == 8 * 3
    for gateway in gateways:
        today = gateway.get("/api/usage", headers=as_user()).json["today"]
    assert today == {"sign": 3, "grant": 0, "generate": 2, "credits": 2}


def check_failover(gateways, api):
    """Two credits were spent before the primary was lost, of a cap of six."""
    for gateway in gateways:
        assert gateway.post("/api/sign", json=batch(), headers=as_user("new")).status_code == 200
        check_recovers(gateway)
    wait_until(lambda: generate(gateways[0]) == OVER, "the cap")
    assert 4 <= len(api.received) <= spent(gateways[1]) == 6


def test_tls_and_a_password(tmp_path, gateways_at, caplog):
    certificate, key = write_certificate(tmp_path)
    port = free_port()
    with RedisServer(
        tmp_path,
        requirepass=PASSWORD,
        tls_port=port,
        tls_cert_file=certificate,
        tls_key_file=key,
        tls_auth_clients="no",
    ) as server:
        url = f"rediss://default:{quote(PASSWORD, safe='')}@127.0.0.1:{port}/3"
        trusting = f"{url}?ssl_ca_certs={certificate}"
        check_shared(gateways_at(trusting, BFF_STORE_TIMEOUT=20), [server])
        assert set(server.client.info("keyspace")) == {"db3"}
        assert generate(gateways_at(url)[0]) == UNAVAILABLE
        assert generate(gateways_at(trusting.replace("w0rd", "w0rm"))[0]) == UNAVAILABLE
    assert "w0r" not in caplog.text


def test_a_charge_waits_for_the_replica(tmp_path, gateways_at, api, monkeypatch):
    monkeypatch.setattr("bff.store.redis.replication.DOUBT_SECONDS", 0)
    with replicated(tmp_path) as (primary, replica):
        gateway, _ = gateways_at(primary.url)
        check_recovers(gateway)
        with replica.frozen():
            assert generate(gateway) == UNAVAILABLE
            assert (len(api.received), spent(gateway)) == (1, 1)
        replica.kill()
        check_recovers(gateway)


@pytest.mark.parametrize("is_frozen", [False, True], ids=["killed", "frozen"])
def test_sentinel(tmp_path, gateways_at, api, is_frozen):
    with behind_sentinel(tmp_path, "data-pass", "watch-pass") as (url, primary, _):
        gateways = gateways_at(url)
        check_shared(gateways, [primary])
        if is_frozen:
            with primary.frozen():
                check_failover(gateways, api)
        else:
            primary.kill()
            check_failover(gateways, api)


def test_cluster(tmp_path, gateways_at, api):
    with Cluster(tmp_path) as cluster:
        primary = cluster.primary_of(LEDGER)
        cluster.replicate(primary)
        gateways = gateways_at(cluster.url)
        check_shared(gateways, cluster.nodes[:3])
        assert all(node.client.dbsize() for node in cluster.nodes[:3])
        primary.kill()
        check_failover(gateways, api)


def test_a_plain_url_that_leads_to_a_cluster(tmp_path, gateways_at, events):
    with Cluster(tmp_path, node_timeout_ms=4000) as cluster:
        check_shared(gateways_at(cluster.primary_of(LEDGER).url), cluster.nodes)
        for node in cluster.nodes:
            store = open_store(parse_location(node.url), timeout=30)
            assert store.usage_totals(current_periods()[0].name)["sign"] == 8 * 3
        assert not events("store_down")


def test_the_ledger_follows_its_slot_to_another_node(tmp_path, gateways_at):
    with Cluster(tmp_path) as cluster:
        gateway, _ = gateways_at(cluster.url)
        check_recovers(gateway)
        slot, source = cluster.slot_of(LEDGER), cluster.primary_of(LEDGER)
        target = next(node for node in cluster.nodes if node is not source)

        def set_slot(node, state, other):
            node.client.execute_command("CLUSTER", "SETSLOT", slot, state, cluster.id_of(other))

        set_slot(target, "IMPORTING", source)
        set_slot(source, "MIGRATING", target)
        keys = source.client.execute_command("CLUSTER", "GETKEYSINSLOT", slot, 100)
        source.client.migrate("127.0.0.1", target.port, keys, 0, 10_000)
        assert generate(gateway) == OK  # by ASK
        for node in (target, *cluster.nodes):
            set_slot(node, "NODE", target)
        assert generate(gateway) == OK  # by MOVED
        assert spent(gateway) == 3


def test_a_user_who_may_not_run_info_can_still_spend(tmp_path, gateways_at, events):
    with RedisServer(tmp_path, user="shop on >pass ~bff:* +@all -@dangerous") as server:
        gateway, _ = gateways_at(server.url.replace("//", "//shop:pass@"))
        assert generate(gateway) == OK
        assert "+info" in events("store_risk")[0]["message"]
