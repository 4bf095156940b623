"""Earlier answers that a request to `responses` names by id, as the AI SDK does."""

import json

import pytest

from tests.support.scripted import HANG_UP, reply
from tests.support.shop import as_user, outcome
from tests.vendors.ai.support import RESPONSES, event, held, stream

ASK = {"model": "m", "input": "Hello"}
ITEM = {"type": "message", "id": "msg_1", "content": [{"type": "output_text", "text": "a" * 500}]}
WHOLE = {
    "output": [{"type": "reasoning", "id": "rs_1"}, ITEM],
    "usage": {"input_tokens": 5, "output_tokens": 60},
}
NOT_ALLOWED = (400, "field_not_allowed")


def naming(*ids):
    return ASK | {"input": [{"type": "item_reference", "id": id} for id in ids]}


def held_for(proxy, *ids):
    return held(proxy(RESPONSES, naming(*ids))) - len(json.dumps(naming(*ids))) - 200


@pytest.mark.parametrize(
    "answer", [reply(200, WHOLE), stream(event({"type": "response.completed", "response": WHOLE}))]
)
def test_an_item_is_admitted_from_its_own_caller_on_any_worker(proxy_for, api, store_url, answer):
    first, second = proxy_for(BFF_STORE=store_url), proxy_for(BFF_STORE=store_url)
    api.answer = answer
    first(RESPONSES, ASK).get_data()
    api.answer = reply()
    assert held_for(second, "rs_1") == 60
    assert 500 < held_for(second, "msg_1") == held_for(second, "msg_1", "msg_1") / 2 < 600
    assert second(RESPONSES, ASK | {"input": [{"id": "msg_1"}]}).status_code == 200
    assert outcome(second(RESPONSES, naming("msg_1"), as_user("2"))) == NOT_ALLOWED
    assert outcome(second(RESPONSES, naming("msg_1", "msg_2"))) == NOT_ALLOWED
    assert outcome(second(RESPONSES, naming(5))) == (400, "invalid_request")


def test_an_item_of_a_cut_stream_is_held_at_the_output_limit(proxy, api):
    added = {"type": "response.output_item.added", "item": {"id": "msg_1"}, "sequence_number": 4}
    api.answer = stream(event(added), ending=HANG_UP)
    *_, error = proxy(RESPONSES, ASK).text.strip().split("data: ")
    assert json.loads(error)["sequence_number"] == 5
    api.answer = reply()
    assert held_for(proxy, "msg_1") == 100


def test_nothing_is_noted_of_a_response_that_is_not_stored(proxy, api):
    api.answer = reply(200, WHOLE)
    proxy(RESPONSES, ASK | {"store": False})
    assert outcome(proxy(RESPONSES, naming("msg_1"))) == NOT_ALLOWED


def test_an_item_is_forgotten_after_a_week(proxy, api, clock):
    api.answer = reply(200, WHOLE)
    proxy(RESPONSES, ASK)
    clock.advance(7 * 86400 + 1)
    assert "Start a new chat" in proxy(RESPONSES, naming("msg_1")).json["message"]


def test_a_listed_reference_to_any_item_is_held_for(proxy_for):
    assert held_for(proxy_for(chat='fields = ["item_reference"]'), "a", "b") == 200
