"""Streams that take turns lose nothing, and hold nothing back."""

import gzip
import random
import socket
import ssl
import struct
import threading

import pytest

from bff.upstream import pace
from bff.upstream.http import CallError, HttpClient
from bff.upstream.pace import Pace
from tests.support.certificates import write_certificate
from tests.support.scripted import ScriptedServer, reply

HEAD = reply(200, b"", Content_Length=None, Transfer_Encoding="chunked")


def chunk(data):
    return b"%x\r\n%s\r\n" % (len(data), data)


class Crowded:
    """Every read has to wait for its turn, which comes once `is_due` is set."""

    def __init__(self):
        self.turns = 0
        self.seconds = 0.1  # more, for what was written to arrive
        self.is_due = threading.Event()

    def seconds_to_wait(self, now):
        self.turns += 1
        assert self.is_due.wait(30)
        return self.seconds


@pytest.fixture
def crowded(monkeypatch):
    monkeypatch.setattr(pace, "PACE", Crowded())
    return pace.PACE


@pytest.fixture(params=["http", "https"])
def api(request, tmp_path, monkeypatch):
    tls = None
    if request.param == "https":
        certificate, key = write_certificate(tmp_path)
        tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        tls.load_cert_chain(certificate, key)
        monkeypatch.setenv("REQUESTS_CA_BUNDLE", str(certificate))
    with ScriptedServer(tls=tls) as server:
        server.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        yield server


def stream_of(api, rest, *, then=lambda: None):
    """A stream past its first piece. The API writes `rest` only after that was read."""
    has_begun = threading.Event()

    def answer(request):
        yield HEAD + chunk(b"first")
        has_begun.wait(30)
        yield from rest
        then()

    api.answer = answer
    response = HttpClient().open("GET", api.url, timeout=30)
    chunks = response.chunks()
    assert next(chunks) == b"first"
    has_begun.set()
    return response, chunks


def test_only_streams_past_the_pace_wait():
    calm, busy = Pace(), Pace()
    calm.set_busy(True)
    busy.set_busy(True)
    assert {calm.seconds_to_wait(5 + step / 450) for step in range(1000)} == {0}
    waits = [busy.seconds_to_wait(5) for _ in range(551)]
    assert waits[:50] == [0] * 50
    assert waits[-1] == pytest.approx(1)
    assert busy.seconds_to_wait(7) == 0


def test_streams_wait_long_only_while_other_requests_do():
    schedule = Pace()
    assert {schedule.seconds_to_wait(5 + step / 2000) for step in range(4000)} == {0}
    assert max(schedule.seconds_to_wait(8) for _ in range(4000)) < 0.1
    schedule.set_busy(True)
    assert max(schedule.seconds_to_wait(8) for _ in range(200)) > 0.4
    schedule.set_busy(False)
    assert schedule.seconds_to_wait(8) < 0.1


def test_one_turn_relays_all_that_came_meanwhile(api, crowded):
    words = [b"word %d " % number for number in range(6)]
    response, chunks = stream_of(api, map(chunk, words), then=crowded.is_due.set)
    assert (next(chunks), crowded.turns) == (b"".join(words), 1)
    response.close()


def test_a_backlog_waits_for_no_more_turns(api, crowded):
    response, chunks = stream_of(api, [chunk(b"x" * 30_000), chunk(b"")], then=crowded.is_due.set)
    assert (b"".join(chunks), crowded.turns) == (b"x" * 30_000, 1)
    response.close()


@pytest.mark.parametrize("unfinished", [b"", b"\r", b"\r\n", b"\r\n5", b"\r\n5\r\n", b"\r\n0\r\n"])
def test_a_piece_does_not_wait_for_the_next(api, crowded, unfinished):
    response, chunks = stream_of(api, [b"4\r\nword" + unfinished], then=crowded.is_due.set)
    assert next(chunks) == b"word"
    response.close()


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("encoding", ["identity", "gzip"])
def test_a_stream_is_whole_however_it_is_cut(api, crowded, seed, encoding):
    def cut(data):
        ends = sorted(dice.sample(range(1, len(data)), 150))
        return [data[start:end] for start, end in zip([0, *ends], [*ends, None], strict=True)]

    dice = random.Random(seed)
    text = dice.randbytes(dice.choice([500, 200_000]))
    framed = b"".join(map(chunk, [*cut(gzip.compress(text) if encoding == "gzip" else text), b""]))
    api.answer = [HEAD[:-2] + f"Content-Encoding: {encoding}\r\n\r\n".encode(), *cut(framed)]
    crowded.seconds = 0.001
    crowded.is_due.set()
    http = HttpClient()
    for _ in range(2):
        response = http.open("GET", api.url, timeout=30)
        assert b"".join(response.chunks()) == text
        response.close()
    assert api.received[0].connection == api.received[1].connection


def test_a_stream_can_be_abandoned_between_turns(api, crowded):
    response, chunks = stream_of(api, [])
    threading.Timer(0.05, lambda: (response.attempt.abandon(), crowded.is_due.set())).start()
    with pytest.raises(CallError):
        next(chunks)
    response.close()


def test_a_reset_between_turns_is_not_taken_for_the_end(crowded):
    def answer():
        connection, _ = listener.accept()
        with connection:
            connection.recv(65536)
            connection.sendall(b"HTTP/1.1 200 OK\r\n\r\nfirst")
            has_begun.wait(30)
            connection.sendall(b"last")
            connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        crowded.is_due.set()

    has_begun = threading.Event()
    with socket.create_server(("127.0.0.1", 0)) as listener:
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        threading.Thread(target=answer, daemon=True).start()
        url = f"http://127.0.0.1:{listener.getsockname()[1]}"
        chunks = HttpClient().open("GET", url, timeout=30).chunks()
        assert next(chunks) == b"first"
        has_begun.set()
        assert next(chunks) == b"last"
        with pytest.raises(CallError, match="ConnectionResetError"):
            next(chunks)
