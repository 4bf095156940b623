import pytest
from hypothesis import given
from hypothesis import strategies as st

from bff.context import parse_address
from tests.support.shop import as_user, batch, outcome

PAGE = "https://page.example"


@pytest.mark.parametrize(
    ("fetch_site", "origin", "is_allowed"),
    [
        (None, None, True),
        ("same-origin", "https://rewritten.example", True),
        ("none", None, True),
        (None, "https://shop.example", True),
        ("cross-site", PAGE, True),
        (None, PAGE, True),
        ("cross-site", None, False),
        ("same-site", "https://blog.shop.example", False),
        ("cross-site", "https://shop.example", False),
        (None, "https://shop.example:8443", False),
        (None, "https://shop.example.evil.example", False),
        (None, f"{PAGE}.evil.example", False),
        (None, "null", False),
    ],
)
def test_only_the_same_or_a_listed_origin_is_admitted(client_for, fetch_site, origin, is_allowed):
    sent = {k: v for k, v in {"Sec-Fetch-Site": fetch_site, "Origin": origin}.items() if v}
    reply = client_for(BFF_ALLOWED_ORIGINS=f"{PAGE.upper()}:443/").post(
        "/api/sign", json=batch(), headers=as_user() | sent, base_url="https://shop.example"
    )
    assert outcome(reply) == ((200, None) if is_allowed else (403, "cross_origin"))
    assert reply.headers.get("Access-Control-Allow-Origin") == (PAGE if origin == PAGE else None)
    assert "Origin" in reply.vary


def test_a_listed_page_can_read_a_429_because_preflights_are_free(client_for):
    client = client_for(BFF_ALLOWED_ORIGINS=PAGE, BFF_LIMIT_SIGN_USER="1/minute")
    asking = {
        "Origin": PAGE,
        "Access-Control-Request-Method": "POST",
        "Access-Control-Request-Headers": "authorization,content-type,x-turnstile-token",
    }
    for status in (200, 429, 429):
        preflight = client.options("/api/sign", headers=asking)
        assert preflight.status_code == 204
        assert "x-turnstile-token" in preflight.access_control_allow_headers
        reply = client.post("/api/sign", json=batch(), headers=as_user() | {"Origin": PAGE})
        assert reply.status_code == status
        assert reply.headers["Access-Control-Allow-Credentials"] == "true"
        assert "Retry-After" in reply.access_control_expose_headers


@pytest.mark.parametrize(
    "spelling",
    [
        *("192.0.2.1", " 192.0.2.1:5000 ", "::ffff:192.0.2.1", "[::FFFF:c000:201]:443"),
        *("0xc0000201", "3221225985", "0300.0.2.1", "64:ff9b::192.0.2.1", "2002:c000:201::1"),
    ],
)
def test_an_ipv4_address_is_one_however_it_is_written(spelling):
    assert parse_address(spelling).group == "192.0.2.1"


def test_ipv6_is_grouped_by_its_56_bits():
    same = ["2001:db8::1", "2001:DB8::2", "[2001:db8:0:ff::]:1", "2001:db8::3%eth0"]
    assert {parse_address(text).group for text in same} == {"2001:db8::/56"}
    assert parse_address("2001:db8:0:100::1").group == "2001:db8:0:100::/56"


@given(st.text("0123456789afx.:[]% \xff", max_size=20))
def test_any_text_is_an_address_or_none(text):
    address = parse_address(text)
    assert address is None or parse_address(address.ip) == address


@pytest.mark.parametrize(
    ("trusted", "forwarded", "address"),
    [
        (1, "192.0.2.1", "192.0.2.1"),
        (1, "203.0.113.9, 192.0.2.1", "192.0.2.1"),
        (2, "203.0.113.9, 192.0.2.1, 198.51.100.1", "192.0.2.1"),
        (2, "203.0.113.9", "127.0.0.1"),
        (1, "203.0.113.9, unknown", "127.0.0.1"),
        (0, "203.0.113.9", "127.0.0.1"),
    ],
)
def test_only_our_proxies_entries_count(client_for, trusted, forwarded, address):
    client = client_for(BFF_GUESTS="open", BFF_TRUSTED_PROXIES=trusted)
    reply = client.get("/api/usage", headers={"X-Forwarded-For": forwarded})
    assert reply.json["caller"] == f"guest:{address}"


def test_an_untrusted_proxy_draws_one_warning(client_for, events):
    client = client_for(BFF_GUESTS="open")
    for _ in range(3):
        client.get("/api/usage", headers={"X-Forwarded-For": "192.0.2.1"})
    [warning] = events("untrusted_proxy")
    assert "BFF_TRUSTED_PROXIES" in warning["message"]
    assert "all guests now share one address" in warning["message"]


@pytest.mark.parametrize(
    ("stated", "address"),
    [
        ("192.0.2.1", "192.0.2.1"),
        ("203.0.113.9, 192.0.2.1", "192.0.2.1"),
        ("2001:db8::1", "2001:db8::/56"),
        ("nonsense", "127.0.0.1"),
    ],
)
def test_the_platforms_header_gives_the_address(client_for, events, stated, address):
    client = client_for(BFF_GUESTS="open", BFF_CLIENT_ADDRESS_HEADER="fly-client-ip")
    headers = {"Fly-Client-IP": stated, "X-Forwarded-For": "203.0.113.9"}
    assert client.get("/api/usage", headers=headers).json["caller"] == f"guest:{address}"
    assert not events("untrusted_proxy") + events("gate_notice")
    unset = client_for(BFF_GUESTS="open").get("/api/usage", headers=headers)
    assert unset.json["caller"] == "guest:127.0.0.1"


def test_a_missing_address_header_draws_one_warning(client_for, events):
    client = client_for(BFF_GUESTS="open", BFF_CLIENT_ADDRESS_HEADER="Fly-Client-IP")
    assert {client.get("/api/usage").json["caller"] for _ in range(3)} == {"guest:127.0.0.1"}
    [notice] = events("gate_notice")
    assert "without Fly-Client-IP" in notice["message"]


@pytest.mark.parametrize(
    ("settings", "status"),
    [
        ({}, 401),
        ({"TURNSTILE_HOSTNAMES": "localhost"}, 200),
        ({"BFF_ALLOWED_ORIGINS": "http://localhost:3000"}, 200),
    ],
)
def test_guests_behind_a_rewrite_that_changes_the_host(client_for, verifier, settings, status):
    page = {"Origin": "http://localhost:3000", "Sec-Fetch-Site": "same-origin"}
    reply = client_for(**verifier.settings, **settings).post(
        "/api/sign",
        json=batch(),
        headers=page | {"X-Turnstile-Token": "good"},
        base_url="http://127.0.0.1:8000",
    )
    assert reply.status_code == status
