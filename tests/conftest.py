import gc
import ipaddress
import itertools
import json
import logging
import os
import socket
import threading
import time
from datetime import datetime
from pathlib import Path

import pytest
import redis
from click.testing import CliRunner
from flask import Flask
from hypothesis import HealthCheck, settings

from bff import Gateway, create_app
from bff.cli import main
from bff.configuration import CATALOG
from bff.lifecycle import all_lifecycles
from bff.sandbox.vendors import Vendors
from rig.redis_servers import RedisServer
from tests.support.scripted import ScriptedServer, reply
from tests.support.shop import SETTINGS

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=200,
    suppress_health_check=[HealthCheck.too_slow, HealthCheck.function_scoped_fixture],
)
settings.load_profile("seeded")

# Each test has the next Redis database, so an earlier test's late flush lands in another.
DATABASES = itertools.cycle(range(1, 16))


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    if report.skipped and os.environ.get("CI"):
        report.outcome = "failed"
        report.longrepr = f"In CI a skip is a failure: {report.longrepr[2]}"
    return report


def pytest_collection_finish():
    gc.freeze()  # the SDKs are large, and every collection would look through them


@pytest.fixture(autouse=True, scope="session")
def loopback_only():
    """No test in this process can reach a vendor, or anything else outside the machine."""
    resolve = socket.getaddrinfo

    def guarded(host, *args, **kwargs):
        if host not in (None, "localhost"):
            try:
                is_local = ipaddress.ip_address(host).is_loopback
            except ValueError:
                is_local = False
            if not is_local:
                pytest.fail(f"a test tried to reach {host}")
        return resolve(host, *args, **kwargs)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(socket, "getaddrinfo", guarded)
        yield


@pytest.fixture(autouse=True)
def own_surroundings(tmp_path, monkeypatch):
    """A developer's `.env` and exported keys stay out of the tests."""
    monkeypatch.chdir(tmp_path)
    for name in os.environ:
        if name.upper() in CATALOG:
            monkeypatch.delenv(name)


@pytest.fixture(autouse=True)
def gateways_close_afterwards(own_surroundings):
    """An app lives until it is collected, and its polls and flushes would run in the next test."""
    yield

    def running():
        for lifecycle in all_lifecycles():
            lifecycle.close()
        names = [thread.name for thread in threading.enumerate()]
        return [name for name in names if name.startswith("bff-") and name != "bff-request"]

    # A request that outlives its test may start a task again, and a discarded task ends by itself.
    deadline = time.monotonic() + 10
    while (left := running()) and time.monotonic() < deadline:
        time.sleep(0.05)
    assert left == []


@pytest.fixture(scope="session")
def shared_redis(tmp_path_factory):
    with RedisServer(tmp_path_factory.mktemp("redis")) as server:
        yield server


@pytest.fixture(params=["sqlite", "redis"])
def store_url(request, tmp_path):
    """An empty store of each kind."""
    if request.param == "sqlite":
        return f"sqlite:///{tmp_path}/store.db"
    url = f"{request.getfixturevalue('shared_redis').url}/{next(DATABASES)}"
    with redis.Redis.from_url(url) as client:
        client.flushdb()
    return url


@pytest.fixture
def api():
    """The vendor's API, answering 200 until a test says otherwise."""
    with ScriptedServer() as server:
        yield server


@pytest.fixture
def vendors():
    """The demo's stand-ins, which behave as the vendors' documents say."""
    with Vendors() as running:
        yield running


@pytest.fixture
def verifier():
    """A Turnstile verifier that passes each token starting with "good", once."""
    spent = set()

    def answer(request):
        token = request.json["response"]
        if token in spent or not token.startswith("good"):
            return reply(200, {"success": False, "error-codes": ["timeout-or-duplicate"]})
        spent.add(token)
        return reply(200, {"success": True, "hostname": "localhost", "action": "render-session"})

    with ScriptedServer(answer) as server:
        server.settings = {
            "TURNSTILE_SITE_KEY": "site-key",
            "TURNSTILE_SECRET_KEY": "turnstile-secret-3b7d1f95",
            "TURNSTILE_VERIFY_URL": server.url,
        }
        yield server


@pytest.fixture
def shop_settings(tmp_path):
    # A generous time-out, so that a loaded machine is not taken for an outage.
    return SETTINGS | {"BFF_STORE": f"sqlite:///{tmp_path}/store.db", "BFF_STORE_TIMEOUT": "20"}


@pytest.fixture
def client_for(shop_settings):
    """Makes a standalone gateway with these settings over the shop's, and gives its client."""
    return lambda **changes: create_app(shop_settings | changes).test_client()


@pytest.fixture
def host_for(shop_settings):
    """Makes a host app, and gives it and its gateway. Names in capitals are settings."""

    def make(**options):
        app = Flask("shop")
        app.config.update(shop_settings)
        app.config.update({name: options.pop(name) for name in list(options) if name.isupper()})
        return app, Gateway(app, **options)

    return make


@pytest.fixture
def events(caplog):
    """Gives the gateway's log lines of one kind, parsed."""
    caplog.set_level(logging.INFO, "bff")

    def named(name):
        lines = [json.loads(r.getMessage()) for r in caplog.records if r.name == "bff"]
        return [line for line in lines if line["event"] == name]

    return named


@pytest.fixture
def clock(monkeypatch):
    """The wall clock, stopped, for a test to move."""

    class Clock:
        now = time.time()

        def advance(self, seconds):
            self.now += seconds

        def set(self, moment):
            self.now = datetime.fromisoformat(moment).timestamp()

    stopped = Clock()
    monkeypatch.setattr(time, "time", lambda: stopped.now)
    return stopped


@pytest.fixture
def bff():
    """Runs the command, with `settings` saved as ./.env. Any crash fails the test."""

    def run(*arguments, settings=None):
        if settings is not None:
            lines = [f"{name}={value}\n" for name, value in settings.items() if value is not None]
            Path(".env").write_text("".join(lines))
            Path(".env").chmod(0o600)
        return CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)

    yield run
    logging.getLogger("bff").setLevel(logging.INFO)  # `doctor --live` silences its process's log
