"""What the client puts on the wire, and how it reads unusual replies."""

import gzip
import socket
import ssl
import threading
from contextlib import suppress

import pytest
import requests

from bff.upstream.http import CallError, HttpClient
from tests.support.certificates import write_certificate
from tests.support.scripted import HANG_UP, ScriptedServer, reply

OK = b"HTTP/1.1 200 OK\r\n"


@pytest.mark.parametrize(
    ("answer", "body", "is_kept"),
    [
        (OK + b"content-length:2\r\n\r\n{}", b"{}", True),
        (b"HTTP/1.1 200\nContent-Length: 2\n\n{}", b"{}", True),
        (OK + b"X: a\r\n folded\r\n Content-Length: 9\r\nContent-Length: 2\r\n\r\n{}", b"{}", True),
        (OK + b"Content-Length: 2\r\nContent-Length: 2\r\n\r\n{}", b"{}", True),
        (OK + b"Transfer-Encoding: Chunked\r\n\r\n2\r\n{}\r\n0\r\nX: y\r\n\r\n", b"{}", True),
        (b"HTTP/1.1 204 No Content\r\n\r\n", b"", True),
        (OK + b"Connection: Close\r\nContent-Length: 2\r\n\r\n{}", b"{}", False),
        (b"HTTP/1.0 200 OK\r\nContent-Length: 2\r\n\r\n{}", b"{}", False),
    ],
)
def test_each_way_to_write_a_head_is_read(api, answer, body, is_kept):
    http, api.answer = HttpClient(), answer
    assert [http.send("GET", api.url, timeout=30).body for _ in range(2)] == [body] * 2
    assert (api.received[0].connection == api.received[1].connection) == is_kept


@pytest.mark.parametrize(
    "answer",
    [
        b"SSH-2.0\r\n\r\n",
        b"HTTP/1.1 2000 OK\r\n\r\n",
        OK + b"Content-Length: 0\r\n",
        OK + b"X: y\r\n" * 50_000 + b"Content-Length: 0\r\n\r\n",
        OK + b"Content-Length: 2\r\nContent-Length: 3\r\n\r\n{} ",
    ],
    ids=["not HTTP", "no status", "cut short", "too long", "two lengths"],
)
def test_a_broken_head_is_an_error(api, answer):
    api.answer = [answer, HANG_UP]
    with pytest.raises(CallError) as caught:
        HttpClient().send("GET", api.url, timeout=30)
    assert (caught.value.was_sent, caught.value.timed_out) == (True, False)


ZIPPED = gzip.compress(b"{}")


@pytest.mark.parametrize(
    "answer",
    [
        OK + b"Content-Length:\r\n 2\r\n\r\n{}",
        OK + b"Content-Type: application/json;\r\n\tcharset=utf-8\r\nContent-Length: 2\r\n\r\n{}",
        OK + b"Content-Length: +2\r\n\r\n{}",
        *(reply(200, b"{}", Content_Encoding=name) for name in ("", " ", "none", "UTF-8")),
        reply(200, b"{}", Content_Encoding="identity, identity"),
        reply(200, ZIPPED, Content_Encoding="GZip"),
        reply(200, gzip.compress(ZIPPED), Content_Encoding="gzip, gzip"),
    ],
)
def test_an_unusual_reply_is_read_as_requests_reads_it(api, answer):
    api.answer = answer
    with requests.Session() as session:
        session.trust_env = False
        theirs = session.get(api.url, timeout=30)
    ours = HttpClient().send("GET", api.url, timeout=30)
    assert ours.body == theirs.content == b"{}"
    assert dict(ours.headers) == dict(theirs.headers)


@pytest.mark.parametrize("secret_path", [False, True])
@pytest.mark.parametrize(
    ("target", "sent"),
    [
        ("", "/"),
        ("?a=1", "/?a=1"),
        ("/a/b%2F?c=%2F&d=e+f,g:h#i", "/a/b%2F?c=%2F&d=e+f,g:h"),
        ("/a b?c= HTTP/1.1\x00é", "/a%20b?c=%20HTTP/1.1%00%C3%A9"),
    ],
)
def test_the_whole_target_is_sent_and_the_body_is_untouched(api, target, sent, secret_path):
    http, body = HttpClient(), b"GET / HTTP/1.1\r\n" * 10_000
    headers = {"content-type": "multipart/form-data; boundary=x", "X-Note": "a HTTP/1.1"}
    for _ in range(2):
        http.send(
            "POST",
            api.url + target,
            timeout=30,
            body=body,
            headers=headers,
            secret_path=secret_path,
        )
    assert [(request.target, request.body) for request in api.received] == [(sent, body)] * 2
    assert api.received[1].headers["content-type"] == headers["content-type"]
    assert api.received[1].headers["x-note"] == headers["X-Note"]


def test_a_redirects_body_is_bounded_like_any_other(api):
    api.answer = reply(302, b" " * 2000, Location="/other")
    with pytest.raises(CallError, match="larger than 1,000"):
        HttpClient().send("GET", api.url, timeout=30, max_bytes=1000)


def test_a_server_that_never_reads_the_body_meets_the_deadline():
    with socket.create_server(("127.0.0.1", 0)) as deaf, pytest.raises(CallError) as caught:
        HttpClient().send(
            "POST", f"http://127.0.0.1:{deaf.getsockname()[1]}", timeout=1, body=bytes(2**25)
        )
    assert (caught.value.was_sent, caught.value.timed_out) == (True, True)


def test_a_line_break_in_a_header_is_never_sent(api):
    with pytest.raises(CallError) as caught:
        HttpClient().send("GET", api.url, timeout=30, headers={"X": "a\r\nY: b"})
    assert (caught.value.was_sent, api.received) == (False, [])


def test_a_stream_through_a_proxys_tunnel_can_be_abandoned(tmp_path, monkeypatch):
    certificate, key = write_certificate(tmp_path)
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(certificate, key)

    def copy(source, target):
        with suppress(OSError):
            while data := source.recv(65536):
                target.sendall(data)

    def tunnel():
        near, _ = proxy.accept()
        with (
            near,
            near.makefile("rb") as asked,
            socket.create_connection(api.server_address) as far,
        ):
            tunnels.append(asked.readline().split()[:2])
            while asked.readline().strip():
                pass
            near.sendall(OK + b"\r\n")
            threading.Thread(target=copy, args=(far, near), daemon=True).start()
            copy(near, far)

    tunnels, unended = (
        [],
        reply(200, b"1\r\na\r\n", Content_Length=None, Transfer_Encoding="chunked"),
    )
    with ScriptedServer(unended, tls=tls) as api, socket.create_server(("127.0.0.1", 0)) as proxy:
        monkeypatch.setenv("REQUESTS_CA_BUNDLE", str(certificate))
        monkeypatch.setenv("https_proxy", f"http://127.0.0.1:{proxy.getsockname()[1]}")
        for name in ("no_proxy", "NO_PROXY"):
            monkeypatch.delenv(name, raising=False)
        threading.Thread(target=tunnel, daemon=True).start()
        response = HttpClient().open("GET", f"{api.url}/a?b=%2F", timeout=3600)
        chunks = response.chunks()
        assert next(chunks) == b"a"
        threading.Timer(0.05, response.attempt.abandon).start()
        with pytest.raises(CallError):
            next(chunks)
        response.close()
    host = api.url.removeprefix("https://")
    assert tunnels == [[b"CONNECT", host.encode()]]
    assert (api.received[0].target, api.received[0].headers["host"]) == ("/a?b=%2F", host)
