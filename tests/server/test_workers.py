"""Promises that only real worker processes can show."""

import json
import os
import signal
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import pytest
import requests
from prometheus_client.parser import text_string_to_metric_families

from tests.support.serving import Server, race, run_bff
from tests.support.shop import as_user, batch, outcome

OK, OVER = (200, None), (429, "budget_exceeded")


@pytest.fixture
def settings(shop_settings, store_url, api):
    return shop_settings | {"BFF_STORE": store_url, "SNOWCONE_API_BASE": api.url}


def all_started(server, count=4):
    """Each worker logs that it has opened the store."""
    server.wait_until(lambda: len(server.events("store_opened")) == count, "every worker")
    return server


def generate(server, number):
    return outcome(server.post("/api/generate", json={}, headers=as_user(number)))


def test_a_limit_of_5_admits_5_of_100(tmp_path, settings):
    settings |= {"BFF_LIMIT_SIGN_USER": "5/hour", "BFF_METRICS_TOKEN": "t"}
    with Server(tmp_path, settings, workers=4) as server:
        all_started(server)
        replies = race(100, lambda _: server.post("/api/sign", json=batch(), headers=as_user()))
        assert Counter(map(outcome, replies)) == {OK: 5, (429, "rate_limited"): 95}
        assert len({reply.headers["X-Request-Id"] for reply in replies}) == 100

        def counted():
            text = server.get("/metrics", headers={"Authorization": "Bearer t"}).text
            families = {f.name: f.samples for f in text_string_to_metric_families(text)}
            return [
                sample.value for sample in families["bff_refusals"] + families["bff_urls_signed"]
            ]

        server.wait_until(
            lambda: counted() == [95, 5], "the workers' metrics to add up", saw=counted
        )


def test_a_cap_of_40_lets_40_of_200_reach_the_api(tmp_path, settings, api):
    settings |= {"BFF_SPEND_CAP": "40/month"}
    with Server(tmp_path, settings, workers=4) as server:
        all_started(server)
        assert Counter(race(200, lambda n: generate(server, n))) == {OK: 40, OVER: 160}
        assert [line["percent"] for line in server.events("spend_cap")].count(80) == 1
    assert len(api.received) == 40


def test_no_crash_or_restart_frees_a_credit(tmp_path, settings, api):
    settings["BFF_SPEND_CAP"] = "3/month"
    api.hold()
    with Server(tmp_path, settings) as server, ThreadPoolExecutor() as pool:
        calls = [pool.submit(generate, server, number) for number in range(3)]
        server.wait_until(lambda: len(api.received) == 3, "3 calls", saw=lambda: len(api.received))
        [worker] = server.worker_ids()
        os.kill(worker, signal.SIGKILL)
        assert all(isinstance(call.exception(), requests.ConnectionError) for call in calls)
        api.released.set()
        server.wait_until(server.is_up, "a new worker")
        assert generate(server, 4) == OVER
        server.kill()
    with Server(tmp_path, settings) as server:
        assert generate(server, 5) == OVER
    assert len(api.received) == 3


def test_sigterm_finishes_calls_and_flushes_usage(tmp_path, settings, api):
    api.hold()
    with Server(tmp_path, settings) as server, ThreadPoolExecutor() as pool:
        call = pool.submit(generate, server, 1)
        server.wait_until(lambda: api.received)
        server.post("/api/sign", json=batch(7), headers=as_user())
        server.process.terminate()
        server.wait_until(lambda: not server.is_up(), "the server to stop listening")
        api.released.set()
        assert call.result() == OK
        assert server.process.wait(60) == 0
    total = json.loads(run_bff("usage", "--json", cwd=tmp_path, settings=settings).stdout)["total"]
    assert (total["sign"], total["generate"], total["credits"]) == (7, 1, 1)
