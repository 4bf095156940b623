"""What is given back, what is not, and how often."""

import sys

import pytest
import requests

from rig.machine import free_port, is_listening, wait_until
from rig.processes import environment, kill_group, start_group
from tests.support.scripted import reply
from tests.support.shop import as_user, outcome, spent

UNREACHED = (502, "upstream_unavailable")


def generate(client, user="1"):
    return outcome(client.post("/api/generate", json={}, headers=as_user(user)))


@pytest.mark.parametrize(
    ("status", "credits"),
    [
        *((status, 0) for status in (400, 408, 422, 429, 499, 503)),
        *((s, 1) for s in (302, 500, 501, 502, 504, 524, 529)),
    ],
)
def test_only_a_status_that_rules_out_a_bill_is_refunded(client_for, api, status, credits):
    client, api.answer = client_for(SNOWCONE_API_BASE=api.url), reply(status)
    generate(client)
    assert spent(client) == credits


@pytest.mark.parametrize("status", [401, 408, 422, 503])
def test_an_api_that_always_refuses_gets_a_bounded_number_of_calls(
    client_for, store_url, api, clock, events, status
):
    clock.set("2096-05-15T12:00:00+00:00")
    settings = {"BFF_STORE": store_url, "SNOWCONE_API_BASE": api.url, "BFF_REFUNDS_A_DAY": 3}
    settings |= {"BFF_SPEND_CAP": "5/day", "BFF_LIMIT_GENERATE_USER": "100/minute"}
    clients, api.answer = [client_for(**settings) for _ in range(2)], reply(status)
    outcomes = [generate(client) for client in clients * 6]
    assert outcomes[8:] == [(429, "budget_exceeded")] * 4
    assert (len(api.received), spent(clients[0]), len(events("refund_denied"))) == (8, 5, 5)
    for usage in (client.application.extensions["bff"].usage for client in clients):
        usage.flush()
    assert usage.of_caller("2096-05-15", "user:1")["refunded"] == 3

    clock.advance(86_400)
    generate(clients[0])
    assert spent(clients[0]) == 0


def test_each_caller_has_its_own_refunds(client_for, api):
    client, api.answer = client_for(SNOWCONE_API_BASE=api.url, BFF_REFUNDS_A_DAY=1), reply(422)
    for user in "221":
        generate(client, user)
    assert spent(client) == 0


@pytest.mark.parametrize(
    ("variable", "value", "named"),
    [
        ("NO_PROXY", "*", "ConnectionRefusedError"),
        ("ALL_PROXY", "socks5://127.0.0.1:1", "SOCKS"),
        ("HTTPS_PROXY", "http://127.0.0.1:1", "ConnectionRefusedError"),
        ("HTTPS_PROXY", "gopher://127.0.0.1:1", "ProxySchemeUnknown"),
        ("REQUESTS_CA_BUNDLE", "/no/such/bundle.pem", "OSError"),
    ],
)
def test_a_call_that_was_never_sent_is_always_refunded(
    client_for, monkeypatch, events, variable, value, named
):
    for name in ("ALL_PROXY", "HTTPS_PROXY", "NO_PROXY"):
        monkeypatch.delenv(name, raising=False)
        monkeypatch.delenv(name.lower(), raising=False)
    monkeypatch.setenv(variable, value)
    client = client_for(SNOWCONE_API_BASE="https://127.0.0.1:1", BFF_REFUNDS_A_DAY=0)
    assert (generate(client), spent(client)) == (UNREACHED, 0)
    assert named in events("refusal")[0]["reason"]


def test_even_a_fault_of_ours_before_the_call_is_refunded(client_for, monkeypatch):
    monkeypatch.setattr("bff.vendors.snowcone.api.SnowconeApi.generate", None)
    client = client_for(BFF_REFUNDS_A_DAY=0)
    assert (generate(client), spent(client)) == ((500, "internal_error"), 0)


@pytest.mark.skipif(sys.platform == "win32", reason="gunicorn does not run on Windows")
def test_gevent_patching_too_late_is_refunded_and_named(tmp_path, shop_settings, api):
    port, log = free_port(), tmp_path / "gunicorn.log"
    settings = shop_settings | {"SNOWCONE_API_BASE": api.url.replace("http:", "https:")}
    command = [sys.executable, "-m", "gunicorn", "-k", "gevent", "--preload", "app:app"]
    process = start_group([*command, "-b", f"127.0.0.1:{port}"], log=log, env=environment(settings))
    try:
        wait_until(lambda: is_listening(port), "gunicorn", saw=log.read_text)
        with requests.Session() as session:
            session.trust_env, session.headers, url = False, as_user(), f"http://127.0.0.1:{port}"
            assert outcome(session.post(f"{url}/api/generate", json={})) == UNREACHED
            assert session.get(f"{url}/api/usage").json()["today"]["credits"] == 0
    finally:
        kill_group(process)
    assert "drop --preload" in log.read_text()
