"""A batch causes no more work than its caller's rate limit allows."""

import pytest

from bff import UrlError
from bff.store.sqlite import SqliteStore
from tests.support.shop import as_user, outcome

LARGE = "x" * 8000


class Counting:
    origins = ("https://img.example",)

    def __init__(self):
        self.calls = 0

    def sign(self, url):
        self.calls += 1
        if "bad" in url.path:
            raise UrlError("path_not_allowed", "No.")
        return url.origin + url.path


@pytest.fixture
def scheme():
    return Counting()


@pytest.fixture
def post(host_for, scheme):
    app, _ = host_for(schemes=[scheme], BFF_LIMIT_SIGN_USER="10/hour")

    def post(paths, padding=""):
        scheme.calls = 0
        urls = [f"https://img.example/{path}?{padding}" for path in paths]
        return app.test_client().post("/api/sign", json={"urls": urls}, headers=as_user())

    return post


def test_a_repeated_url_is_read_once(post, scheme):
    reply = post(["a", "bad"] * 100).json
    assert reply["urls"] == ["https://img.example/a", None] * 100
    assert [error["index"] for error in reply["errors"]] == list(range(1, 200, 2))
    assert scheme.calls == 2


def test_a_caller_over_its_limit_is_refused_before_a_large_batch_is_read(post, scheme):
    assert post(range(10)).status_code == 200
    reply = post(["a"] * 200, LARGE)
    assert (outcome(reply), scheme.calls) == ((429, "rate_limited"), 0)
    assert 3500 < int(reply.headers["Retry-After"]) <= 3601


def test_once_refused_it_gets_no_work_from_a_small_batch_either(post, scheme):
    assert [post(range(10)).status_code for _ in range(3)] == [200, 429, 429]
    assert scheme.calls == 0


def test_signing_stops_at_the_limit_and_the_refused_batch_is_not_counted(post, scheme):
    assert post(range(7)).status_code == 200
    reply = post(range(200), LARGE)
    assert (reply.status_code, reply.json["maxCost"], scheme.calls) == (429, 10, 4)
    assert post([*range(3), *(f"bad{number}" for number in range(50))], LARGE).status_code == 200


def test_a_small_batch_needs_no_extra_read_from_the_store(post, monkeypatch):
    reads, window = [], SqliteStore.window
    monkeypatch.setattr(SqliteStore, "window", lambda *given: reads.append(1) or window(*given))
    assert (post(range(5)).status_code, len(reads)) == (200, 0)
    assert (post(range(5), LARGE).status_code, len(reads)) == (200, 1)
