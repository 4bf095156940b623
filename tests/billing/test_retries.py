"""Holds, settlements and refunds that the store gets late, twice, or only after an outage."""

import sqlite3
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from threading import Barrier

import pytest
from flask import request

from bff.errors import StoreError
from rig.machine import wait_until
from rig.redis_servers import RedisServer
from rig.relay import Relay
from tests.support.calls import calls_of, total_of
from tests.support.scripted import reply
from tests.support.shop import as_user, outcome

UNAVAILABLE = (503, "store_unavailable")


@pytest.fixture(autouse=True)
def prompt_retries(monkeypatch):
    monkeypatch.setattr("bff.store.breaker.PROBE_SECONDS", 0.05)
    monkeypatch.setattr("bff.billing.writer.RETRY_SECONDS", 0.05)
    monkeypatch.setattr("bff.billing.heartbeat.BEAT_SECONDS", 0.05)


@pytest.fixture
def redis(tmp_path):
    with RedisServer(tmp_path, appendonly="yes", appendfsync="always") as server:
        yield server


@pytest.fixture(params=["redis", "sqlite"])
def failing(request, tmp_path):
    """A store's settings, and a context in which it is down and keeps its data."""

    @contextmanager
    def locked():
        with closing(
            sqlite3.connect(tmp_path / "store.db", timeout=30, check_same_thread=False)
        ) as db:
            db.execute("BEGIN IMMEDIATE")
            yield

    @contextmanager
    def restarted():
        server.kill()
        yield
        server.start()

    if request.param == "sqlite":
        return {"BFF_STORE_TIMEOUT": "1"}, locked
    server = request.getfixturevalue("redis")
    return {"BFF_STORE": server.url}, restarted


def shop_that_settles(host_for, before_settling=lambda: None, **settings):
    app, gateway = host_for(BFF_BUDGET_USER="1000/day", **settings)

    @app.post("/paid")
    @gateway.protect("paid", credits=40, once=True)
    def paid():
        before_settling()
        gateway.settle(request.json)
        return {}

    return app


def post(app, cost, **headers):
    return outcome(app.test_client().post("/paid", json=cost, headers=as_user() | headers))


def test_settlements_wait_for_the_store(host_for, failing):
    settings, outage = failing
    both_running, store_is_down = Barrier(3, timeout=60), Barrier(3, timeout=60)
    app = shop_that_settles(
        host_for, lambda: (both_running.wait(), store_is_down.wait()), **settings
    )
    with ThreadPoolExecutor(2) as pool:
        calls = [pool.submit(post, app, cost) for cost in (2, 300)]
        both_running.wait()
        with outage():
            store_is_down.wait()
            assert [call.result() for call in calls] == [(200, None)] * 2
    wait_until(lambda: total_of(app) == 302, saw=lambda: total_of(app))
    records = calls_of(app)
    assert sorted((r["held"], r["charged"], r["outcome"]) for r in records) == [
        (40, 2, "settled"),
        (40, 300, "settled"),
    ]


@pytest.mark.parametrize(("allowed", "total", "ending"), [(1, 0, "refunded"), (0, 1, "held")])
def test_a_refund_waits_for_the_store_and_its_allowance(
    host_for, failing, api, events, allowed, total, ending
):
    settings, outage = failing
    app, _ = host_for(SNOWCONE_API_BASE=api.url, BFF_REFUNDS_A_DAY=allowed, **settings)
    down = outage()
    api.answer = lambda request: down.__enter__() or reply(400)
    assert app.test_client().post("/api/generate", json={}, headers=as_user()).status_code == 400
    assert not events("paid_call")
    down.__exit__(None, None, None)
    [line] = wait_until(lambda: events("paid_call"))
    [record] = wait_until(lambda: [r for r in calls_of(app) if r["ms"] is not None])
    assert (line["outcome"], record["outcome"], total_of(app)) == (ending, ending, total)


@pytest.mark.parametrize("arrives", ["before its undoing", "after its undoing"])
def test_a_late_hold_is_undone(host_for, redis, arrives):
    with Relay(redis.port) as relay:
        app = shop_that_settles(host_for, BFF_STORE=relay.url)
        assert post(app, 1) == (200, None)
        calls_of(app)
        relay.hold_back = b"caller:user:1"
        if arrives == "before its undoing":
            relay.released.set()
        assert post(app, 10) == UNAVAILABLE
        wait_until(lambda: post(app, 10) == (200, None))
        relay.released.set()
        wait_until(lambda: relay.late_reply)
        assert relay.late_reply.startswith(b"*")  # Redis did run it
        records = [(r["status"], r["outcome"], r["charged"]) for r in calls_of(app)]
        assert records == [(200, "settled", 10), (503, "refunded", 0), (200, "settled", 1)]
        assert total_of(app) == 11


def test_a_late_claim_does_not_keep_its_key(host_for, redis):
    with Relay(redis.port) as relay:
        app = shop_that_settles(host_for, BFF_STORE=relay.url)
        assert post(app, 1, **{"Idempotency-Key": "first"}) == (200, None)
        relay.hold_back = b"record:replay:"
        assert post(app, 10, **{"Idempotency-Key": "second"}) == UNAVAILABLE
        sent = relay.sent.count(b"record:replay:")
        wait_until(lambda: relay.sent.count(b"record:replay:") > sent + 1, "the key to be freed")
        relay.released.set()
        wait_until(lambda: relay.late_reply)
        wait_until(lambda: post(app, 10, **{"Idempotency-Key": "second"}) == (200, None))
        assert total_of(app) == 11


def test_trimming_keeps_what_a_retry_needs(host_for, store_url, monkeypatch):
    settings = {"BFF_STORE": store_url, "BFF_CALL_RECORDS": 2}
    unlucky, busy = shop_that_settles(host_for, **settings), shop_that_settles(host_for, **settings)
    store = unlucky.extensions["bff"].store
    send, has_settled = store.post, []

    def lose_the_settlements_reply(entries):
        if not has_settled:
            charges = send(entries)
            if entries[-1].step == 0:
                return charges
            has_settled.append(True)
        raise StoreError("no reply")

    with monkeypatch.context() as patch:
        patch.setattr(store, "post", lose_the_settlements_reply)
        assert post(unlucky, 3) == (200, None)
        assert [post(busy, 5) for _ in range(20)] == [(200, None)] * 20
    assert len(calls_of(unlucky)) == len(calls_of(busy)) == 2
    assert total_of(busy) == 103
    assert len(dict(store.call_records())) <= 4


def test_trimming_keeps_what_a_late_hold_must_find(host_for, store_url, monkeypatch):
    app = shop_that_settles(host_for, BFF_STORE=store_url, BFF_CALL_RECORDS=2)
    store = app.extensions["bff"].store
    send, late = store.post, []

    def hold_back_the_first(entries):
        if not late:
            late.extend(entries)
            raise StoreError("no reply")
        return send(entries)

    monkeypatch.setattr(store, "post", hold_back_the_first)
    assert post(app, 3) == UNAVAILABLE
    assert [post(app, 5) for _ in range(10)] == [(200, None)] * 10
    assert total_of(app) == 50
    send(late)
    assert total_of(app) == 50


def test_the_queue_of_retries_is_bounded(host_for, monkeypatch, events):
    monkeypatch.setattr("bff.billing.writer.MAX_QUEUED", 2)
    app = shop_that_settles(host_for)
    services = app.extensions["bff"]
    services.paid_calls.writer._task._stop()
    send = services.store.post

    def take_only_holds(entries):
        if entries[-1].step:
            raise StoreError("down")
        return send(entries[-1:])

    with monkeypatch.context() as patch:
        patch.setattr(services.store, "post", take_only_holds)
        patch.setattr("bff.billing.writer.MAX_IN_A_TRIP", 0)
        assert [post(app, 1) for _ in range(3)] == [(200, None)] * 3
    assert [line["credits"] for line in events("refund_lost")] == [39]
    assert total_of(app) == 1 + 1 + 40
