"""A request that repeats its Idempotency-Key is never billed twice."""

import io
import itertools
import os
from concurrent.futures import ThreadPoolExecutor

import pytest
from flask import Response, abort, make_response, request, send_file

from bff.errors import StoreError
from rig.machine import wait_until
from tests.support.scripted import HANG_UP, reply
from tests.support.shop import as_user, outcome, spent

MIB = 1024 * 1024


@pytest.fixture
def worker(client_for, store_url, api):
    """Makes one more gateway on the same store."""
    return lambda **changes: client_for(BFF_STORE=store_url, SNOWCONE_API_BASE=api.url, **changes)


def generate(client, key="k", body=None, user="1"):
    headers = as_user(user) | {"Idempotency-Key": key}
    return client.post("/api/generate", json=body or {}, headers=headers)


def test_another_worker_replays_the_bytes_with_no_charge_or_limit(worker, api):
    api.answer = reply(201, b"\x89PNG\x00\xff", Content_Type="image/png")
    clients = [worker(BFF_LIMIT_GENERATE_USER="2/hour") for _ in range(2)]
    first, *repeats = (generate(client) for client in clients * 3)
    assert "Idempotent-Replayed" not in first.headers
    for repeat in repeats:
        assert (repeat.status_code, repeat.data) == (201, b"\x89PNG\x00\xff")
        assert repeat.headers["Idempotent-Replayed"] == "true"
        assert repeat.headers["X-Request-Id"] != first.headers["X-Request-Id"]
        for name in ("Content-Type", "Content-Security-Policy", "Cache-Control"):
            assert repeat.headers.getlist(name) == [first.headers[name]]
    assert (len(api.received), spent(clients[0])) == (1, 1)
    assert generate(clients[0], "another").status_code == 201


def test_a_reply_goes_only_to_its_caller_and_request(worker, api):
    numbers = itertools.count()
    api.answer = lambda _: reply(200, {"n": next(numbers)})
    client = worker()
    assert [generate(client, user=user).json["n"] for user in "1212"] == [0, 1, 0, 1]
    assert outcome(generate(client, body={"a": 1})) == (422, "idempotency_mismatch")
    assert (
        client.post("/api/generate", json={}, headers={"Idempotency-Key": "k"}).status_code == 401
    )


def test_a_running_call_is_waited_for(worker, api):
    api.hold()
    first, second = worker(), worker()
    with ThreadPoolExecutor() as pool:
        call = pool.submit(generate, first)
        wait_until(lambda: api.received)
        meanwhile = generate(second)
        other_body = generate(second, body={"a": 1})
        api.released.set()
    assert (outcome(meanwhile), meanwhile.headers["Retry-After"]) == ((409, "in_progress"), "1")
    assert outcome(other_body) == (422, "idempotency_mismatch")
    assert generate(second).data == call.result().data
    assert len(api.received) == 1


def test_a_long_call_is_not_taken_for_a_lost_one(client_for, api, clock):
    api.hold()
    first, second = (client_for(SNOWCONE_API_BASE=api.url) for _ in range(2))
    with ThreadPoolExecutor() as pool:
        pool.submit(generate, first)
        wait_until(lambda: api.received)
        clock.advance(100)
        try:
            wait_until(lambda: outcome(generate(second)) == (409, "in_progress"), "a sign of life")
        finally:
            api.released.set()
    assert len(api.received) == 1


@pytest.mark.parametrize("failure", [reply(400), reply(401), reply(429), reply(503)], ids=range(4))
def test_a_refunded_call_can_be_tried_again(worker, api, failure):
    client, api.answer = worker(), failure
    assert generate(client).status_code >= 400
    api.answer = reply()
    assert outcome(generate(client)) == (200, None)
    assert (len(api.received), spent(client)) == (2, 1)


def test_a_refused_call_can_be_tried_again(worker):
    assert outcome(generate(worker(BFF_SPEND_CAP="0/day"))) == (429, "budget_exceeded")
    assert outcome(generate(worker(), body={"a": 1})) == (200, None)


@pytest.mark.parametrize(
    ("answer", "settings", "again"),
    [
        (reply(500), {}, (502, "upstream_error")),
        (HANG_UP, {}, (502, "upstream_error")),
        (reply(422), {"BFF_REFUNDS_A_DAY": 0}, (422, None)),
        (reply(200, {"a": "x" * (MIB - 9)}), {}, (200, None)),
        (reply(200, {"a": "x" * (MIB - 8)}), {}, (409, "already_charged")),
    ],
    ids=["500", "hang-up", "no refund left", "1 MiB", "over 1 MiB"],
)
def test_what_stayed_charged_is_never_sent_again(worker, api, answer, settings, again):
    client, api.answer = worker(**settings), answer
    generate(client)
    assert outcome(generate(client)) == again
    assert (len(api.received), spent(client)) == (1, 1)


def test_a_reply_is_stored_once_the_store_is_back(client_for, api, monkeypatch):
    client = client_for(SNOWCONE_API_BASE=api.url)

    def fail(*_, **__):
        raise StoreError("down")

    with monkeypatch.context() as patch:
        patch.setattr(client.application.extensions["bff"].store, "replace", fail)
        assert outcome(generate(client)) == (200, None)
    wait_until(lambda: outcome(generate(client)) == (200, None), "the stored reply")
    assert len(api.received) == 1


def test_calls_refused_in_an_outage_do_not_crowd_out_a_reply(client_for, api, monkeypatch):
    client = client_for(SNOWCONE_API_BASE=api.url)
    store = client.application.extensions["bff"].store

    def fail(*_, **__):
        raise StoreError("down")

    with monkeypatch.context() as patch:
        patch.setattr(store, "keep_reply", fail)
        patch.setattr(store, "end_claim", fail)
        assert outcome(generate(client)) == (200, None)
        patch.setattr(store, "claim", fail)
        assert {generate(client, f"other-{n}").status_code for n in range(70)} == {503}
    wait_until(lambda: outcome(generate(client)) == (200, None), "the stored reply")
    assert len(api.received) == 1


def test_a_key_lasts_ten_minutes(client_for, api, clock):
    client, calls = client_for(SNOWCONE_API_BASE=api.url), []
    for seconds in (0, 599, 2):
        clock.advance(seconds)
        generate(client)
        calls.append(len(api.received))
    assert calls == [1, 1, 2]


@pytest.mark.parametrize(
    ("bare", "quoted"), [("a b", '"a b"'), ('a"\\', r'"a\"\\"'), ("k" * 255, f'"{"k" * 255}"')]
)
def test_a_key_is_the_same_quoted_or_bare(client_for, api, bare, quoted):
    client = client_for(SNOWCONE_API_BASE=api.url)
    assert [generate(client, key).status_code for key in (bare, quoted)] == [200, 200]
    assert len(api.received) == 1


@pytest.mark.parametrize("key", ["", " ", '""', '"open', "k" * 256, "cl\xe9", "a\tb"])
def test_a_bad_key_is_named_before_anything_is_spent(client_for, api, key):
    response = generate(client_for(SNOWCONE_API_BASE=api.url), key)
    assert outcome(response) == (400, "invalid_request")
    assert "Idempotency-Key" in response.json["message"]
    assert not api.received


@pytest.fixture
def host(host_for):
    app, gateway = host_for()
    runs = []

    def view(kind):
        runs.append(request.files["f"].read() if request.files else request.stream.read())
        if kind == "stream":
            return Response(iter(["a", "b"]))
        if kind == "file":
            return send_file(io.BytesIO(b"cut out"), "image/png")
        if kind == "crash":
            raise RuntimeError
        if kind == "abort":
            abort(410)
        if kind == "refund":
            gateway.refund()
        response = make_response({"run": len(runs)})
        response.set_cookie("private", "1")
        return response

    for name, once in (("once", True), ("other", True), ("always", False)):
        protected = gateway.protect(name, credits=2, once=once)(view)
        app.add_url_rule(f"/{name}/<kind>", name, protected, methods=["POST"])
    client = app.test_client()
    client.runs = runs
    client.ask = lambda path, data=b"body": client.post(
        path, data=data, headers=as_user() | {"Idempotency-Key": "k"}, buffered=True
    )
    return client


@pytest.mark.parametrize(
    ("path", "again", "runs", "credits"),
    [
        ("/once/json", 200, 1, 2),
        ("/once/file", 200, 1, 2),
        ("/once/abort", 410, 1, 2),
        ("/once/stream", 409, 1, 2),
        ("/once/crash", 409, 1, 2),
        ("/once/refund", 200, 2, 0),
        ("/always/json", 200, 2, 4),
    ],
)
def test_a_hosts_view_runs_once(host, path, again, runs, credits):
    first, second = host.ask(path), host.ask(path)
    assert (second.status_code, host.runs, spent(host)) == (again, [b"body"] * runs, credits)
    if again == 409:
        assert second.json["code"] == "already_charged"
    elif runs == 1:
        assert second.data == first.data
        assert "Set-Cookie" not in second.headers


def test_a_key_belongs_to_one_route_and_one_address(host):
    assert [host.ask(path).json["run"] for path in ("/once/json", "/other/json")] == [1, 2]
    for path in ("/once/file", "/once/json?size=2"):
        assert outcome(host.ask(path)) == (422, "idempotency_mismatch")


def test_an_upload_is_known_by_its_content_and_not_its_boundary(host):
    uploads = [{"f": (io.BytesIO(content), "a.png")} for content in (b"one", b"one", b"two")]
    assert [host.ask("/once/json", upload).status_code for upload in uploads] == [200, 200, 422]
    assert host.runs == [b"one"]


def test_a_form_that_a_hook_has_read_is_still_known_by_its_content(host):
    host.application.before_request(lambda: request.form.get("language"))
    test_an_upload_is_known_by_its_content_and_not_its_boundary(host)


@pytest.mark.parametrize("where", ["errorhandler", "after_request"])
def test_a_refund_after_the_view_has_ended_frees_the_key(host_for, where):
    (app, gateway), statuses = host_for(), [502, 200]

    @app.post("/")
    @gateway.protect("p", credits=2, once=True)
    def view():
        status = statuses.pop(0)
        return abort(status) if status == 502 and where == "errorhandler" else ({}, status)

    def refund_failure(response):
        if response.status_code == 502:
            gateway.refund()
        return response

    if where == "errorhandler":
        app.errorhandler(502)(lambda error: refund_failure(error.get_response()))
    else:
        app.after_request(refund_failure)
    client, headers = app.test_client(), as_user() | {"Idempotency-Key": "k"}
    assert [client.post("/", headers=headers).status_code for _ in range(3)] == [502, 200, 200]
    assert spent(client) == 2


def test_a_machine_whose_clock_is_ahead_sees_a_running_call(
    client_for, shared_redis, api, clock, monkeypatch
):
    monkeypatch.setattr("bff.billing.heartbeat.BEAT_SECONDS", 3600)
    settings = {"BFF_STORE": shared_redis.url, "BFF_STORE_PREFIX": os.urandom(4).hex()}
    first, ahead = (client_for(SNOWCONE_API_BASE=api.url, **settings) for _ in range(2))
    repeats = []

    def repeat_meanwhile(request):
        clock.advance(10)
        repeats.append(outcome(generate(ahead)))
        return reply()

    api.answer = repeat_meanwhile
    assert (outcome(generate(first)), repeats) == ((200, None), [(409, "in_progress")])


def test_a_running_key_lasts_ten_minutes_longer_than_its_call_may(client_for, api, clock):
    first, second = (client_for(SNOWCONE_API_BASE=api.url, BFF_GENERATE_TIMEOUT=30) for _ in "12")
    repeats = []

    def repeat_much_later(request):
        api.answer = reply()
        clock.advance(30 + 599)
        repeats.append(generate(second).status_code)
        return reply()

    api.answer = repeat_much_later
    generate(first)
    assert (repeats, len(api.received)) == ([409], 1)
