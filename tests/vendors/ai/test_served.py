"""Streams over real sockets: under `bff serve`, behind nginx, in a host app, and racing."""

import json
import os
import signal
import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pytest
import requests
from werkzeug.serving import make_server

from rig.machine import wait_until
from tests.deploy.nginx import Nginx
from tests.support.scripted import ScriptedServer
from tests.support.serving import Server, race, run_bff
from tests.support.shop import SETTINGS, as_user
from tests.vendors.ai.support import (
    CHAT,
    DONE,
    END,
    HELLO,
    chunk,
    settings_for,
    stream_head,
    usage_event,
    word,
)

STREAMED = HELLO | {"stream": True}
HOLD = len(json.dumps(STREAMED)) + 200


def pausing(go_on, input=7, output=3):
    yield stream_head() + chunk(word("first"))
    go_on.wait(120)
    yield chunk(usage_event(input, output) + DONE) + END


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    directory = tmp_path_factory.mktemp("served")
    with ScriptedServer() as api:
        settings = SETTINGS | settings_for(api.url, directory) | {"BFF_STORE_TIMEOUT": 20}
        with Server(directory, settings) as server:
            yield server, api


@pytest.fixture(params=["bff serve", "nginx", "host app"])
def front(request, served, host_for, tmp_path):
    """A function like `requests.request`, whose requests go that way to the gateway."""
    server, api = served
    with ExitStack() as stack:
        url = server.url
        if request.param == "nginx":
            yield stack.enter_context(Nginx(tmp_path, gateways=[url], shop=api.url)).request
            return
        if request.param == "host app":
            app, _ = host_for(**settings_for(api.url, tmp_path))
            host = make_server("127.0.0.1", 0, app, threaded=True)
            threading.Thread(target=host.serve_forever, args=[0.01], daemon=True).start()
            stack.callback(host.shutdown)
            url = f"http://127.0.0.1:{host.port}"
        session = stack.enter_context(requests.Session())
        session.trust_env = False
        yield lambda method, path, **more: session.request(method, url + path, timeout=60, **more)


def test_the_first_event_arrives_before_the_api_has_sent_the_rest(front, served, request):
    go_on, who = threading.Event(), as_user(request.node.name)
    served[1].answer = lambda _: pausing(go_on)
    pieces = front("POST", CHAT, json=STREAMED, headers=who, stream=True).iter_content(None)
    assert next(pieces) == word("first")
    assert front("GET", "/api/usage", headers=who).json()["today"]["credits"] == HOLD
    go_on.set()
    assert b"".join(pieces) == DONE
    assert front("GET", "/api/usage", headers=who).json()["today"]["credits"] == 13


def test_a_visitor_who_leaves_a_silent_stream_is_noticed(served):
    server, api = served
    go_on, who = threading.Event(), as_user("leaver")
    api.answer = lambda _: pausing(go_on)
    with server.post(CHAT, json=STREAMED, headers=who, stream=True) as response:
        assert next(response.iter_content(None)) == word("first")
    [line] = wait_until(lambda: server.events("stream_cut"), "the stream to be closed")
    go_on.set()
    assert line["reason"] == "the visitor left"
    assert server.get("/api/usage", headers=who).json()["today"]["credits"] == HOLD
    assert not server.events("fault")


def test_200_racing_streams_and_a_killed_worker_bill_no_more_than_the_cap(
    tmp_path, shop_settings, store_url, api
):
    """Each call really costs nearly all of its hold, so a cap that leaked would be passed."""
    cap, cost = 60 * HOLD, HOLD - 2
    api.answer = lambda _: pausing(api.released, HOLD - 200, 99)
    settings = shop_settings | settings_for(api.url, tmp_path) | {"SECRET_KEY": "short"}
    settings |= {"BFF_STORE": store_url, "BFF_SPEND_CAP": f"{cap}/month"}
    answered = []

    def call(number):
        response = server.post(CHAT, json=STREAMED, headers=as_user(number), stream=True)
        answered.append(number)
        try:
            return "whole" if response.content.endswith(DONE) else response.json()["code"]
        except requests.RequestException:
            return "cut"

    with Server(tmp_path, settings, workers=4) as server, ThreadPoolExecutor() as pool:
        # A worker logs its settings' warnings as it starts, and a short key draws one.
        wait_until(lambda: len(server.events("settings")) == 4, "every worker")
        racing = pool.submit(race, 200, call)
        wait_until(lambda: len(answered) == 200, "every call to begin", saw=answered.__len__)
        os.kill(max(server.worker_ids(), key=open_files), signal.SIGKILL)
        api.released.set()
        ends = Counter(racing.result())
        assert call(200) == "budget_exceeded"

    assert (ends["whole"] + ends["cut"], ends["budget_exceeded"]) == (60, 140)
    assert ends["cut"] > 0
    report = json.loads(run_bff("usage", "--json", cwd=tmp_path, settings=settings).stdout)
    assert report["total"]["credits"] == ends["whole"] * cost + ends["cut"] * HOLD
    assert len(api.received) * cost <= report["total"]["credits"] <= cap


def open_files(process_id):
    """The worker with the most has the most streams."""
    if not os.path.isdir("/proc"):
        pytest.skip("there is no /proc, to find a worker that has streams")
    return len(os.listdir(f"/proc/{process_id}/fd"))
