"""`BFF_PROXY_SECRET` closes the gateway to all but the shop's proxy, which states the address."""

import pytest

from bff import SettingsError, create_app
from bff.gate.doctor_probe import HEADER, probe_token
from tests.support.serving import Server
from tests.support.shop import SECRET_KEY, as_user, batch, outcome, routes_of

SECRET = "proxy-secret-4e1b7c9a2f6d8035"
GUARDED, PROXIED = {"BFF_PROXY_SECRET": SECRET}, {"BFF-Proxy-Secret": SECRET}
FORBIDDEN = (403, "forbidden")
PROBES = ("/healthz", "/readyz", "/metrics")


def test_every_route_but_the_probes_needs_it(client_for):
    client = client_for(**GUARDED, BFF_METRICS_TOKEN=SECRET_KEY)
    for method, path in [*routes_of(), ("OPTIONS", "/api/sign"), ("GET", "/nowhere")]:
        if path in PROBES:
            scraper = {"Authorization": f"Bearer {SECRET_KEY}"}
            assert client.get(path, headers=scraper).status_code == 200
        else:
            assert outcome(client.open(path, method=method, headers=as_user())) == FORBIDDEN
            proxied = client.open(path, method=method, headers=as_user() | PROXIED)
            assert "BFF-Proxy-Secret header is missing" not in proxied.text, path


@pytest.mark.parametrize("offered", ["", SECRET[:-1], SECRET.upper(), f"x,{SECRET}", "\xfc" * 29])
def test_only_the_secret_itself_will_do(client_for, caplog, offered):
    caplog.set_level("INFO")
    headers = as_user() | {"BFF-Proxy-Secret": offered}
    response = client_for(**GUARDED).post("/api/sign", json=batch(), headers=headers)
    assert outcome(response) == FORBIDDEN
    assert "BFF-Proxy-Secret" in response.json["message"]
    assert SECRET[:-1] not in (response.text + caplog.text).lower()


def test_it_admits_no_one_by_itself(client_for):
    response = client_for(**GUARDED).post("/api/sign", json=batch(), headers=PROXIED)
    assert outcome(response) == (401, "login_required")


def test_a_hosts_protected_views_need_it_and_its_other_views_do_not(host_for):
    app, gateway = host_for(**GUARDED)
    app.post("/paid", endpoint="paid")(gateway.protect("paid", credits=1)(lambda: "done"))
    app.post("/own", endpoint="own")(lambda: "done")
    client = app.test_client()
    assert outcome(client.post("/paid", headers=as_user())) == FORBIDDEN
    assert client.post("/paid", headers=as_user() | PROXIED).status_code == 200
    assert client.post("/own").status_code == 200


@pytest.mark.parametrize(
    ("settings", "stated", "caller"),
    [
        (GUARDED, "192.0.2.1", "192.0.2.1"),
        (GUARDED, "[2001:db8::1]:443", "2001:db8::/56"),
        (GUARDED, "192.0.2.66, 192.0.2.1", "192.0.2.1"),
        (GUARDED, "unknown", "127.0.0.1"),
        (GUARDED | {"BFF_TRUSTED_PROXIES": 1}, "192.0.2.1", "192.0.2.1"),
        (GUARDED | {"BFF_TRUSTED_PROXIES": 1}, "", "198.51.100.1"),
        (GUARDED | {"BFF_CLIENT_ADDRESS_HEADER": "Fly-Client-IP"}, "192.0.2.1", "192.0.2.1"),
        (GUARDED | {"BFF_CLIENT_ADDRESS_HEADER": "Fly-Client-IP"}, "", "198.51.100.2"),
        ({}, "192.0.2.1", "127.0.0.1"),
    ],
)
def test_the_stated_address_is_believed_only_beside_it(client_for, settings, stated, caller):
    others = {"X-Forwarded-For": "198.51.100.1", "Fly-Client-IP": "198.51.100.2"}
    headers = PROXIED | others | {"BFF-Client-Address": stated}
    response = client_for(**settings, BFF_GUESTS="open").get("/api/usage", headers=headers)
    assert response.json["caller"] == f"guest:{caller}"


def test_a_stated_address_causes_no_warning_about_proxies(client_for, events):
    client = client_for(**GUARDED)
    headers = as_user() | PROXIED | {"X-Forwarded-For": "198.51.100.1"}
    client.get("/api/usage", headers=headers | {"BFF-Client-Address": "192.0.2.1"})
    assert not events("untrusted_proxy")
    client.get("/api/usage", headers=headers)
    assert events("untrusted_proxy")


def test_the_doctors_token_does_not_replace_it(client_for):
    headers = {HEADER: probe_token([SECRET_KEY])}
    assert outcome(client_for(**GUARDED).get("/api/usage", headers=headers)) == FORBIDDEN


def test_a_secret_that_no_header_could_carry_stops_the_start(shop_settings):
    with pytest.raises(SettingsError, match="BFF_PROXY_SECRET must be ASCII"):
        create_app(shop_settings | {"BFF_PROXY_SECRET": f"{SECRET} \xfc"})


def test_bff_serve_checks_it_too(shop_settings, tmp_path):
    with Server(tmp_path, shop_settings | GUARDED) as server:
        for headers, status in [(as_user(), 403), (as_user() | PROXIED, 200)]:
            assert server.post("/api/sign", json=batch(), headers=headers).status_code == status
            assert server.get("/api/bff.js", headers=headers).status_code == status
        assert server.get("/readyz").status_code == 200
    assert SECRET not in server.output
