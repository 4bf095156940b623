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
from rig.machine import wait_until
from tests.support.certificates import write_certificate
from tests.support.scripted import ScriptedServer, reply

HEAD = reply(200, b"", Content_Length=None, Transfer_Encoding="chunked")


def chunk(data):
    return b"%x\r\n%s\r\n" % (len(data), data)


class Crowded(Pace):
    """Every read has to wait for its turn, which comes once `is_due` is set."""

    def __init__(self):
        super().__init__()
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
    for now in (5 + step / 450 for step in range(1000)):
        calm.note_request(now - 1, now)
        assert calm.seconds_to_wait(now) == 0
    busy.note_request(4, 5)
    waits = [busy.seconds_to_wait(5) for _ in range(551)]
    assert waits[:50] == [0] * 50
    assert waits[-1] == pytest.approx(1)
    assert busy.seconds_to_wait(7) == 0


@pytest.mark.parametrize(
    ("requests_a_second", "waited", "is_slowed"),
    [(20, 0.002, False), (3000, 0.00002, False), (3000, 0.002, True), (5, 0.2, True)],
)
def test_streams_wait_long_only_while_other_requests_do(requests_a_second, waited, is_slowed):
    schedule = Pace()
    for now in (5 + step / requests_a_second for step in range(requests_a_second + 1)):
        schedule.note_request(now - waited, now)
    assert (max(schedule.seconds_to_wait(6) for _ in range(200)) > 0.15) == is_slowed
    assert max(schedule.seconds_to_wait(6.3) for _ in range(200)) < 0.15


def test_streams_take_their_turns_one_at_a_time_and_in_order():
    class Recorded(Pace):
        def seconds_to_wait(self, now):
            turns.append(threading.current_thread())
            assert may_go.wait(30)
            return 0

    schedule, turns, may_go = Recorded(), [], threading.Event()
    streams = [threading.Thread(target=schedule.wait_for_turn) for _ in range(5)]
    for count, stream in enumerate(streams, 1):
        stream.start()
        wait_until(lambda count=count: turns and len(schedule._queue) == count)
    assert turns == streams[:1]
    may_go.set()
    for stream in streams:
        stream.join()
    assert turns == streams
    assert not schedule.wait_for_turn()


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
