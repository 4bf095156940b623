import shutil
import sqlite3
from contextlib import closing, contextmanager

import pytest

from bff.store.sqlite.database import Database
from rig.machine import wait_until
from rig.redis_servers import RedisServer
from rig.relay import Relay
from tests.support.outage import UNAVAILABLE, check_degraded, check_recovers, generate
from tests.support.shop import as_user, batch, spent


@pytest.fixture
def server(tmp_path):
    with RedisServer(tmp_path, appendonly="yes", appendfsync="always") as server:
        yield server


@contextmanager
def gone(server):
    server.kill()
    yield
    server.start()


@contextmanager
def read_only(server):
    server.client.execute_command("REPLICAOF", "127.0.0.1", 1)
    yield
    server.client.execute_command("REPLICAOF", "NO", "ONE")


@contextmanager
def full(server):
    server.client.config_set("maxmemory", 1)
    yield
    server.client.config_set("maxmemory", 0)


@pytest.mark.parametrize("outage", [gone, RedisServer.frozen, read_only, full])
def test_redis_outages(client_at, server, api, events, outage):
    client = client_at(server.url)
    check_recovers(client)
    with outage(server):
        check_degraded(client, api)
    check_recovers(client)
    assert spent(client) == 2
    assert events("store_down")[0]["reason"].startswith("Redis: ")
    assert events("store_up")
    # Counts made during the outage were kept.
    assert client.get("/api/usage", headers=as_user("in-outage")).json["today"]["sign"] >= 3


@pytest.mark.parametrize("is_noticed", [False, True])
def test_a_restart_between_requests_costs_no_request(
    client_at, server, events, monkeypatch, is_noticed
):
    monkeypatch.setattr("bff.store.breaker.PROBE_SECONDS", 3600)
    client = client_at(server.url)
    check_recovers(client)
    with gone(server):
        wait_until(lambda: not is_noticed or events("store_down"), "a background task to notice")
    assert generate(client) == (200, None)


def test_starts_while_redis_is_down(client_at, server, api):
    with gone(server):
        client = client_at(server.url)
        check_degraded(client, api)
    check_recovers(client)


def test_only_one_request_waits_for_a_silent_store(client_at, server):
    with Relay(server.port) as relay:
        client = client_at(f"redis://127.0.0.1:{relay.port}")
        relay.lose_replies_to = b""
        for number in range(30):
            headers = as_user(f"shopper-{number}-")
            assert client.post("/api/sign", json=batch(), headers=headers).status_code == 200
        assert [n for n in range(30) if f"/user:shopper-{n}-".encode() in relay.sent] in ([0], [])


@pytest.mark.parametrize("hangs_up", [True, False])
def test_a_charge_whose_reply_is_lost_is_not_used_and_is_undone(client_at, server, api, hangs_up):
    with Relay(server.port) as relay:
        client = client_at(relay.url)
        check_recovers(client)
        relay.lose_replies_to, relay.hangs_up = b"caller:user:1", hangs_up
        assert generate(client) == UNAVAILABLE
        relay.lose_replies_to = None
        wait_until(lambda: spent(client_at(server.url)) == 1, "the charge to be undone")
    assert len(api.received) == 1


def test_a_refund_that_is_never_confirmed_is_logged_at_the_close(client_at, server, api, events):
    client = client_at(server.url)
    api.answer = lambda request: server.kill() or b"HTTP/1.1 401 No\r\nContent-Length: 0\r\n\r\n"
    assert generate(client) == (502, "upstream_auth")
    assert not events("refund_lost")
    client.application.extensions["bff.gateway"].close()
    [line], [call] = events("refund_lost"), events("paid_call")
    assert (line["caller"], line["credits"]) == ("user:1", 1)
    assert (call["outcome"], call["charged"]) == ("held", 1)


def test_an_evicting_redis_draws_a_warning(client_at, server, events):
    client_at(server.url)
    assert not events("store_risk")
    server.client.config_set("maxmemory-policy", "volatile-lru")
    client_at(server.url)
    [warning] = events("store_risk")
    assert "noeviction" in warning["message"]


@contextmanager
def locked(path, monkeypatch):
    with closing(sqlite3.connect(path, timeout=30)) as db:
        db.execute("BEGIN EXCLUSIVE")
        yield


@contextmanager
def unmounted(path, monkeypatch):
    path.parent.rename(away := path.parent.with_name("away"))
    path.parent.touch()
    yield
    path.parent.unlink()
    away.rename(path.parent)


@contextmanager
def write_protected(path, monkeypatch):
    # Permissions do not stop root, so SQLite itself is told to open the file read-only.
    def connect(database):
        return sqlite3.connect(f"file:{database.path}?mode=ro", uri=True, check_same_thread=False)

    with monkeypatch.context() as patch:
        patch.setattr(Database, "_connect", connect)
        with closing(sqlite3.connect(path, timeout=30)) as db:
            db.execute("PRAGMA wal_checkpoint(TRUNCATE)")
        shutil.copy(path, copy := path.with_name("copy"))
        copy.replace(path)  # a new file, so that the gateway connects again
        yield


@pytest.mark.parametrize("outage", [locked, unmounted, write_protected])
def test_sqlite_outages(client_at, api, tmp_path, monkeypatch, outage):
    path = tmp_path / "volume" / "store.db"
    client = client_at(f"sqlite:///{path}")
    check_recovers(client)
    assert spent(client) == 1
    with outage(path, monkeypatch):
        check_degraded(client, api)
    check_recovers(client)
    assert spent(client) == 2


def test_a_full_sqlite_disk(client_at, api, tmp_path):
    resource = pytest.importorskip("resource")
    client = client_at(f"sqlite:///{tmp_path}/store.db")
    check_recovers(client)
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1, before[1]))  # no file can be written to
    try:
        check_degraded(client, api)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
    check_recovers(client)
    assert spent(client) == 2
