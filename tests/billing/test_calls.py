"""Call records, their log line, and what they cost in trips to the store."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial

import pytest
from flask import Response, abort, copy_current_request_context, request

from bff.billing.periods import current_periods
from rig.relay import Relay
from tests.support.calls import calls_of, total_of
from tests.support.scripted import HANG_UP, reply
from tests.support.shop import as_user, batch


def generate(client, user="1", body=None, **headers):
    return client.post("/api/generate", json=body or {}, headers=as_user(user) | headers)


def test_a_record_and_its_log_line_agree(client_for, store_url, api, clock, events):
    clock.set("2096-06-14T12:00:00+00:00")
    prices = "default=1,fine=5"
    client = client_for(BFF_STORE=store_url, SNOWCONE_API_BASE=api.url, BFF_GENERATE_PRICES=prices)
    response = generate(client, body={"model": "fine", "prompt": "a private wish"})
    [record], [line] = calls_of(client), events("paid_call")
    assert record == {
        "time": "2096-06-14T12:00:00.000+00:00",
        "request_id": response.headers["X-Request-Id"],
        "caller": "user:1",
        "api": "generate",
        "model": "fine",
        "status": 200,
        "outcome": "settled",
        "held": 5,
        "charged": 5,
        "input_tokens": None,
        "cached_tokens": None,
        "output_tokens": None,
        "ms": record["ms"],
    }
    assert type(record["ms"]) is int
    assert record.items() <= line.items()
    assert client.application.extensions["bff"].usage.by_model("2096-06-14") == {"fine": 5}


def test_a_model_that_the_shop_has_not_listed_is_not_recorded(client_for, api):
    client = client_for(SNOWCONE_API_BASE=api.url)
    generate(client, body={"model": "a private wish"})
    assert calls_of(client)[0]["model"] is None


@pytest.mark.parametrize(
    ("answer", "status", "ending", "charged"),
    [
        (reply(400), 400, "refunded", 0),
        (reply(401), 502, "refunded", 0),
        (reply(500), 502, "held", 1),
        (HANG_UP, 502, "held", 1),
    ],
)
def test_a_failed_call(client_for, api, answer, status, ending, charged):
    api.answer = lambda request: answer
    client = client_for(SNOWCONE_API_BASE=api.url)
    assert generate(client).status_code == status
    [record] = calls_of(client)
    assert (record["status"], record["outcome"], record["charged"]) == (status, ending, charged)


def test_a_refused_or_repeated_request_has_no_record(client_for, api, events):
    client = client_for(SNOWCONE_API_BASE=api.url, BFF_BUDGET_USER="1/day")
    statuses = [generate(client, **{"Idempotency-Key": key}).status_code for key in "aab"]
    assert (statuses, len(calls_of(client)), len(events("paid_call"))) == ([200, 200, 429], 1, 1)
    usage = client.application.extensions["bff"].usage
    usage.flush()
    today = current_periods()[0].name
    assert usage.refusals_of(today, "user:1") == {"budget_exceeded": 1}
    assert usage.refusals_of(today, "user:2") == {}


@pytest.mark.parametrize(
    ("how", "expected"),
    [
        ("returns", (200, "settled", 5)),
        ("settles", (200, "settled", 2)),
        ("settles afterwards", (200, "settled", 3)),
        ("uses a thread", (200, "settled", 2)),
        ("streams", (200, "settled", 1)),
        ("streams a known length", (200, "settled", 1)),
        ("breaks its stream", (200, "held", 5)),
        ("aborts", (404, "held", 5)),
        ("raises", (500, "held", 5)),
        ("raises and is refunded", (502, "refunded", 0)),
    ],
)
def test_a_hosts_view(host_for, events, how, expected):
    app, gateway = host_for()

    def chunks():
        yield "a"
        if how == "breaks its stream":
            raise OSError
        gateway.settle(1)

    @app.post("/paid")
    @gateway.protect("paid", credits=5)
    def paid():
        assert [record["outcome"] for record in calls_of(app)] == ["running"]
        if how == "settles":
            gateway.settle(2)
        elif how == "uses a thread":
            with ThreadPoolExecutor(1) as pool:
                pool.submit(copy_current_request_context(dict)).result()
            gateway.settle(2)
        elif how == "streams a known length":
            return Response(chunks(), headers={"Content-Length": "1"})
        elif how == "aborts":
            abort(404)
        elif "raises" in how:
            raise KeyError if "refunded" in how else ValueError
        return Response(chunks()) if "stream" in how else {}

    app.after_request(lambda sent: (how == "settles afterwards" and gateway.settle(3)) or sent)
    app.errorhandler(KeyError)(lambda error: gateway.refund() or ("", 502))
    response = app.test_client().post("/paid", headers=as_user())
    if how == "breaks its stream":
        with pytest.raises(OSError):  # noqa: PT011
            response.get_data()
    elif "streams" in how:
        response.get_data()
    [record], [line] = calls_of(app), events("paid_call")
    assert (record["status"], record["outcome"], record["charged"]) == expected
    assert record.items() <= line.items()
    assert total_of(app) == record["charged"]


def test_a_free_view_has_a_record_only_if_it_states_a_cost(host_for):
    app, gateway = host_for()
    app.post("/free")(gateway.protect("free")(lambda: gateway.settle(request.json) or {}))
    for cost in (0, 7):
        app.test_client().post("/free", json=cost, headers=as_user())
    assert [(r["held"], r["charged"], r["outcome"]) for r in calls_of(app)] == [(0, 7, "settled")]


def test_records_are_found_newest_first(client_for, store_url, api, clock):
    client = client_for(BFF_STORE=store_url, SNOWCONE_API_BASE=api.url)
    ids = []
    for user in "121":
        clock.advance(10)
        ids.insert(0, generate(client, user).headers["X-Request-Id"])

    def found(**filters):
        return [record["request_id"] for record in calls_of(client, **filters)]

    assert found() == found(api="generate") == ids
    assert found(caller="user:1") == ids[::2]
    assert found(request_id=ids[1]) == found(caller="user:2") == [ids[1]]
    assert found(since=clock.now - 15) == ids[:2]
    assert found(api="chat") == found(caller="user:") == []


def test_records_are_bounded_in_number_and_age(host_for, store_url, clock):
    app, gateway = host_for(BFF_STORE=store_url, BFF_CALL_RECORDS=3, BFF_USAGE_DAYS=2)
    store, seen = app.extensions["bff"].store, []

    def post(path):
        clock.advance(1)
        return app.test_client().post(path, headers=as_user()).headers["X-Request-Id"]

    @app.post("/slow")
    @gateway.protect("slow", credits=9)
    def slow():
        seen.extend(post("/quick") for _ in range(10))
        assert [r["outcome"] for r in calls_of(app)] == ["settled"] * 3 + ["running"]
        gateway.settle(4)
        return {}

    app.post("/quick")(gateway.protect("quick", credits=1)(dict))
    post("/slow")
    assert (len(calls_of(app)), len(dict(store.call_records())), total_of(app)) == (3, 3, 14)
    clock.advance(2 * 86_400 + 60)
    assert calls_of(app) == []
    latest = post("/quick")
    assert [r["request_id"] for r in calls_of(app)] == [latest]
    assert len(dict(store.call_records())) == 1


@pytest.mark.parametrize("cost", [0, 2, 5])
def test_a_call_that_is_settled_after_its_reply_is_recorded_and_trimmed(host_for, store_url, cost):
    app, gateway = host_for(BFF_STORE=store_url, BFF_CALL_RECORDS=2)
    jobs = []

    @app.post("/job")
    @gateway.protect("job", credits=5)
    def job():
        finish = partial(gateway.settle, cost) if cost else gateway.refund
        jobs.append(copy_current_request_context(finish))
        return {}, 409  # so that the call is "held" until then

    for _ in range(6):
        app.test_client().post("/job", headers=as_user())
        calls_of(app)
        jobs.pop()()
    ending = "settled" if cost else "refunded"
    assert [(r["outcome"], r["charged"]) for r in calls_of(app)] == [(ending, cost)] * 2
    assert total_of(app) == 6 * cost
    assert len(dict(app.extensions["bff"].store.call_records())) <= 3


def test_a_call_whose_worker_died_is_shown_as_held(host_for, clock):
    app, gateway = host_for(BFF_GENERATE_TIMEOUT=10)
    app.get("/paid")(gateway.protect("paid", credits=5)(lambda: iter("never read")))
    app.test_client().get("/paid", headers=as_user())
    assert calls_of(app)[0]["outcome"] == "running"
    clock.advance(71)
    assert [(r["outcome"], r["charged"]) for r in calls_of(app)] == [("held", 5)]


def test_trips_to_the_store(client_for, shared_redis, api, monkeypatch):
    for name in ("controls.POLL", "controls.STALE", "writer.DELAY", "heartbeat.BEAT"):
        monkeypatch.setattr(f"bff.billing.{name}_SECONDS", 3600)
    monkeypatch.setattr("bff.store.counter.FLUSH_SECONDS", 3600)
    with Relay(shared_redis.port) as relay:
        settings = {"BFF_STORE": relay.url, "BFF_STORE_PREFIX": f"trips-{relay.port}"}
        client = client_for(SNOWCONE_API_BASE=api.url, **settings)

        def trips(send):
            before = relay.requests
            assert send().status_code == 200
            return relay.requests - before

        generate(client, **{"Idempotency-Key": "loads the scripts"})
        assert trips(lambda: generate(client)) == 2
        assert trips(lambda: generate(client, **{"Idempotency-Key": "a"})) == 4
        assert trips(lambda: client.post("/api/sign", json=batch(), headers=as_user())) == 1
        assert [record["outcome"] for record in calls_of(client)] == ["settled"] * 3
        client.application.extensions["bff.gateway"].close()
