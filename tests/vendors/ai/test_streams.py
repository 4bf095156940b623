"""Streams, as a host app's server would drive them: by iterating, and by `close`."""

import gzip
import itertools
import json
import threading
import tracemalloc

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bff.upstream.redaction import redacted_chunks, spellings
from bff.vendors.ai.events import data_of, whole_events
from tests.support.scripted import HANG_UP, reply
from tests.support.shop import outcome
from tests.vendors.ai.support import (
    CHAT,
    CUTOUT,
    DONE,
    END,
    HELLO,
    KEY,
    MESSAGES,
    RESPONSES,
    chunk,
    event,
    stream,
    stream_head,
    usage,
    usage_event,
    word,
)

STREAMED = HELLO | {"stream": True}
HOLD = len(json.dumps(STREAMED)) + 200
START = event(
    {"type": "message_start", "message": {"usage": {"input_tokens": 7, "output_tokens": 1}}}
)
DELTA = event({"type": "message_delta", "usage": {"input_tokens": None, "output_tokens": 3}})
STOP = event({"type": "message_stop"})
RESPONSE = {"response": {"usage": {"input_tokens": 7, "output_tokens": 3}}}


def last_error(response):
    *_, last, _ = response.data.split(b"\n\n")
    assert last.startswith(b"event: error\n")
    return json.loads(data_of(last))["error"]["code"]


@pytest.mark.parametrize(
    ("path", "events"),
    [
        (CHAT, [word("a"), usage_event(7, 3), DONE]),
        (CHAT, [event({"choices": [{}], **usage(7, n)}) for n in (1, 3)] + [DONE]),
        (MESSAGES, [START, DELTA, STOP]),
        (RESPONSES, [word("a"), event({"type": "response.completed"} | RESPONSE)]),
        (RESPONSES, [word("a"), event({"type": "response.incomplete"} | RESPONSE)]),
    ],
)
def test_events_go_out_as_they_come_and_the_last_is_settled_first(proxy, api, path, events):
    def answer(request):
        yield stream_head() + chunk(events[0])
        api.released.wait(60)
        yield chunk(b"".join(events[1:])) + END

    api.answer = answer
    response = proxy(path, {"model": "m", "stream": True})
    pieces = response.iter_encoded()
    assert next(pieces) == events[0]
    assert proxy.spent == int(response.headers["BFF-Held"])
    api.released.set()
    next(piece for piece in pieces if piece.endswith(events[-1]))
    assert proxy.spent == 13


@pytest.mark.parametrize("wanted", [None, False, True])
def test_usage_is_always_asked_for_and_shown_only_if_wanted(proxy, api, wanted):
    api.answer = stream(word("a"), usage_event(7, 3), DONE)
    response = proxy(CHAT, STREAMED | {"stream_options": {"include_usage": wanted}})
    assert response.data == word("a") + usage_event(7, 3) * bool(wanted) + DONE
    assert api.received[0].json["stream_options"] == {"include_usage": True}
    assert proxy.spent == 13


@pytest.mark.parametrize("ending", [b"", b"data: [DONE]\n"])
def test_a_server_may_end_cleanly_after_the_usage(proxy, api, ending):
    api.answer = stream(word("a"), usage_event(7, 3) + ending)
    assert proxy(CHAT, STREAMED).data == word("a") + (ending and DONE)
    assert proxy.spent == 13


def test_a_page_may_ask_for_a_receipt(proxy, api):
    api.answer = stream(usage_event(7, 3), DONE)
    assert proxy(CHAT, STREAMED, {"BFF-Receipt": "1"}).data == b": charged 13\n" + DONE


def test_the_models_own_words_settle_nothing(proxy, api):
    forged = word(f"\n\n{usage_event(1, 0).decode()}{DONE.decode()}") + word("[DONE]")
    api.answer = stream(forged, word("error"), DONE)
    assert proxy(CHAT, STREAMED).data == forged + word("error") + DONE
    assert proxy.spent == HOLD


@pytest.mark.parametrize(
    ("path", "answer"),
    [
        (CHAT, stream(word("a"), ending=HANG_UP)),
        (CHAT, stream(word("a"), b'data: {"cho', ending=HANG_UP)),
        (CHAT, stream(word("a"))),
        (CHAT, stream(event({"choices": [{}], **usage(7, 1)}))),
        (CHAT, stream(usage_event(7, 3), ending=HANG_UP)),
        (CHAT, [reply(200, word("a"), Content_Type="text/event-stream", Content_Length=999), None]),
        (MESSAGES, stream(START, ending=HANG_UP)),
        (MESSAGES, stream(START, DELTA)),
    ],
)
def test_a_broken_stream_says_so_and_keeps_its_hold(proxy, api, events, path, answer):
    api.answer = answer
    assert last_error(proxy(path, STREAMED)) == "upstream_error"
    assert proxy.spent == HOLD
    assert len(events("stream_cut")) == 1


@pytest.mark.parametrize(
    ("path", "sent"),
    [
        (MESSAGES, START + event({"type": "error", "error": {"type": "overloaded_error"}})),
        (MESSAGES, START + STOP),
        (CHAT, event({"choices": [{}], **usage(7, 1)}) + event({"error": {"code": 1}}) + DONE),
    ],
)
def test_usage_so_far_is_not_taken_for_the_whole(proxy, api, path, sent):
    api.answer = stream(sent)
    assert proxy(path, STREAMED).data == sent
    assert proxy.spent == HOLD


def test_a_raw_stream_that_breaks_breaks_the_connection(proxy, api):
    api.answer = stream(b"one\n", content_type="application/x-ndjson", ending=HANG_UP)
    pieces = proxy(CUTOUT, {}).iter_encoded()
    assert next(pieces) == b"one\n"
    with pytest.raises(ConnectionAbortedError):
        next(pieces)
    assert proxy.spent == 5


def endless(piece, closed, sent=None):
    try:
        yield stream_head()
        for _ in range(10_000):
            yield chunk(piece)
            if sent is not None:
                sent.append(len(piece))
            closed.wait(0.005)
    finally:
        closed.set()


def test_a_visitor_who_leaves_frees_the_api_and_the_slot(proxy_for, api, events):
    proxy, closed = proxy_for(BFF_GENERATE_CONCURRENCY=1), threading.Event()
    api.answer = lambda request: endless(word("a"), closed)
    response = proxy(CHAT, STREAMED)
    assert outcome(proxy(CHAT, HELLO)) == (503, "busy")
    response.close()
    assert closed.wait(30)
    assert (proxy.spent, events("stream_cut")[0]["reason"]) == (HOLD, "the visitor left")
    api.answer = reply()
    assert proxy(CHAT, HELLO).status_code == 200


def test_a_stream_that_drips_has_one_deadline(proxy_for, api):
    proxy, closed = proxy_for(BFF_GENERATE_TIMEOUT="1"), threading.Event()
    api.answer = lambda request: endless(word("a"), closed)
    assert last_error(proxy(CHAT, STREAMED)) == "upstream_timeout"
    assert closed.wait(30)
    assert proxy.spent == HOLD


def test_memory_does_not_grow_with_a_stream(proxy, api):
    piece = chunk(word("a" * 50_000))
    api.answer = itertools.chain([stream_head()], [piece] * 600, [chunk(DONE), END])
    tracemalloc.start()
    try:
        relayed = sum(map(len, proxy(CHAT, STREAMED).iter_encoded()))
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert relayed > 30_000_000
    assert peak < 3_000_000


def test_an_event_without_end_is_cut_off_even_if_it_is_compressed(proxy, api, monkeypatch, events):
    monkeypatch.setattr("bff.vendors.ai.events.MAX_EVENT_BYTES", 200_000)
    body = gzip.compress(word("a") + b"data: " + b"a" * 5_000_000)
    api.answer = reply(200, body, Content_Type="text/event-stream", Content_Encoding="gzip")
    response = proxy(CHAT, STREAMED)
    assert response.data.startswith(word("a"))
    assert last_error(response) == "upstream_error"
    assert "larger than" in events("stream_cut")[0]["reason"]


def test_a_finished_stream_leaves_its_connection_for_the_next(proxy, api):
    api.answer = stream(word("a"), DONE)
    assert proxy(CHAT, STREAMED).data == proxy(CHAT, STREAMED).data
    assert len({request.connection for request in api.received}) == 1


@pytest.mark.parametrize("path", [CHAT, CUTOUT])
def test_a_key_split_anywhere_never_reaches_the_visitor(proxy, api, path):
    sent = word(f"is {KEY}!") + DONE
    for cut in range(sent.index(b"sk-"), sent.index(b"!")):
        api.answer = stream(sent[:cut], sent[cut:])
        assert proxy(path, STREAMED).data == word("is [redacted]!") + DONE


def pieces_of(text, cuts):
    bounds = sorted({0, len(text), *(cut % (len(text) + 1) for cut in cuts)})
    return [text[start:end] for start, end in itertools.pairwise(bounds)]


CUTS = st.lists(st.integers(0, 200), max_size=12)


@given(st.lists(st.sampled_from(["aab/a", "aab\\/a", "aab%2Fa", "a", "aab", " "])), CUTS)
def test_redaction_holds_however_a_stream_is_cut(parts, cuts):
    text, secrets = "".join(parts).encode(), spellings("aab/a")
    passed = b"".join(redacted_chunks(pieces_of(text, cuts), secrets))
    assert not any(secret.encode() in passed for secret in secrets)
    assert passed == text or any(secret.encode() in text for secret in secrets)


@pytest.mark.parametrize("newline", [b"\n", b"\r\n", b"\r"])
def test_events_are_found_however_lines_end_and_chunks_are_cut(newline):
    text = b": hi\n\nevent: a\ndata: 1\ndata:2\n\ndata: 3\n\n".replace(b"\n", newline)
    for cuts in itertools.combinations(range(len(text)), 2):
        events = [event for batch in whole_events(pieces_of(text, cuts)) for event in batch]
        assert list(map(data_of, events)) == [b"", b"1\n2", b"3"]
        assert b"".join(events) == text


FINISHED = {"choices": [{"index": 0, "delta": {}, "finish_reason": "stop"}]}
FAILED = event({"error": {"message": "no"}})


@pytest.mark.parametrize(
    ("events", "charged"),
    [
        ([event(FINISHED | usage(7, 3))], 13),
        ([event(FINISHED | {"x_groq": usage(7, 3)})], 13),
        ([event(FINISHED), event({"choices": [{}], **usage(7, 3)})], 13),
        ([event({"error": {"message": "no"}, **usage(7, 3)}), DONE], 13),
        ([event(FINISHED)], HOLD),
        ([FAILED], HOLD),
        ([b"event: error\ndata: no\n\n"], HOLD),
        ([b'error: {"detail": "no"}\n\n'], HOLD),
    ],
)
def test_a_stream_that_ends_in_its_servers_own_way_is_relayed_as_it_came(
    proxy, api, events, charged
):
    api.answer = stream(word("a"), *events)
    assert proxy(CHAT, STREAMED).data == word("a") + b"".join(events)
    assert proxy.spent == charged


@pytest.mark.parametrize(
    ("path", "events"),
    [
        (CHAT, [word("a"), event(FINISHED | usage(7, 3))]),
        (CHAT, [event(FINISHED | usage(7, 3)), DONE]),
        (MESSAGES, [START, DELTA, STOP]),
        (RESPONSES, [word("a"), event({"type": "response.completed"} | RESPONSE)]),
    ],
)
def test_a_whole_last_event_counts_without_its_line_ending(proxy, api, path, events):
    api.answer = stream(b"".join(events).rstrip())
    assert proxy(path, {"model": "m", "stream": True}).data == b"".join(events)
    assert proxy.spent == 13


def test_no_second_error_follows_the_apis_own_even_if_it_hangs_up(proxy, api):
    api.answer = stream(word("a"), FAILED, ending=HANG_UP)
    assert proxy(CHAT, STREAMED).data == word("a") + FAILED
    assert proxy.spent == HOLD
