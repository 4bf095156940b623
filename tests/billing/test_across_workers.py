"""Keys, controls and alerts, with real worker processes and the real commands."""

import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import pytest
import requests

from rig.machine import wait_until
from tests.support.scripted import ScriptedServer, reply
from tests.support.serving import Server, race, run_bff
from tests.support.shop import as_user, batch, outcome

OK, BLOCKED, PAUSED = (200, None), (403, "blocked"), (503, "paused")
OVER, RUNNING = (429, "budget_exceeded"), (409, "in_progress")
PROMISED_SECONDS = 2


@pytest.fixture
def settings(shop_settings, store_url, api):
    limits = {"BFF_LIMIT_GENERATE_USER": "1000/minute", "BFF_LIMIT_GRANT_USER": "1000/minute"}
    return shop_settings | limits | {"BFF_STORE": store_url, "SNOWCONE_API_BASE": api.url}


def all_started(server, count):
    wait_until(lambda: len(server.events("store_opened")) == count, saw=lambda: server.output)


def generate(server, user="1", **headers):
    headers = as_user(user) | {name.replace("_", "-"): value for name, value in headers.items()}
    return outcome(server.post("/api/generate", json={}, headers=headers))


def test_racing_repeats_make_one_call_and_a_killed_workers_is_not_made_again(
    tmp_path, settings, api
):
    api.hold()
    with Server(tmp_path, settings, workers=3) as server, ThreadPoolExecutor(30) as pool:
        all_started(server, 3)
        calls = [pool.submit(generate, server, Idempotency_Key="k") for _ in range(30)]
        wait_until(lambda: sum(call.done() for call in calls) == 29, saw=lambda: api.received)
        api.released.set()
        assert Counter(call.result() for call in calls) == {OK: 1, RUNNING: 29}
        assert set(race(30, lambda _: generate(server, Idempotency_Key="k"))) == {OK}

        api.released.clear()
        lost = pool.submit(generate, server, Idempotency_Key="lost")
        wait_until(lambda: len(api.received) == 2)
        server.kill()
        assert isinstance(lost.exception(), requests.ConnectionError)
    with Server(tmp_path, settings) as server:
        wait_until(lambda: generate(server, Idempotency_Key="lost") != RUNNING)
        assert generate(server, Idempotency_Key="lost") == (409, "already_charged")
        assert generate(server, Idempotency_Key="k") == OK
    assert len(api.received) == 2


def test_controls_reach_every_worker_and_outlast_a_restart(tmp_path, settings, api):
    settings["BFF_BUDGET_USER"] = "0/day"
    api.answer = reply(200, {"token": "t", "expiresAt": 1})

    def command(*commands):
        for arguments in commands:
            assert run_bff(*arguments.split(), cwd=tmp_path, settings=settings).returncode == 0
        time.sleep(PROMISED_SECONDS)

    def everywhere(path, user):
        body = batch() if path == "/api/sign" else {}
        ask = lambda _: outcome(server.post(path, json=body, headers=as_user(user)))  # noqa: E731
        return Counter(race(15, ask))

    with Server(tmp_path, settings, workers=3) as server:
        all_started(server, 3)
        assert everywhere("/api/sign", "1") == {OK: 15}
        command("block user:1", "pause", "credit user:2 4")
        for path in ("/api/sign", "/api/realtime-grant", "/api/generate"):
            assert everywhere(path, "1") == {BLOCKED: 15}
            assert everywhere(path, "2") == {PAUSED if "generate" in path else OK: 15}
    with Server(tmp_path, settings, workers=2) as server:
        assert everywhere("/api/sign", "1") == {BLOCKED: 15}
        assert everywhere("/api/generate", "2") == {PAUSED: 15}
        command("unblock user:1", "resume")
        assert everywhere("/api/generate", "1") == {OVER: 15}
        assert everywhere("/api/generate", "2") == {OK: 4, OVER: 11}


def test_a_cap_alert_is_sent_once_for_the_whole_shop(tmp_path, settings):
    with ScriptedServer() as webhook:
        settings |= {"BFF_SPEND_CAP": "20/day", "BFF_ALERT_URL": f"{webhook.url}/secret-path"}
        with Server(tmp_path, settings, workers=3) as server:
            all_started(server, 3)
            assert Counter(race(60, lambda n: generate(server, f"<!here>{n}"))) == {
                OK: 20,
                OVER: 40,
            }
            wait_until(lambda: len(webhook.received) >= 2, saw=lambda: server.output)
    alerts = sorted((alert.json["event"], alert.json["percent"]) for alert in webhook.received)
    assert alerts == [("spend_cap", 80), ("spend_cap", 100)]
    assert all("here" not in alert.json["text"] for alert in webhook.received)
    assert "secret-path" not in server.output
