"""How workers are started, replaced and stopped."""

import json
import os
import signal
import sys
from collections import Counter
from contextlib import ExitStack

import pytest

from rig.machine import is_listening, wait_until
from tests.server.wire import all_of, connect, head, reply_on


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_to_the_group_is_a_clean_stop_though_the_workers_see_it_first(toy_for, number):
    toy = toy_for()
    toy.process.send_signal(signal.SIGSTOP)  # as on a busy machine
    os.killpg(toy.process.pid, number)
    if number == signal.SIGTERM:
        [worker] = toy.worker_ids()
        toy.wait_until(lambda: toy.has_ended(worker), "the worker to exit")
    toy.process.send_signal(signal.SIGCONT)
    assert toy.process.wait(60) == 0
    assert toy.output == ""


def test_a_stop_finishes_an_upload_and_waits_for_no_idle_connection(toy_for):
    toy = toy_for()
    idle, half_a_head = connect(toy, head("/")), connect(toy, b"GET / HT")
    assert reply_on(idle).read()
    upload = connect(toy, head("/", "Content-Length: 2", "Expect: 100-continue"))
    assert b" 100 " in upload.recv(100)
    toy.process.terminate()
    assert all_of(idle) == b""
    assert b" 408 " in all_of(half_a_head)
    assert not is_listening(toy.port)
    upload.sendall(b"{}")
    answer = all_of(upload)
    assert answer.startswith(b"HTTP/1.1 200 ")
    assert b"Connection: close" in answer
    assert toy.process.wait(60) == 0


def test_a_call_that_outlasts_the_stop_is_killed(toy_for, key):
    toy = toy_for(STOP_SECONDS=1)
    with connect(toy, head(f"/slow?{key}")):
        toy.await_note(key, "begun")
        toy.process.terminate()
        assert toy.process.wait(60) == 0
    assert [event["status"] for event in toy.events("worker_lost")] == [-signal.SIGKILL]


def test_sighup_renews_the_workers_and_loses_no_request(toy_for):
    toy = toy_for()
    [old] = toy.worker_ids()
    with connect(toy, head("/", "Content-Length: 2", "Expect: 100-continue")) as upload:
        assert b" 100 " in upload.recv(100)
        toy.process.send_signal(signal.SIGHUP)
        toy.wait_until(lambda: toy.get("/").json()["pid"] != old, "a new worker")
        upload.sendall(b"{}")
        assert json.load(reply_on(upload))["pid"] == old
    toy.wait_until(lambda: old not in toy.worker_ids(), "the old worker to leave")
    assert not toy.events("worker_lost")


def test_a_worker_that_cannot_start_again_ends_the_server(toy_for, tmp_path):
    toy = toy_for()
    (tmp_path / "broken").touch()
    os.kill(*toy.worker_ids(), signal.SIGKILL)
    assert toy.process.wait(60) == 1
    assert [event["status"] for event in toy.events("worker_lost")] == [-signal.SIGKILL, 3]


def test_every_worker_serves_and_none_outlives_the_first_process(toy_for):
    toy = toy_for(workers=3)
    served = set()
    toy.wait_until(lambda: served.add(toy.get("/").json()["pid"]) or len(served) == 3, "3 workers")
    toy.process.kill()
    wait_until(lambda: all(map(toy.has_ended, served)), "the workers to exit")
    assert not is_listening(toy.port)


def test_a_replacement_that_fails_to_load_ends_the_server(toy_for, tmp_path):
    toy = toy_for()
    (tmp_path / "failing").touch()
    os.kill(*toy.worker_ids(), signal.SIGTERM)
    assert toy.process.wait(60) == 1
    assert [event["status"] for event in toy.events("worker_lost")] == [0, 255]
    assert [event["reason"] for event in toy.events("fault")] == ["OSError"]


@pytest.mark.parametrize("how", ["stopped", "holds the GIL", "has no free thread"])
def test_a_hung_worker_is_replaced_and_its_waiting_connections_are_served(toy_for, how):
    toy = toy_for(HUNG_SECONDS=5)
    hung = toy.get("/").json()["pid"]
    with ExitStack() as stack:
        if how == "stopped":
            os.kill(hung, signal.SIGSTOP)
            waiting = stack.enter_context(connect(toy, head("/")))
            assert json.load(reply_on(waiting))["pid"] != hung
        else:
            for path in ["/freeze"] if how == "holds the GIL" else ["/slow"] * 64:
                stack.enter_context(connect(toy, head(path)))
        toy.wait_until(lambda: toy.events("worker_lost"), "the worker to be killed")
    assert toy.events("worker_lost")[0]["pid"] == hung
    assert "hung" in toy.events("worker_lost")[0]["reason"]
    assert toy.get("/").json()["pid"] != hung


def test_sigint_finishes_calls_even_if_it_is_repeated(toy_for):
    toy = toy_for()
    with connect(toy, head("/", "Content-Length: 2", "Expect: 100-continue")) as upload:
        assert b" 100 " in upload.recv(100)
        os.killpg(toy.process.pid, signal.SIGINT)
        toy.wait_until(lambda: not is_listening(toy.port), "the server to stop listening")
        os.killpg(toy.process.pid, signal.SIGINT)
        upload.sendall(b"{}")
        assert reply_on(upload).status == 200
    assert toy.process.wait(60) == 0
    assert toy.output == ""


def test_the_server_is_still_managed_while_old_workers_finish(toy_for, key):
    toy = toy_for()
    [old] = toy.worker_ids()
    with connect(toy, head(f"/slow?{key}")):
        toy.await_note(key, "begun")
        toy.process.send_signal(signal.SIGHUP)
        toy.wait_until(lambda: toy.get("/").json()["pid"] != old, "a new worker")
        [new] = set(toy.worker_ids()) - {old}
        os.kill(new, signal.SIGKILL)
        toy.wait_until(lambda: toy.events("worker_lost"), "the loss to be logged")
        toy.wait_until(lambda: toy.get("/").json()["pid"] not in (old, new), "a third worker")
        toy.process.terminate()
        toy.wait_until(lambda: not is_listening(toy.port), "the server to stop listening")
        assert not toy.has_ended(old)
        toy.kill()


def test_an_old_worker_that_outlasts_the_stop_is_ended(toy_for, key):
    toy = toy_for(STOP_SECONDS=1)
    [old] = toy.worker_ids()
    with connect(toy, head(f"/slow?{key}")):
        toy.await_note(key, "begun")
        toy.process.send_signal(signal.SIGHUP)
        [lost] = toy.wait_until(lambda: toy.events("worker_lost"), "the old worker to end")
    assert lost["pid"] == old
    assert toy.get("/").ok


@pytest.mark.skipif(sys.platform != "linux", reason="Only Linux spreads connections")
def test_connections_spread_over_the_workers(toy_for):
    toy = toy_for(workers=2)
    with ExitStack() as stack:
        connections = [stack.enter_context(connect(toy, head("/"))) for _ in range(200)]
        served = Counter(json.load(reply_on(connection))["pid"] for connection in connections)
    assert len(served) == 2
    assert min(served.values()) > 55  # six standard deviations below an even split


def test_one_worker_serves_where_gunicorn_does_not_run(toy_for):
    toy = toy_for(workers=2, WITHOUT_GUNICORN=1)
    assert toy.get("/").json()["pid"] == toy.process.pid
    assert "one worker serves" in toy.events("settings")[0]["message"]
    with connect(toy, head("/", "Content-Length: 2", "Expect: 100-continue")) as upload:
        assert b" 100 " in upload.recv(100)
        toy.process.terminate()
        toy.wait_until(lambda: not is_listening(toy.port), "the server to stop listening")
        upload.sendall(b"{}")
        assert reply_on(upload).status == 200
    assert toy.process.wait(60) == 0
