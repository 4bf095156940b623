"""How workers are started, replaced and stopped."""

import json
import os
import signal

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
