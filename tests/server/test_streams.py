"""Replies that take a while, and visitors who leave or stop reading."""

import http.client
import socket
import struct
from contextlib import ExitStack, suppress

import pytest

from tests.server.wire import MIB, connect, head, reply_on


def test_a_stream_goes_out_piece_by_piece_and_keeps_its_connection(toy, key):
    with connect(toy, head(f"/stream?{key}")) as connection:
        response = reply_on(connection)
        assert response.read(5) == b"first"
        toy.get(f"/release?{key}")
        assert response.read() == b"second"
        assert toy.notes(key) == ["closed"]
        connection.sendall(head("/"))
        assert reply_on(connection).status == 200
    assert toy.notes(key) == ["closed"]


@pytest.mark.parametrize("is_reset", [False, True])
def test_a_silent_stream_learns_that_its_visitor_has_gone(toy, key, is_reset):
    with connect(toy, head(f"/stream?{key}")) as connection, reply_on(connection) as response:
        assert response.read(5) == b"first"
        if is_reset:
            connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
    toy.await_note(key, "closed")
    assert toy.notes(key) == ["gone", "closed"]


def test_a_call_runs_to_its_end_without_its_visitor(toy, key):
    with connect(toy, head(f"/slow?{key}")):
        toy.await_note(key, "begun")
    toy.await_note(key, "gone")
    toy.get(f"/release?{key}")
    toy.await_note(key, "ended")
    assert toy.notes(key) == ["begun", "gone", "already gone", "ended"]


@pytest.mark.parametrize(("path", "faults"), [("/stream/broken", 1), ("/stream/cut", 0)])
def test_a_stream_that_breaks_cannot_pass_for_whole(toy, key, path, faults):
    before = len(toy.events("fault"))
    with connect(toy, head(f"{path}?{key}")) as connection:
        with pytest.raises(http.client.IncompleteRead) as cut:
            reply_on(connection).read()
        assert cut.value.partial == b"first"
    assert "closed" in toy.notes(key)
    assert len(toy.events("fault")) == before + faults


def test_a_stream_goes_on_when_its_reader_does(toy, key):
    with connect(toy, head(f"/stream/endless?{key}")) as connection:
        toy.await_note(key, "piece")
        with reply_on(connection) as response:
            assert len(response.read(32 * MIB)) == 32 * MIB
    toy.await_note(key, "closed")


def test_a_stream_waits_for_a_stalled_reader_and_then_drops_it(toy_for, key):
    toy = toy_for(TIMEOUT=0.5)
    with connect(toy, head(f"/stream/endless?{key}")):
        toy.await_note(key, "closed")
        toy.await_note(key, "gone")
    assert toy.notes(key).count("piece") * 65536 < 16 * MIB  # what the kernel buffers


def test_unread_replies_are_bounded(toy):
    with ExitStack() as stack:
        readers = [stack.enter_context(connect(toy, head("/large"))) for _ in range(6)]
        toy.wait_until(lambda: toy.events("server_full"), "the pool to fill")
        whole = 0
        for reader in readers:
            with suppress(http.client.IncompleteRead, ConnectionError):
                whole += len(reply_on(reader).read()) > 24 * MIB
    assert 0 < whole < 6
