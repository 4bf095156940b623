"""The thread pool and the bounded pools that a worker's clients share."""

import asyncio
import threading
from typing import NamedTuple

import pytest

from bff.server import threads
from bff.server.pool import BoundedPool
from bff.server.state import MIB, WorkerState
from bff.server.threads import ThreadPool
from rig.machine import wait_until


class Holder(NamedTuple):
    address: str
    caller: str
    number: int = 0

    def refuse_upload(self):
        return True


HONEST = Holder("shop's customer", "honest")


def evicted_by(holdings, capacity=1000, may_evict=lambda holder: True):
    evicted = []
    pool = BoundedPool(
        "test", capacity, lambda holder: may_evict(holder) and not evicted.append(holder)
    )
    for holder, amount in holdings:
        pool.hold(holder, amount)
        assert sum(pool.held.values()) <= capacity
    return evicted


@pytest.mark.parametrize(
    "greedy",
    [
        pytest.param(lambda n: Holder(HONEST.address, "guest", n), id="one caller, same address"),
        pytest.param(lambda n: Holder("elsewhere", f"forged {n}"), id="many callers, one address"),
    ],
)
def test_whoever_holds_most_loses_first_though_the_honest_caller_is_older(greedy):
    evicted = evicted_by([(HONEST, 100), *((greedy(n), 10) for n in range(500))])
    assert evicted[:2] == [greedy(0), greedy(1)]
    assert HONEST not in evicted


@pytest.mark.parametrize("address", [lambda n: HONEST.address, str], ids=["a proxy", "a botnet"])
def test_where_nobody_can_be_told_apart_the_oldest_lose(address):
    crowd = [(Holder(address(n), f"forged {n}"), 1) for n in range(1700)]
    evicted = evicted_by([*crowd[:1000], (HONEST, 100), *crowd[1000:]])
    assert evicted == [holder for holder, _ in crowd[: len(evicted)]]


def test_an_upload_that_makes_progress_outlasts_newer_ones_that_drip():
    async def survivors():
        state = WorkerState(site=None, threads=1, connections=1)
        crowd = [Holder(HONEST.address, f"forged {n}") for n in range(200)]
        for turn, newcomer in enumerate(crowd, 1):
            state.hold_upload(HONEST, turn * 16 * 1024)
            state.hold_upload(newcomer, 9 * MIB)
            assert HONEST in state.disk.held
            for dripper in crowd:
                if dripper in state.disk.held:
                    state.hold_upload(dripper, 9 * MIB + turn)
        return [holder in state.disk.held for holder in (crowd[0], crowd[-1])]

    assert asyncio.run(survivors()) == [False, True]


def test_a_holder_that_cannot_be_evicted_is_passed_over():
    first, second, third = (Holder("a", "b", number) for number in range(3))
    holdings = [(first, 4), (second, 4), (third, 4)]
    assert evicted_by(holdings, 10, lambda holder: holder != first) == [second]


def test_no_job_waits_behind_blocked_ones_while_a_thread_may_start():
    pool, all_running = ThreadPool(300), threading.Barrier(301)
    for _ in range(3):  # on new threads, and then on idle ones
        for _ in range(300):
            pool.run(lambda: all_running.wait(60))
        assert all_running.wait(60) in range(301)


def test_jobs_past_the_bound_wait_their_turn_and_idle_threads_end(monkeypatch):
    monkeypatch.setattr(threads, "IDLE_SECONDS", 0.01)
    pool, release, ran = ThreadPool(2), threading.Event(), []
    for _ in range(10):
        pool.run(lambda: (ran.append(threading.current_thread()), release.wait(60)))
    wait_until(lambda: len(ran) >= 2)
    assert len(ran) == 2
    release.set()
    wait_until(lambda: len(ran) == 10 and not any(thread.is_alive() for thread in ran))
    pool.run(lambda: ran.append(None))
    wait_until(lambda: len(ran) == 11)
