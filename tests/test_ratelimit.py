import pytest

from tests.support.shop import U, as_user, batch, outcome

LIMITED = (429, "rate_limited")


@pytest.fixture
def client_with(client_for, store_url):
    return lambda **changes: client_for(BFF_STORE=store_url, **changes)


def sign(client, count, headers=None):
    return client.post("/api/sign", json=batch(count), headers=headers or as_user())


def test_a_batch_is_admitted_whole_or_refused_at_no_cost(client_with):
    client = client_with(BFF_LIMIT_SIGN_USER="10/hour")
    assert [sign(client, count).status_code for count in (6, 5, 11, 4, 1)] == [
        200,
        429,
        429,
        200,
        429,
    ]
    assert sign(client, 10, as_user("2")).status_code == 200


def test_a_batch_costs_its_distinct_signed_urls_and_at_least_one(client_with):
    client = client_with(BFF_LIMIT_SIGN_USER="2/hour")
    spellings = [f"{U}?a=b c&shop=ID", f"{U}?a=b%20c&shop=ID&signature=old", "junk"] * 20
    replies = [
        client.post("/api/sign", json={"urls": urls}, headers=as_user())
        for urls in (spellings, ["junk"], [])
    ]
    assert [reply.status_code for reply in replies] == [200, 200, 429]


def test_retry_after_allows_for_the_cost(client_with):
    client = client_with(BFF_LIMIT_SIGN_USER="10/hour")
    assert "Retry-After" not in sign(client, 10).headers
    small, large = (int(sign(client, count).headers["Retry-After"]) for count in (1, 10))
    assert 3540 < small <= 3601
    assert 6780 < large <= 6841
    assert sign(client, 11).json["maxCost"] == 10


def test_waiting_out_retry_after_is_enough_under_stacked_limits(client_for, clock):
    client = client_for(BFF_LIMIT_SIGN_USER="12/hour; 10/minute")
    headers = as_user(exp=2**40)
    assert sign(client, 10, headers).status_code == 200
    clock.advance(int(sign(client, 5, headers).headers["Retry-After"]))
    assert sign(client, 5, headers).status_code == 200


@pytest.mark.parametrize(("amount", "pause"), [(1, 61), (3, 21), (10, 6.3)])
def test_a_steady_pace_under_the_limit_is_never_refused(client_for, clock, amount, pause):
    client, headers = client_for(BFF_LIMIT_SIGN_USER=f"{amount}/minute"), as_user(exp=2**40)
    for _ in range(60):
        assert sign(client, 1, headers).status_code == 200
        clock.advance(pause)


def test_a_guests_retry_after_allows_for_its_addresss_limit_too(client_for, verifier, clock):
    client = client_for(
        BFF_LIMIT_SIGN_GUEST="2/minute", BFF_LIMIT_SIGN_ADDRESS="2/10 minutes", **verifier.settings
    )
    assert sign(client, 2, {"X-Turnstile-Token": "good"}).status_code == 200
    clock.advance(int(client.post("/api/sign", json=batch(2)).headers["Retry-After"]))
    assert client.post("/api/sign", json=batch(2)).status_code == 200


@pytest.mark.parametrize(
    ("tier", "allowed"), [("pro", 5), ("Pro-Plus", 6), ("other", 2), ("address", 2)]
)
def test_tiers(client_with, tier, allowed):
    client = client_with(
        BFF_LIMIT_SIGN_USER="2/hour",
        BFF_LIMIT_SIGN_PRO="5/hour",
        BFF_LIMIT_SIGN_PRO_PLUS="6/hour",
        BFF_LIMIT_SIGN_ADDRESS="1/hour",
    )
    assert sign(client, allowed, as_user(tier=tier)).status_code == 200
    assert outcome(sign(client, 1, as_user(tier=tier))) == LIMITED


def test_guests_share_their_addresss_limit(client_with, verifier):
    client = client_with(
        BFF_LIMIT_SIGN_GUEST="3/hour",
        BFF_LIMIT_SIGN_ADDRESS="5/hour",
        BFF_TRUSTED_PROXIES=1,
        **verifier.settings,
    )

    def as_new_guest(forwarded_for, count):
        client.delete_cookie("render_session")
        token = f"good{len(verifier.received)}"
        return sign(client, count, {"X-Turnstile-Token": token, "X-Forwarded-For": forwarded_for})

    assert as_new_guest("2001:db8::1", 3).status_code == 200
    for _ in range(5):  # refused by its own limit, so its neighbours lose nothing
        assert outcome(sign(client, 1, {"X-Forwarded-For": "2001:db8::1"})) == LIMITED
    assert as_new_guest("2001:db8::2", 2).status_code == 200
    assert outcome(as_new_guest("192.0.2.1, 2001:db8::3", 1)) == LIMITED
    assert as_new_guest("192.0.2.1", 3).status_code == 200
