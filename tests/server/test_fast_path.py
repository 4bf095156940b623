"""The fast path is taken only while nothing is listening to Flask."""

import functools
import time
from collections import defaultdict

import flask
import pytest
from werkzeug.test import Client, create_environ

from bff import create_app, fast_path
from bff.fast_path import FastPath
from bff.server import Site
from bff.server.refusals import too_large
from bff.server.request import Request
from bff.upstream.pace import Pace
from tests.support.shop import as_user, batch, outcome

HOOKS = [
    "after_request",
    "before_request",
    "teardown_appcontext",
    "teardown_request",
    "url_value_preprocessor",
]
SIGNALS = [
    "appcontext_popped",
    "appcontext_pushed",
    "appcontext_tearing_down",
    "request_finished",
    "request_started",
    "request_tearing_down",
]


@pytest.fixture
def app(shop_settings, monkeypatch):
    # Other tests' apps may still be waiting for their first request.
    monkeypatch.setattr(flask.request_started, "receivers", {})
    monkeypatch.setattr(flask.request_started, "_by_sender", defaultdict(set))
    return create_app(shop_settings)


@pytest.fixture
def fast(monkeypatch):
    """The requests that skipped Flask."""
    calls, answer = [], fast_path.answer
    monkeypatch.setattr(fast_path, "answer", lambda *args: calls.append(1) or answer(*args))
    return calls


def sign(client, times=3, **headers):
    return {
        outcome(client.post("/api/sign", json=batch(), headers=as_user() | headers))
        for _ in range(times)
    }


def test_only_the_first_request_goes_through_flask(app, fast):
    assert sign(Client(FastPath(app).dispatch)) == {(200, None)}
    assert len(fast) == 2


@pytest.mark.parametrize("hook", HOOKS)
def test_a_hook_sees_every_request(app, hook):
    client, seen = Client(FastPath(app).dispatch), []

    def note(*args):
        seen.append(1)
        return args[0] if hook == "after_request" else None

    getattr(app, hook)(note)
    assert sign(client) == {(200, None)}
    assert len(seen) == 3


@pytest.mark.parametrize("name", SIGNALS)
def test_a_signal_is_sent_for_as_long_as_it_has_a_receiver(app, fast, name):
    client, seen = Client(FastPath(app).dispatch), []
    sign(client)
    with getattr(flask, name).connected_to(lambda *args, **kwargs: seen.append(1)):
        sign(client)
    sign(client)
    assert (len(seen), len(fast)) == (3, 5)


@pytest.mark.parametrize(
    ("on_class", "name", "earlier_requests"),
    [
        (True, "__call__", 3),
        (True, "wsgi_app", 3),
        (False, "wsgi_app", 3),
        (True, "full_dispatch_request", 0),
    ],
)
def test_a_wrapper_sees_every_request(app, monkeypatch, on_class, name, earlier_requests):
    client, seen = Client(FastPath(app).dispatch), []
    sign(client, earlier_requests)
    owner = flask.Flask if on_class else app
    wrapped = getattr(owner, name)
    wrapper = functools.wraps(wrapped)(lambda *args: seen.append(1) or wrapped(*args))
    monkeypatch.setattr(owner, name, wrapper)
    assert sign(client) == {(200, None)}
    assert len(seen) == 3


def test_the_fast_path_needs_the_proxys_secret(app, shop_settings, fast):
    secret = "proxy-secret-3b7d1f9a5c2e8046-d4c3b2a1"
    app.test_client().get("/healthz")
    path = FastPath(create_app(shop_settings | {"BFF_PROXY_SECRET": secret}))
    client = Client(path.dispatch)
    assert client.get("/healthz").status_code == 200
    assert sign(client) == sign(client, **{"BFF-Proxy-Secret": "x"}) == {(403, "forbidden")}
    assert sign(client, **{"BFF-Proxy-Secret": secret}) == {(200, None)}
    assert sign(Client(path.refuse(too_large(1)))) == {(403, "forbidden")}
    assert len(fast) == 12


@pytest.mark.parametrize(("path", "is_slowed"), [("/api/sign", True), ("/api/proxy/a/b", False)])
def test_streams_give_way_to_a_request_that_waited(app, monkeypatch, path, is_slowed):
    monkeypatch.setattr(fast_path, "PACE", pace := Pace())
    dispatch, started = FastPath(app).dispatch, time.monotonic()
    incoming = Request(Site(dispatch, lambda path: 0), create_environ(), started - 1)
    incoming.feed(f"POST {path} HTTP/1.1\r\n\r\n".encode(), started - 1)
    list(dispatch(incoming.environ, lambda *head: None))
    assert (max(pace.seconds_to_wait(started) for _ in range(500)) > 0.1) == is_slowed
