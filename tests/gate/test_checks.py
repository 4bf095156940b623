"""The order of the gate, and users' own checks."""

import pytest
from flask import Response, abort

from bff import Caller, standard_checks
from tests.support.shop import as_user, batch, outcome

GATED = [
    ("POST", "/api/sign"),
    ("POST", "/api/realtime-grant"),
    ("POST", "/api/realtime/grant"),
    ("POST", "/api/generate"),
    ("GET", "/api/usage"),
]


@pytest.fixture
def ask(host_for):
    def ask(*gate, headers=None):
        return host_for(gate=gate)[0].test_client().get("/api/usage", headers=headers)

    return ask


@pytest.mark.parametrize(("method", "path"), GATED)
def test_no_route_works_without_the_gate(client_for, api, method, path):
    reply = client_for(SNOWCONE_API_BASE=api.url).open(path, method=method, json=batch())
    assert outcome(reply) == (401, "login_required")
    assert not api.received


def test_the_first_check_that_answers_wins(ask):
    def partner(request):
        return Caller("partner:7", "pro") if "X-Partner" in request.headers else None

    both = as_user() | {"X-Partner": "1"}
    assert ask(partner, *standard_checks, headers=both).json["tier"] == "pro"
    assert ask(*standard_checks, partner, headers=both).json["caller"] == "user:1"
    assert ask(partner, *standard_checks, headers=as_user()).json["caller"] == "user:1"
    assert outcome(ask(partner, headers=as_user())) == (401, "login_required")
    assert outcome(ask()) == (401, "login_required")


def test_a_check_can_refuse(ask):
    assert outcome(ask(lambda request: False, *standard_checks, headers=as_user())) == (
        403,
        "forbidden",
    )
    assert outcome(ask(lambda request: abort(401))) == (401, "login_required")


@pytest.mark.parametrize("response", [Response("pay up", 402), ("pay up", 402)])
def test_a_checks_response_is_sent_as_it_is(ask, response):
    reply = ask(lambda request: response, *standard_checks, headers=as_user())
    assert (reply.status_code, reply.text) == (402, "pay up")


@pytest.mark.parametrize("answer", [True, "user:1", 1, 0, {}])
def test_any_other_answer_admits_no_one(ask, events, answer):
    reply = ask(lambda request: answer, *standard_checks, headers=as_user())
    assert outcome(reply) == (503, "gate_unavailable")
    assert "must return a Caller" in events("refusal")[0]["reason"]


def test_a_check_that_raises_admits_no_one_and_leaks_nothing(ask, events, caplog):
    def broken(request):
        raise KeyError(request.headers["Authorization"])

    reply = ask(broken, *standard_checks, headers=as_user())
    assert outcome(reply) == (503, "gate_unavailable")
    [fault] = events("fault")
    assert fault["reason"] == "KeyError"
    assert fault["stack"][-1].endswith("in broken")
    assert "Bearer" not in caplog.text + reply.text


@pytest.mark.parametrize("caller_id", ["", None, 7, "x" * 513, "\ud800"])
def test_a_caller_needs_an_id_that_can_be_counted(caller_id):
    with pytest.raises(ValueError, match=r"id must be text|surrogate"):
        Caller(caller_id)


def test_open_guests_sign_and_get_grants_but_never_spend(client_for, api):
    client = client_for(BFF_GUESTS="open", SNOWCONE_API_BASE=api.url)
    assert client.post("/api/sign", json=batch()).status_code == 200
    assert outcome(client.post("/api/generate", json={})) == (401, "login_required")
    assert not api.received
    usage = client.get("/api/usage").json
    assert (usage["caller"], usage["tier"], usage["creditsLeft"]) == ("guest:127.0.0.1", "guest", 0)
    client.post("/api/realtime-grant")
    assert len(api.received) == 1
