import pytest

from tests.support.scripted import reply
from tests.support.shop import as_user, batch, outcome

OK, OVER = (200, None), (429, "budget_exceeded")


@pytest.fixture
def client_with(client_for, store_url, api):
    unlimited = {
        f"BFF_LIMIT_GENERATE_{tier}": "1000/minute" for tier in ("USER", "GUEST", "ADDRESS")
    }
    base = unlimited | {"BFF_STORE": store_url, "SNOWCONE_API_BASE": api.url}
    return lambda **changes: client_for(**base | changes)


def user(subject="1", **claims):
    return as_user(subject, exp=2**40, **claims)


def generate(client, headers=None, **body):
    return client.post("/api/generate", json=body, headers=user() if headers is None else headers)


def usage_of(client, headers=None):
    return client.get("/api/usage", headers=user() if headers is None else headers).json


def test_usage_shows_a_callers_own_figures(client_with, api):
    client = client_with(BFF_GENERATE_PRICES="default=3", BFF_BUDGET_USER="50/day;20/month")
    api.answer = reply(200, {"token": "t", "expiresAt": 1})
    client.post("/api/sign", json=batch(7), headers=user())
    client.post("/api/realtime-grant", headers=user())
    for headers in (user(), user(), user("2")):
        generate(client, headers)
    assert usage_of(client) == {
        "caller": "user:1",
        "tier": "user",
        "today": {"sign": 7, "grant": 1, "generate": 2, "credits": 6},
        "creditsLeft": 14,
    }


def test_a_refusal_charges_nothing_anywhere(client_with, api):
    client = client_with(BFF_BUDGET_USER="2/day", BFF_BUDGET_PRO="9/day", BFF_SPEND_CAP="5/day")
    assert [outcome(generate(client)) for _ in range(6)] == [OK] * 2 + [OVER] * 4
    pro = user("2", tier="pro")
    assert [outcome(generate(client, pro)) for _ in range(5)] == [OK] * 3 + [OVER] * 2
    assert usage_of(client, pro)["creditsLeft"] == 6
    assert len(api.received) == 5


def test_guests_cannot_start_afresh(client_with, verifier, api):
    client = client_with(
        BFF_BUDGET_GUEST="2/day",
        BFF_BUDGET_ADDRESS="3/day",
        BFF_BUDGET_ALL_GUESTS="4/day",
        BFF_TRUSTED_PROXIES=1,
        **verifier.settings,
    )

    def calls_by_a_new_guest(address):
        client.delete_cookie("render_session")
        headers = {"X-Turnstile-Token": f"good{len(verifier.received)}", "X-Forwarded-For": address}
        return [outcome(generate(client, headers)) for _ in range(3)]

    assert calls_by_a_new_guest("192.0.2.1") == [OK, OK, OVER]
    assert calls_by_a_new_guest("192.0.2.1") == [OK, OVER, OVER]
    assert usage_of(client, {"X-Forwarded-For": "192.0.2.1"})["creditsLeft"] == 0
    assert calls_by_a_new_guest("192.0.2.2") == [OK, OVER, OVER]
    assert outcome(generate(client)) == OK


def test_midnight_and_month_end(client_with, clock):
    client = client_with(BFF_SPEND_CAP="2/day;3/month")
    clock.set("2096-02-28T23:59:50Z")
    assert [outcome(generate(client)) for _ in range(3)] == [OK, OK, OVER]
    assert generate(client).headers["Retry-After"] == "10"
    clock.advance(10)
    assert [outcome(generate(client)) for _ in range(2)] == [OK, OVER]
    assert generate(client).headers["Retry-After"] == "86400"  # a leap day
    clock.advance(86400)
    assert [outcome(generate(client)) for _ in range(3)] == [OK, OK, OVER]


def test_retry_after_is_the_latest_reset_that_stands_in_the_way(client_with, clock):
    client = client_with(BFF_BUDGET_USER="1/day", BFF_SPEND_CAP="1/month")
    clock.set("2096-12-30T00:00:00Z")
    generate(client)
    assert generate(client).headers["Retry-After"] == str(2 * 86400)


def test_a_refund_goes_to_the_period_that_was_charged(client_with, api, clock):
    client = client_with(BFF_SPEND_CAP="1/day;1/month")
    clock.set("2096-03-31T23:59:59Z")

    def refuse_after_midnight(request):
        clock.advance(2)
        api.answer = reply()
        assert outcome(generate(client.application.test_client())) == OK
        return reply(400)

    api.answer = refuse_after_midnight
    assert generate(client).status_code == 400
    assert outcome(generate(client)) == OVER
    clock.advance(-2)
    assert outcome(generate(client)) == OK


@pytest.mark.parametrize(("price", "spent"), [(1, [8, 10]), (3, [9, 9])])
def test_the_cap_warns_once_at_80_and_100_percent(client_with, events, price, spent):
    client = client_with(BFF_SPEND_CAP="10/day", BFF_GENERATE_PRICES=f"default={price}")
    for _ in range(13):
        generate(client)
    assert [line["percent"] for line in events("spend_cap")] == [80, 100]
    assert [line["spent"] for line in events("spend_cap")] == spent


@pytest.mark.parametrize(
    ("body", "expected", "credits"),
    [
        ({"prompt": "a"}, OK, 1),
        ({"prompt": "a", "model": "dear"}, OK, 5),
        ({"model": "dear", "reference": None}, OK, 9),
        ({"model": "unlisted"}, (400, "model_not_allowed"), 0),
        ({"model": "default"}, (400, "model_not_allowed"), 0),
        ({"model": None}, (400, "model_not_allowed"), 0),
        ({"model": ["dear"]}, (400, "model_not_allowed"), 0),
        ({"n": 100}, (400, "field_not_allowed"), 0),
        ({"\ud800": 1}, (400, "field_not_allowed"), 0),
    ],
)
def test_prices(client_with, api, body, expected, credits):
    client = client_with(
        BFF_GENERATE_PRICES="default=1, dear=5", BFF_GENERATE_FIELDS="prompt,model,reference=4"
    )
    assert outcome(generate(client, **body)) == expected
    assert usage_of(client)["today"]["credits"] == credits
    assert len(api.received) == bool(credits)


def test_a_model_cannot_hide_from_the_price_list(client_with):
    client = client_with(BFF_GENERATE_PRICES="default=1")
    assert outcome(generate(client, Model="dear")) == (400, "model_not_allowed")
    assert outcome(generate(client_with(BFF_GENERATE_PRICES="a=1"))) == (400, "model_not_allowed")


def test_a_price_function(host_for, api):
    client = host_for(SNOWCONE_API_BASE=api.url, price=lambda body: body["n"] * 2)[0].test_client()
    assert outcome(generate(client, n=3)) == OK
    for body in ({"n": -3}, {"n": 0.25}, {"n": "3"}, {"n": 10**30}, {}):
        assert outcome(generate(client, **body)) == (400, "invalid_request")
    assert usage_of(client)["today"]["credits"] == 6
    assert len(api.received) == 1
