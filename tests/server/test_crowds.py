"""`bff serve` with guests, odd headers and clients who never finish."""

import json
from contextlib import ExitStack

import pytest

from tests.server.wire import (
    MIB,
    all_of,
    allow_open_files,
    answer_on,
    begin,
    chunk,
    connect,
    head,
    megabytes_of,
    reply_on,
)
from tests.support.serving import Server
from tests.support.shop import SETTINGS, as_user, batch, outcome, token_for

PAGE = "https://shop.example"


@pytest.fixture(scope="module")
def hasty(tmp_path_factory):
    """Behind a proxy, open to guests, and with little patience."""
    settings = SETTINGS | {
        "BFF_GUESTS": "open",
        "BFF_TRUSTED_PROXIES": 1,
        "BFF_BODY_TIMEOUT": 1,
        "BFF_ALLOWED_ORIGINS": PAGE,
        "JWT_COOKIE": "token",
        "BFF_DEV": 1,
        "BFF_STORE": "memory://",
    }
    with Server(tmp_path_factory.mktemp("hasty"), settings) as server:
        yield server
        assert "Traceback" not in server.output
        assert not server.events("fault")


def caller_with(server, *headers):
    with connect(server, head("/api/usage", *headers, method="GET")) as connection:
        return json.load(reply_on(connection))["caller"]


def signs(server, user="honest"):
    return server.post("/api/sign", json=batch(24), headers=as_user(user)).status_code == 200


@pytest.mark.parametrize("other", ["city=M\xc3\xbcnchen", "city=M\xfcnchen", "\xe2\x82\xac=1"])
@pytest.mark.parametrize("more", ["", "; session=x"], ids=["lean", "through Flask"])
def test_another_cookie_that_is_not_ascii_changes_nothing(hasty, other, more):
    ours = f"token={token_for('7')}{more}"
    assert caller_with(hasty, f"Cookie: {other}; {ours}") == "user:7"
    assert caller_with(hasty, f"Cookie: {ours}; {other}") == "user:7"
    assert caller_with(hasty, f"Cookie: {other}", f"Cookie: {ours}") == "user:7"


@pytest.mark.parametrize("name", ["X_Forwarded_For", "x-forwarded_for"])
def test_a_client_cannot_pick_its_address_with_an_underscore(hasty, name):
    headers = ["X-Forwarded-For: 198.51.100.1", f"{name}: 203.0.113.9"]
    assert caller_with(hasty, *headers) == "guest:198.51.100.1"
    assert caller_with(hasty, *reversed(headers)) == "guest:198.51.100.1"


def test_half_sent_requests_time_out_while_others_are_served(hasty):
    allow_open_files(2048)
    page = f"Origin: {PAGE}"
    with ExitStack() as stack:
        bodies = [
            stack.enter_context(begin(hasty, "/api/sign", framing, body, who=page))
            for framing, body in [
                ("Content-Length: 100", b'{"urls":'),
                ("Transfer-Encoding: chunked", chunk(b'{"urls":')),
            ]
            * 640
        ]
        half_a_head, silent = connect(hasty, b"POST /api/sign HTTP/1.1\r\nHo"), connect(hasty)
        assert signs(hasty)
        assert hasty.get("/healthz").ok

        first = reply_on(bodies.pop())
        assert (first.status, json.load(first)["code"]) == (408, "request_timeout")
        assert first.headers["Access-Control-Allow-Origin"] == PAGE
        assert first.headers["X-Request-Id"] in hasty.output
        assert set(map(answer_on, [*bodies, half_a_head])) == {(408, "request_timeout")}
        assert all_of(silent) == b""


def test_a_guest_with_thousands_of_unfinished_uploads_crowds_out_nobody(
    tmp_path, shop_settings, api, verifier
):
    allow_open_files(4096)
    settings = shop_settings | verifier.settings | {"SNOWCONE_API_BASE": api.url}
    with Server(tmp_path, settings) as server, ExitStack() as stack:
        challenge = {"X-Turnstile-Token": "good", "Host": "localhost"}
        admitted = server.post("/api/sign", json=batch(), headers=challenge)
        guest = "Cookie: " + admitted.headers["Set-Cookie"].partition(";")[0]
        [worker] = server.worker_ids()
        before = megabytes_of(worker)

        def hold(length, body):
            framing = f"Content-Length: {length}"
            return stack.enter_context(begin(server, "/api/generate", framing, body, who=guest))

        upload = json.dumps({"prompt": "x" * 3 * MIB}).encode()
        early = begin(server, "/api/generate", f"Content-Length: {len(upload)}", upload[:-60])
        nearly_whole = b" " * (10 * MIB - 1)
        for _ in range(2000):
            hold(100, b'{"prompt":')
        for byte in upload[-60:-1]:
            early.sendall(bytes([byte]))  # so that it cannot time out on a slow machine
            hold(10 * MIB, nearly_whole)
        hold(10 * MIB, nearly_whole)
        server.wait_until(lambda: server.events("server_full"), "the temporary files to fill")

        assert signs(server)
        early.sendall(upload[-1:])
        assert answer_on(early) == (200, None)
        late = server.post("/api/generate", json=json.loads(upload), headers=as_user("late"))
        assert outcome(late) == (200, None)
        assert [request.body for request in api.received] == [upload, upload]
        assert megabytes_of(worker) - before < 200
        assert "busy" in {line["code"] for line in server.events("refusal")}


@pytest.mark.parametrize(
    "unfinished",
    [
        pytest.param(lambda n: head("/", f"Cookie: {n}" + "a" * 60_000)[:-2], id="heads"),
        pytest.param(
            lambda n: head("/", f"Cookie: {n}", "Content-Length: 99999") + b" " * 60_000,
            id="small bodies",
        ),
    ],
)
def test_a_stranger_who_poses_as_many_fills_no_more_than_the_pool(toy_for, unfinished):
    allow_open_files(2048)
    toy = toy_for()
    with ExitStack() as stack:
        held = [stack.enter_context(connect(toy, unfinished(n))) for n in range(900)]
        toy.wait_until(lambda: toy.events("server_full"), "the room to fill")
        assert toy.events("server_full")[0]["room"] == "memory"
        assert toy.post("/", data=b"x" * MIB).ok
        assert answer_on(held[0]) == (503, "busy")


def test_under_a_low_open_files_limit_idlers_make_way_and_calls_do_not(toy_for, key):
    toy = toy_for(FILES=128)
    with ExitStack() as stack:
        call = stack.enter_context(connect(toy, head(f"/slow?{key}")))
        toy.await_note(key, "begun")
        idlers = [stack.enter_context(connect(toy)) for _ in range(300)]
        assert toy.post("/", data=b"x" * MIB).ok
        assert all_of(idlers[0]) == b""
        toy.get(f"/release?{key}")
        assert reply_on(call).status == 200
