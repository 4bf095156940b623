"""A worker's copy of the controls, and its alerts, when the store or the webhook fails."""

import os
import signal
import sqlite3
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from unittest.mock import Mock

import pytest

from bff.admin.operator import Operator
from bff.billing.controls import STALE_SECONDS, Change
from bff.errors import StoreError
from rig.machine import wait_until
from rig.redis_servers import RedisServer
from tests.support.scripted import ScriptedServer, reply
from tests.support.serving import Server
from tests.support.shop import as_user, batch, outcome

OK, BLOCKED = (200, None), (403, "blocked")


def post(client, path="/api/sign", user="1"):
    return outcome(client.post(path, json=batch(), headers=as_user(user)))


def operator_of(client):
    services = client.application.extensions["bff"]
    return Operator(services.store, services.settings.quota)


@pytest.fixture
def webhook():
    with ScriptedServer() as server:
        server.events = lambda: [request.json["event"] for request in server.received]
        yield server


def test_controls_outlast_an_outage_and_an_emptied_store(tmp_path, client_for, api, webhook):
    with RedisServer(tmp_path) as redis:
        settings = {"BFF_STORE": redis.url, "SNOWCONE_API_BASE": api.url}
        client = client_for(**settings, BFF_ALERT_URL=webhook.url)
        assert post(client, "/api/generate") == OK
        operator_of(client).block("user:1")
        wait_until(lambda: post(client) == BLOCKED)

        redis.kill()
        wait_until(lambda: "store_down" in webhook.events())
        assert (post(client), post(client, user="2")) == (BLOCKED, OK)

        redis.start()
        wait_until(lambda: post(client, "/api/generate", "2") == OK)
        wait_until(lambda: operator_of(client).status().blocks, "the block to be put back")
        assert post(client_for(**settings)) == BLOCKED
        wait_until(lambda: "ledger_lost" in webhook.events(), saw=webhook.events)


def test_10_000_blocks_cost_a_request_no_trip(client_for, store_url, monkeypatch):
    monkeypatch.setattr("bff.billing.controls.STALE_SECONDS", 3600)  # a slow machine is not frozen
    client = client_for(BFF_STORE=store_url)
    store = client.application.extensions["bff"].store
    blocks = {str(n): Change(n, 0, "block", f"caller:user:b{n}").encode() for n in range(10_000)}
    store.edit_changes(blocks, ())
    wait_until(lambda: post(client, user="b9999") == BLOCKED)

    readers = set()
    for name in ("changes", "changes_stamp"):
        read = getattr(store, name)
        monkeypatch.setattr(
            store, name, lambda read=read: readers.add(threading.get_ident()) or read()
        )
    assert [post(client, user=user) for user in ("b0", "free")] == [BLOCKED, OK]
    wait_until(lambda: readers, "the poller")
    assert threading.get_ident() not in readers


def test_a_block_and_a_pause_cover_a_hosts_routes(host_for):
    app, gateway = host_for()
    for name, credits in (("paid", 1), ("free", 0)):
        app.post(f"/{name}", endpoint=name)(gateway.protect(name, credits=credits)(dict))
    app.post("/once", endpoint="once")(gateway.protect("once", once=True)(dict))
    client = app.test_client()
    operator_of(client).block("user:2")
    operator_of(client).pause()
    app.extensions["bff"].controls.refresh()
    paths = ("/paid", "/free", "/once")
    assert [post(client, path) for path in paths] == [(503, "paused"), OK, OK]
    assert [post(client, path, "2") for path in paths] == [BLOCKED] * 3


def test_a_silent_webhook_delays_no_request(client_for, api, webhook):
    webhook.hold()
    client = client_for(SNOWCONE_API_BASE=api.url, BFF_ALERT_URL=webhook.url, BFF_SPEND_CAP="1/day")
    assert post(client, "/api/generate") == OK
    wait_until(lambda: len(webhook.received) == 2)
    assert post(client, "/api/generate") == (429, "budget_exceeded")
    assert not webhook.released.is_set()


def test_a_refused_alert_is_tried_again_and_then_logged(
    client_for, api, webhook, events, monkeypatch
):
    monkeypatch.setattr("bff.alerts.PAUSES", (0, 0, 0))
    webhook.answer = reply(500)
    settings = {"SNOWCONE_API_BASE": api.url, "BFF_ALERT_URL": f"{webhook.url}/secret-path"}
    client = client_for(**settings, BFF_SPEND_CAP="5/day", BFF_GENERATE_PRICES="default=4")
    assert post(client, "/api/generate") == OK
    [line] = wait_until(lambda: events("alert_failed"))
    assert (line["reason"], len(webhook.received)) == ("answered 500", 3)
    assert "secret-path" not in str(line)


def test_the_log_gives_a_guests_address_and_not_a_users(client_for, events):
    client = client_for(BFF_GUESTS="open")
    for headers in ({}, as_user()):
        client.post(
            "/api/sign", json={}, headers=headers, environ_base={"REMOTE_ADDR": "192.0.2.7"}
        )
    assert [line.get("address") for line in events("refusal")] == ["192.0.2.7", None]


@pytest.mark.skipif(sys.platform == "win32", reason="Windows cannot freeze a process")
def test_a_frozen_worker_refreshes_before_it_admits(tmp_path, shop_settings, client_for, api):
    settings = shop_settings | {"SNOWCONE_API_BASE": api.url}
    operator = operator_of(client_for())
    with Server(tmp_path, settings) as server, ThreadPoolExecutor(1) as pool:
        assert post(server, "/api/generate") == OK
        for change, refusal in (
            (operator.pause, (503, "paused")),
            (lambda: operator.block("user:1"), BLOCKED),
        ):
            with closing(sqlite3.connect(tmp_path / "store.db", timeout=30)) as db:
                db.execute("BEGIN IMMEDIATE")  # so that it is not frozen with the file locked
                os.killpg(server.process.pid, signal.SIGSTOP)
            try:
                change()
                waiting = pool.submit(post, server, "/api/generate")
                time.sleep(STALE_SECONDS + 0.1)
            finally:
                os.killpg(server.process.pid, signal.SIGCONT)
            assert waiting.result() == refusal
    assert len(api.received) == 1


def test_a_look_that_failed_does_not_count_as_a_refresh(client_for, clock, monkeypatch):
    monkeypatch.setattr("bff.billing.controls.POLL_SECONDS", 3600)
    monkeypatch.setattr("bff.billing.controls.STALE_SECONDS", 600)
    client = client_for()
    services = client.application.extensions["bff"]
    assert post(client) == OK
    operator_of(client).block("user:1")
    clock.advance(601)
    with monkeypatch.context() as patch:  # a thawed worker's poll finds its connection dead
        patch.setattr(services.store, "changes_stamp", Mock(side_effect=StoreError("reset")))
        with pytest.raises(StoreError):
            services.controls.poll()
    assert post(client) == BLOCKED


def test_a_suspended_machine_refreshes_before_it_admits(client_for, clock, monkeypatch):
    monkeypatch.setattr("bff.billing.controls.POLL_SECONDS", 3600)
    monkeypatch.setattr("bff.billing.controls.STALE_SECONDS", 600)
    client = client_for()
    assert post(client) == OK
    operator_of(client).block("user:1")
    assert post(client) == OK
    clock.advance(601)  # only the wall clock moves while a machine is suspended
    assert post(client) == BLOCKED
