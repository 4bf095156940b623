"""Random days in a shop's life, on every store, against totals that the test keeps itself."""

import random
import threading
import time
from collections import Counter
from contextlib import ExitStack, suppress
from functools import partial

import pytest
from flask import request

from bff.billing.calls import CallRecords
from bff.errors import StoreError
from bff.store.base import Bounds
from rig.redis_servers import Cluster, RedisServer, behind_sentinel
from tests.support.scripted import HANG_UP, reply
from tests.support.shop import as_user

CAP, MONTHS_CAP, BUDGET, PRICE = 40, 100, 18, 3
CALLS_A_DAY = 45
SETTINGS = {
    "BFF_SPEND_CAP": f"{CAP}/day;{MONTHS_CAP}/month",
    "BFF_BUDGET_USER": f"{BUDGET}/day",
    "BFF_GENERATE_PRICES": f"default={PRICE}",
    "BFF_LIMIT_GENERATE_USER": "100000/minute",
    "BFF_REFUNDS_A_DAY": 2,
}
BILLED, NOT_BILLED = [200, 200, 500, 502, 504, "hang up"], [400, 401, 503]
PATHS = ["/api/generate", "/metered"]
WRITES = ["_post", "_post", "_post", "claim", "end_claim", "keep_reply"]
FATES = ["dropped", "unanswered", "delayed", "repeated"]


class Crash(BaseException):
    pass


class Shop:
    def __init__(self, host_for, url, api, clock, seed):
        self.make_host = lambda: host_for(BFF_STORE=url, SNOWCONE_API_BASE=api.url, **SETTINGS)
        self.clock, self.random = clock, random.Random(seed)
        self.billed, self.bills_by_key, self.seen = Counter(), Counter(), Counter()
        self.shaken = set()  # periods in which the ledger may count more than was billed
        self.late = []  # writes that are still on their way
        self.workers = [self.start_worker() for _ in range(1 if url == "memory://" else 2)]
        api.answer = self.answer_as_api

    def start_worker(self):
        app, gateway = self.make_host()
        services = app.extensions["bff"]
        for part in (services.paid_calls.writer, services.controls):
            part._task._stop()  # so that the seed alone decides the order of writes

        @app.post("/metered")
        @gateway.protect("metered", credits=PRICE, once=True)
        def metered():
            cost = self.random.randrange(PRICE + 1)
            self.bill(request.json, cost)
            gateway.settle(cost) if cost else gateway.refund()
            return request.json

        return app

    def answer_as_api(self, received):
        outcome = self.random.choice(BILLED + NOT_BILLED)
        self.bill(received.json, PRICE if outcome in BILLED else 0)
        if outcome in NOT_BILLED:
            self.refusals[received.json["user"]] += 1
            if self.refusals[received.json["user"]] > SETTINGS["BFF_REFUNDS_A_DAY"]:
                self.shaken |= set(self.periods)
        return HANG_UP if outcome == "hang up" else reply(outcome, received.json)

    def bill(self, call, credits):
        for period in self.periods:
            self.billed[period, "all"] += credits
            self.billed[period, f"caller:user:{call['user']}"] += credits
        self.bills_by_key[call["user"], call["key"], call["path"]] += bool(credits)
        if self.ends_the_day:
            self.clock.advance(2)

    def live_a_day(self, day, *, with_faults):
        self.clock.set(f"{day}T23:59:59+00:00")
        self.periods, self.refusals, calls = (day, day[:7]), Counter(), []
        for number in range(CALLS_A_DAY):
            if not calls or self.random.random() < 0.7:
                user, path = self.random.choice("123"), self.random.choice(PATHS)
                calls.append({"user": user, "path": path, "key": f"{day}/{number // 2}"})
            self.ends_the_day = number > 20 and self.random.random() < 0.3
            call = calls[-1] if self.random.random() < 0.7 else self.random.choice(calls)
            self.send(call, with_faults and self.random.random() < 0.3)
            if self.late and self.random.random() < 0.5:
                self.late.pop(self.random.randrange(len(self.late)))()
            self.finish_retries()
            self.audit()
            if time.gmtime(time.time()).tm_hour == 0:
                self.seen["midnight"] += 1
                return

    def send(self, call, is_faulty):
        index = self.random.randrange(len(self.workers))
        app = self.workers[index]
        with pytest.MonkeyPatch.context() as patch, suppress(Crash):
            faults = self.plant_fault(patch, app.extensions["bff"].store) if is_faulty else []
            headers = as_user(call["user"]) | {"Idempotency-Key": call["key"]}
            response = app.test_client().post(call["path"], json=call, headers=headers)
            assert response.status_code != 500
            assert response.status_code != 200 or response.json == call
            self.seen[response.headers.get("Idempotent-Replayed") or response.json.get("code")] += 1
        if Crash in faults:
            self.shaken |= set(self.periods)
            app.extensions["bff"].paid_calls.writer._reset()  # what it had queued dies with it
            if len(self.workers) > 1:
                self.workers[index] = self.start_worker()

    def finish_retries(self):
        for app in self.workers:
            app.extensions["bff"].paid_calls.writer.flush()

    def plant_fault(self, patch, store):
        """From some point in a request, one kind of write goes wrong. A crash ends all writes."""
        name, fate = self.random.choice(WRITES), self.random.choice(FATES)
        kind = self.random.choice([Crash, StoreError, StoreError])
        write, faults, spared = getattr(store, name), [], [None] * self.random.randrange(2)
        this_thread = threading.current_thread()

        def crash(*_, **__):
            raise Crash if threading.current_thread() is this_thread else StoreError("crashed")

        def fail(*arguments, **options):
            send = partial(write, *arguments, **options)
            if threading.current_thread() is not this_thread:
                return send()
            if name == "_post" and spared:
                spared.pop()
                return send()
            self.seen[fate] += 1
            if fate == "repeated":
                answer = send()
                send()
                return answer
            if fate == "unanswered":
                send()
            elif fate == "delayed" and name == "_post":
                self.late.append(send)
            faults.append(kind)
            self.seen[kind.__name__] += 1
            for other in WRITES if kind is Crash else ():
                patch.setattr(store, other, crash)
            raise kind("planted")

        patch.setattr(store, name, fail)
        return faults

    def audit(self):
        store = self.workers[0].extensions["bff"].store
        for period, cap in zip(self.periods, (CAP, MONTHS_CAP), strict=True):
            ledger = Counter(store.spending(period))
            assert ledger["all"] <= cap
            assert ledger["all"] == ledger["api:generate"] + ledger["api:metered"]
            for account in ("all", "caller:user:1", "caller:user:2", "caller:user:3"):
                assert self.billed[period, account] <= ledger[account]
                assert period in self.shaken or self.billed[period, account] == ledger[account]
                assert cap != CAP or account == "all" or ledger[account] <= BUDGET
        self.compare_with_records(store)
        assert max(self.bills_by_key.values(), default=0) <= 1

    def compare_with_records(self, store):
        recorded = Counter()
        for record in CallRecords(store, Bounds(), call_seconds=60).find():
            fields = record.fields()
            for period in (fields["time"][:10], fields["time"][:7]):
                recorded[period, record.caller] += record.charged
        for period in self.periods:
            for caller in ("user:1", "user:2", "user:3"):
                assert store.spent(period, f"caller:{caller}") == recorded[period, caller]


@pytest.fixture(params=["memory", "sqlite", "redis", "sentinel", "cluster"])
def url(request, tmp_path):
    with ExitStack() as running:
        yield {
            "memory": lambda: "memory://",
            "sqlite": lambda: f"sqlite:///{tmp_path}/model.db",
            "redis": lambda: running.enter_context(RedisServer(tmp_path)).url,
            "sentinel": lambda: running.enter_context(behind_sentinel(tmp_path))[0],
            "cluster": lambda: running.enter_context(Cluster(tmp_path)).url,
        }[request.param]()


def test_bills_never_pass_charges_and_charges_never_pass_the_cap(host_for, url, api, clock, events):
    shop = Shop(host_for, url, api, clock, seed=url.partition(":")[0])
    days = ["2096-01-28", "2096-01-29", "2096-01-30", "2096-01-31", "2096-02-01", "2096-02-02"]
    for number, day in enumerate(days):
        shop.live_a_day(day, with_faults=number % 3 > 0)
    assert {"true", "budget_exceeded", "midnight", "Crash", "StoreError", *FATES} <= set(shop.seen)
    while shop.late:
        shop.late.pop()()
    shop.audit()
    assert not events("ledger_lost")
