"""HTTP/1.1 as clients speak it, well and badly."""

import hashlib
import json
import re
import socket

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bff.errors import Refusal
from bff.server import Site
from bff.server.request import Request
from tests.server.toy_site import MAX_BYTES, app
from tests.server.wire import all_of, answer_on, chunk, connect, head, reply_on

CHUNKED = "Transfer-Encoding: chunked"
SITE = Site(app, lambda path: MAX_BYTES, body_timeout=20)


def seen_by(server, request):
    with connect(server, request) as connection:
        return json.load(reply_on(connection))


def digest(body):
    return hashlib.sha256(body).hexdigest()


def test_headers_arrive_as_they_were_sent(toy):
    headers = ["Cookie: a=M\xc3\xbcnchen", "cookie: b=\xff", "X-A: 1 ", "x-a:2", "X-Empty:"]
    seen = seen_by(toy, head("/", *headers))
    assert seen["HTTP_COOKIE"] == "a=M\xc3\xbcnchen; b=\xff"
    assert (seen["HTTP_X_A"], seen["HTTP_X_EMPTY"]) == ("1,2", "")
    assert seen["REMOTE_ADDR"] == "127.0.0.1"


@pytest.mark.parametrize("name", ["X_A", "Content_Length", "Transfer_Encoding", "X-" + "a_" * 99])
def test_a_header_with_an_underscore_is_dropped(toy, name):
    assert seen_by(toy, head("/", f"{name}: 5")) == seen_by(toy, head("/"))


@pytest.mark.parametrize(
    ("target", "path", "query"),
    [
        ("/a%20b/%C3%BC?c=%20?d", "/a b/\xc3\xbc", "c=%20?d"),
        ("http://localhost/a?b", "/a", "b"),
        ("http://localhost", "/", ""),
        ("//a", "//a", ""),
    ],
)
def test_targets(toy, target, path, query):
    seen = seen_by(toy, head(target))
    assert (seen["PATH_INFO"], seen["QUERY_STRING"]) == (path, query)


@pytest.mark.parametrize(
    "request_bytes",
    [
        b"\x16\x03\x01\x02\x00\x01",  # TLS
        b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n",
        b"GET / HTTP/1.1\nHost: a\n\n",
        b"POST / HTTP/1.0\r\nTransfer-Encoding: chunked\r\n\r\n0\r\n\r\n",
        head("/?q=\xc3\xbc"),
        head("/", "Host: another"),
        head("/", "X-A : 1"),
        head("/", "X-A: 1\0"),
        head("/", "Content-Length: 1", "Content-Length: 2"),
        head("/", "Content-Length: -1"),
        head("/", "Content-Length: " + "9" * 5000),
        head("/", "Content-Length: 5", CHUNKED),
        head("/", "Content-Length: 5", "Transfer-Encoding:"),
        head("/", "Transfer-Encoding: gzip, chunked"),
        head("/", CHUNKED) + b"not hex\r\n",
        head("/", CHUNKED) + b"1;" + b"x" * 40_000,
        head("/", CHUNKED) + b"0\r\nX-A: " + b"x" * 40_000,
        head("/", CHUNKED) + chunk(b"x") * 70_000,
    ],
    ids=lambda value: repr(value[:80]),
)
def test_what_could_be_read_two_ways_is_refused_and_ends_the_connection(toy, request_bytes):
    answer = all_of(connect(toy, request_bytes + head("/smuggled")))
    assert answer.startswith(b"HTTP/1.1 400 ")
    assert json.loads(answer.partition(b"\r\n\r\n")[2])["code"] == "invalid_request"


@pytest.mark.parametrize(
    "request_bytes",
    [head("/", "X-A: " + "a" * 70_000)[:-4], head("/" + "a" * 70_000), head("/", *["A: 1"] * 128)],
    ids=["unfinished", "target", "count"],
)
def test_a_head_is_bounded(toy, request_bytes):
    assert answer_on(connect(toy, request_bytes)) == (431, "too_large")


def test_a_large_head_within_the_bound(toy):
    assert len(seen_by(toy, head("/", "Cookie: " + "a" * 60_000))["HTTP_COOKIE"]) == 60_000


@pytest.mark.parametrize("size", [0, 1, 65_536, 65_537, MAX_BYTES])
@pytest.mark.parametrize("offer", [(), ("Connection: Upgrade", "Upgrade: h2c")])
def test_a_body_arrives_whole(toy, size, offer):
    body = (b"\r\n\r\n" + bytes(range(251))) * (size // 255) + b"x" * (size % 255)
    stated = head("/", *offer, f"Content-Length: {'0' * 5000}{size}") + body
    chunks = b"".join(chunk(body[at : at + 5000]) for at in range(0, size, 5000))
    chunked = head("/", *offer, CHUNKED) + chunks + b"0\r\nX-Forwarded-For: 1\r\n\r\n"
    assert seen_by(toy, stated)["body"] == digest(body)
    seen = seen_by(toy, chunked)
    assert seen["body"] == digest(body)
    assert "HTTP_X_FORWARDED_FOR" not in seen


def test_a_client_that_sends_all_before_it_reads_still_gets_its_refusal(toy):
    size = 16 * MAX_BYTES
    connection = connect(toy, head("/", f"Content-Length: {size}") + b"x" * size)
    assert answer_on(connection) == (413, "too_large")


def test_a_body_is_asked_for_only_if_it_may_be_sent(toy):
    with connect(toy, head("/", "Expect: 100-Continue", "Content-Length: 2")) as connection:
        assert connection.recv(100) == b"HTTP/1.1 100 Continue\r\n\r\n"
        connection.sendall(b"{}")
        assert json.load(reply_on(connection))["body"] == digest(b"{}")
    too_much = head("/", "Expect: 100-continue", f"Content-Length: {MAX_BYTES + 1}")
    assert all_of(connect(toy, too_much)).startswith(b"HTTP/1.1 413 ")


@pytest.mark.parametrize("ending", ["close", "half-close"])
def test_pipelined_requests_are_answered_in_order(toy, ending):
    bodies = [("Content-Length: 200", b"x" * 200), (CHUNKED, chunk(b"x") + chunk(b""))]
    requests = [head(f"/{n}", bodies[n % 2][0]) + bodies[n % 2][1] for n in range(500)]
    last = head("/500", *["Connection: close"] * (ending == "close"))
    connection = connect(toy, b"".join(requests) + last)
    if ending == "half-close":
        connection.shutdown(socket.SHUT_WR)
    paths = re.findall(rb'"PATH_INFO": "/(\d+)"', all_of(connection))
    assert list(map(int, paths)) == list(range(501))


@pytest.mark.parametrize("path", ["/", "/stream"])
def test_head_gets_no_body_and_keeps_its_connection(toy, key, path):
    requests = head(f"{path}?{key}", method="HEAD") + head("/", "Connection: close")
    _, after_head = all_of(connect(toy, requests)).split(b"\r\n\r\n", 1)
    assert after_head.startswith(b"HTTP/1.1 200 OK\r\nDate: ")


def test_http_1_0_gets_no_chunks(toy, key):
    toy.get(f"/release?{key}")
    answer = all_of(connect(toy, f"GET /stream?{key} HTTP/1.0\r\n\r\n".encode()))
    assert answer.endswith(b"Connection: close\r\n\r\nfirstsecond")


@pytest.mark.parametrize("path", ["/crash", "/split"])
def test_an_app_that_fails_is_a_500_that_tells_nothing(toy, path):
    faults = len(toy.events("fault"))
    assert answer_on(connect(toy, head(path))) == (500, "internal_error")
    assert len(toy.events("fault")) == faults + 1
    assert "a secret" not in toy.output


@given(
    bodies=st.lists(st.text("\r\n0a", max_size=8).map(str.encode), min_size=1, max_size=3),
    is_chunked=st.booleans(),
    step=st.integers(1, 90),
)
def test_requests_are_the_same_however_they_are_cut(bodies, is_chunked, step):
    def framed(body):
        if is_chunked:
            return head("/", CHUNKED) + (chunk(body) if body else b"") + chunk(b"")
        return head("/", f"Content-Length: {len(body)}") + body

    wire, read, request = b"".join(map(framed, bodies)), [], Request(SITE, {}, 0)
    for at in range(0, len(wire), step):
        data = wire[at : at + step]
        while data and (data := request.feed(data, 0)) is not None:
            read.append(request.environ["wsgi.input"].read())
            request = Request(SITE, {}, 0)
    assert read == bodies


def test_a_head_has_one_time_out_and_a_body_six():
    request = Request(SITE, {}, 0)
    start = head("/", "Content-Length: 100")
    request.feed(start[:-1], 19)
    assert request.deadline == 20
    deadlines = []
    for data, now in [(start[-1:], 19), (b"x", 30), (b"x", 130)]:
        request.feed(data, now)
        deadlines.append(request.deadline)
    assert deadlines == [39, 50, 139]


def test_an_upload_that_cannot_be_spooled_is_told_to_retry(monkeypatch, tmp_path):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path / "absent"))
    with pytest.raises(Refusal) as refused:
        Request(SITE, {}, 0).feed(head("/", "Content-Length: 99999") + b"x" * 70_000, 0)
    assert (refused.value.status, refused.value.code) == (503, "busy")
