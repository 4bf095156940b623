"""`bff serve` with default settings, against slow and odd clients."""

import json
import socket
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pytest
from flask import Flask

from tests.server.wire import MIB, allow_open_files, answer_on, begin, chunk
from tests.support.scripted import ScriptedServer, reply
from tests.support.serving import Server, run_bff
from tests.support.shop import SETTINGS, as_user, batch, outcome


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    with ScriptedServer() as api:
        settings = SETTINGS | {"SNOWCONE_API_BASE": api.url, "BFF_STORE_TIMEOUT": 20}
        with Server(tmp_path_factory.mktemp("serve"), settings) as server:
            yield server, api


@pytest.fixture
def server(shared):
    server, _ = shared
    yield server
    assert "Traceback" not in server.output
    assert not server.events("fault")


@pytest.fixture
def api(shared):
    _, api = shared
    api.answer = reply()
    api.received.clear()
    return api


def test_signing_goes_on_past_slow_calls_and_stalled_clients(server, api):
    allow_open_files(2048)

    def generate(number):
        return outcome(server.post("/api/generate", json={}, headers=as_user(number)))

    api.hold()
    with ThreadPoolExecutor(256) as pool, ExitStack() as stack:
        stack.callback(api.released.set)
        for path in ("/api/sign", "/api/generate") * 100:
            stack.enter_context(begin(server, path, "Content-Length: 100", b'{"urls":'))
        calls = [pool.submit(generate, number) for number in range(256)]
        server.wait_until(
            lambda: len(api.received) == 256,
            "every call to be in flight",
            saw=lambda: (len(api.received), [call.result() for call in calls if call.done()]),
        )
        assert generate(999) == (503, "busy")
        for _ in range(20):
            assert server.post("/api/sign", json=batch(24), headers=as_user()).status_code == 200
        assert not any(call.done() for call in calls)
    assert {call.result() for call in calls} == {(200, None)}


@pytest.mark.parametrize(("path", "limit"), [("/api/sign", 2 * MIB), ("/api/generate", 10 * MIB)])
def test_an_oversized_body_is_refused_before_it_ends(server, path, limit):
    declared = begin(server, path, f"Content-Length: {limit + 1}")
    assert answer_on(declared) == (413, "too_large")
    endless = begin(server, path, "Transfer-Encoding: chunked", chunk(b" " * (limit + 1)))
    assert answer_on(endless) == (413, "too_large")


def test_a_chunked_body_within_the_limit(server):
    body = json.dumps(batch()).encode().rjust(2 * MIB)
    framed = chunk(body[:5]) + chunk(body[5:]) + chunk(b"")
    assert answer_on(begin(server, "/api/sign", "Transfer-Encoding: chunked", framed)) == (
        200,
        None,
    )


@pytest.mark.parametrize(
    ("framing", "body"),
    [("Content-Length: 100", b"{}"), ("Transfer-Encoding: chunked", chunk(b"{"))],
)
def test_a_body_that_is_cut_short_is_never_forwarded(server, api, framing, body):
    connection = begin(server, "/api/generate", framing, body)
    connection.shutdown(socket.SHUT_WR)
    assert answer_on(connection) == (400, "invalid_request")
    assert server.events("refusal")[-1]["reason"] == "The body ended early. Send it again."
    assert not api.received


@pytest.mark.parametrize(
    "header",
    ["Cookie", "Origin", "X-Forwarded-For", "X-Turnstile-Token", "X-Request-Id", "Sec-Fetch-Site"],
)
def test_headers_that_are_not_ascii(server, header):
    connection = begin(server, "/api/sign", f"{header}: \xff\xe9\r\nContent-Length: 2", b"{}")
    assert answer_on(connection) in [(400, "invalid_request"), (403, "cross_origin")]


def test_a_taken_port_is_reported(server, tmp_path, shop_settings):
    result = run_bff("serve", "--port", server.port, cwd=tmp_path, settings=shop_settings)
    assert result.returncode == 1
    assert "--port" in result.stderr


def test_a_neighbouring_flask_apps_session_is_read(server, shop_settings):
    neighbour = Flask("neighbour")
    neighbour.secret_key = shop_settings["SECRET_KEY"]
    cookie = neighbour.session_interface.get_signing_serializer(neighbour).dumps({"user_id": 5})
    reply = server.get("/api/usage", headers={"Cookie": f"render_session=x; session={cookie}"})
    assert reply.json()["caller"] == "user:5"
    assert outcome(server.get("/api/usage")) == (401, "login_required")


@pytest.mark.parametrize(
    ("settings", "workers", "named"), [({}, 1, "BFF_DEV"), ({"BFF_DEV": 1}, 2, "one worker")]
)
def test_a_store_in_memory_is_refused(tmp_path, settings, workers, named):
    settings = SETTINGS | settings | {"BFF_STORE": "memory://"}
    result = run_bff("serve", "--workers", workers, cwd=tmp_path, settings=settings)
    assert result.returncode == 1
    assert named in result.stderr
