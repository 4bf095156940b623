"""Background tasks, forks and `gateway.close()`."""

import gc
import subprocess
import sys
import textwrap
import threading
from pathlib import Path

import pytest
import redis
from flask import Flask

from bff import Gateway
from bff.billing.periods import current_periods
from bff.lifecycle import Lifecycle
from bff.settings.store import parse_location
from bff.store import open_store
from rig.machine import wait_until
from rig.processes import environment
from tests.support.shop import as_user, batch

linux_only = pytest.mark.skipif(not Path("/proc/self/fd").is_dir(), reason="needs Linux's /proc")


class Repeater:
    def __init__(self, times, **options):
        self.lifecycle, self.left, self.has_run = Lifecycle(), times, threading.Event()
        self.task = self.lifecycle.task("repeater", self.run, **options)

    def run(self):
        self.left -= 1
        if self.left > 0:
            self.task.schedule(0.001)
        self.has_run.set()


def threads():
    return [t.name for t in threading.enumerate() if t.name.startswith("bff-")]


def signed_today(url):
    store = open_store(parse_location(url), timeout=30)
    return store.usage_of(current_periods()[0].name, "user:1", ["sign"])[0]


def test_a_task_runs_until_it_stops_scheduling_itself():
    repeater = Repeater(3)
    repeater.task.schedule()
    wait_until(lambda: "bff-repeater" not in threads())
    assert repeater.left == 0


def test_an_earlier_time_wins():
    repeater = Repeater(1)
    repeater.task.schedule(3600)
    repeater.task.schedule()
    repeater.task.schedule(3600)
    assert repeater.has_run.wait(30)


def test_a_task_ends_when_its_owner_is_discarded():
    repeater = Repeater(10**9)
    repeater.task.schedule()
    assert repeater.has_run.wait(30)
    idle = Repeater(1)
    idle.task.schedule(3600)
    del repeater, idle
    wait_until(lambda: gc.collect() >= 0 and "bff-repeater" not in threads())


@pytest.mark.parametrize(("must_finish", "left"), [(True, 4), (False, 5)])
def test_close_runs_what_must_finish_once_and_drops_the_rest(must_finish, left):
    repeater = Repeater(5, must_finish=must_finish)
    repeater.task.schedule(3600)
    repeater.lifecycle.close()
    assert (repeater.left, "bff-repeater" in threads()) == (left, False)


def test_a_task_that_raises_is_logged_and_can_run_again(events):
    repeater = Repeater(None)
    repeater.task.schedule()
    assert wait_until(lambda: events("fault"))[0]["task"] == "repeater"
    repeater.left = 1
    repeater.task.schedule()
    assert repeater.has_run.wait(30)


def test_close_writes_the_counts_and_ends_the_threads_of_every_app(shop_settings, store_url):
    before = threads()
    gateway = Gateway(settings=shop_settings | {"BFF_STORE": store_url})
    apps = [Flask("one"), Flask("two")]
    for app in apps:
        gateway.init_app(app)
    for total in (6, 12):  # it still works after it is closed
        for app in apps:
            assert app.test_client().post("/api/sign", json=batch(3), headers=as_user()).json
        assert threads() != before
        gateway.close()
        gateway.close()
        assert (threads(), signed_today(store_url)) == (before, total)


def test_close_leaves_no_connection_to_redis(host_for, shared_redis):
    app, gateway = host_for(BFF_STORE=f"{shared_redis.url}/0?client_name=closing")
    app.test_client().get("/api/usage", headers=as_user())
    with redis.Redis.from_url(shared_redis.url) as client:

        def connections():
            return [each for each in client.client_list() if each["name"] == "closing"]

        assert connections()
        gateway.close()
        wait_until(lambda: not connections())


def test_close_returns_while_the_store_is_down(host_for):
    before = threads()
    app, gateway = host_for(BFF_STORE="redis://127.0.0.1:1")
    assert app.test_client().post("/api/sign", json=batch(), headers=as_user()).status_code == 200
    gateway.close()
    assert threads() == before


@linux_only
@pytest.mark.parametrize("requests_first", [0, 1])
def test_a_fork_inherits_no_open_file_and_no_counts(shop_settings, tmp_path, requests_first):
    script = f"""
        import os, sys
        from pathlib import Path
        from bff import create_app
        from tests.support.shop import as_user, batch

        def is_open():
            return any("store.db" in os.path.realpath(fd) for fd in Path("/proc/self/fd").iterdir())

        client = create_app({shop_settings!r}).test_client()
        assert not is_open()
        for _ in range({requests_first}):
            client.post("/api/sign", json=batch(10), headers=as_user())
        if child := os.fork():
            sys.exit(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]))
        assert not is_open()
        client.post("/api/sign", json=batch(1), headers=as_user())
    """
    command = [sys.executable, "-c", textwrap.dedent(script)]
    subprocess.run(command, check=True, env=environment({}))
    assert signed_today(shop_settings["BFF_STORE"]) == 10 * requests_first + 1
