import http.client
import json
import re
import socket
from contextlib import ExitStack

import pytest

from bff.body import MAX_BYTES, MAX_PAID_BYTES
from bff.sandbox.vendors import SHOP_ID
from rig.machine import ROOT, free_port, wait_until
from tests.deploy.nginx import Nginx
from tests.support.scripted import HANG_UP, ScriptedServer, reply
from tests.support.serving import Server
from tests.support.shop import JWT_SECRET, SECRET_KEY, as_user, default_of, outcome, routes_of

JSON = {"Content-Type": "application/json"}
PROBES = ("/healthz", "/readyz", "/metrics")
PROXIED = "/api/proxy/chat/chat/completions"
STREAM_HEAD = reply(200, b"", Content_Type="text/event-stream", Content_Length=None)
BODY_LIMITS = [
    ("/api/sign", MAX_BYTES),
    ("/api/generate", MAX_PAID_BYTES),
    (PROXIED, MAX_PAID_BYTES),
]
# What a shop's own configuration might say, and ours must not inherit.
UNHELPFUL_DEFAULTS = """
    client_max_body_size 1k;
    proxy_request_buffering off;
    proxy_next_upstream error timeout http_502 non_idempotent;
    proxy_intercept_errors on;
    error_page 401 413 502 /error.html;
    proxy_cache_path cache keys_zone=shop:1m;
    proxy_cache shop;
    proxy_cache_valid any 1h;
    proxy_ignore_headers Cache-Control;
"""


@pytest.fixture
def shop():
    with ScriptedServer(reply(200, b"the shop", Content_Type="text/html")) as server:
        yield server


@pytest.fixture
def gateway():
    """In the gateway's place, to show what nginx sends it."""
    with ScriptedServer() as server:
        yield server


@pytest.fixture
def nginx_for(tmp_path, shop):
    with ExitStack() as stack:
        yield lambda *gateways, **options: stack.enter_context(
            Nginx(tmp_path, gateways=gateways, shop=shop.url, **options)
        )


@pytest.fixture
def nginx(nginx_for, gateway):
    return nginx_for(gateway.url, inherited=UNHELPFUL_DEFAULTS)


def assert_refused(response, status, code):
    assert outcome(response) == (status, code)
    assert response.json()["message"]
    assert response.headers["Content-Type"] == "application/json"
    assert response.headers["Cache-Control"] == "no-store"
    assert re.fullmatch("[0-9a-f]{32}", response.headers["X-Request-Id"])


def post_head(nginx, framing, path="/api/generate"):
    lines = [f"POST {path} HTTP/1.1", f"Host: {nginx.host}", framing]
    return ("\r\n".join(lines) + "\r\n\r\n").encode()


def read_reply(connection):
    response = http.client.HTTPResponse(connection)
    response.begin()
    return response.status, json.load(response)


def test_every_public_route_reaches_the_gateway(nginx_for, gateway):
    scripts = "location ~ \\.(js|json)$ { return 404; }\n    location / {"
    nginx = nginx_for(gateway.url, edits={"location / {": scripts})
    routes = [(method, path) for method, path in routes_of() if path not in PROBES]
    for method, path in routes:
        nginx.request(method, path)
    assert [(request.method, request.target) for request in gateway.received] == routes


def test_metrics_probes_and_everything_else_go_to_the_shop(nginx, gateway):
    for path in ["/", "/api/cart", "/api/sign/more", *PROBES]:
        assert nginx.request("GET", path).text == "the shop"
    assert not gateway.received


def test_the_gateway_is_told_the_truth_about_the_client(nginx, gateway):
    forged = {
        "X-Forwarded-For": "203.0.113.9",
        "X-Forwarded-Host": "other.example",
        "X-Forwarded-Proto": "http",
        "X-Real-IP": "203.0.113.9",
        "X-Request-Id": "chosen-by-the-client",
    }
    nginx.request("GET", "/api/usage", headers=forged)
    [headers] = [request.headers for request in gateway.received]
    assert headers["host"] == headers["x-forwarded-host"] == f"127.0.0.1:{nginx.port}"
    assert headers["x-forwarded-for"] == "203.0.113.9, 127.0.0.1"
    assert headers["x-real-ip"] == "127.0.0.1"
    assert headers["x-forwarded-proto"] == "https"
    assert re.fullmatch("[0-9a-f]{32}", headers["x-request-id"])


def test_connections_are_reused_and_replies_are_not(nginx, gateway):
    for _ in range(2):
        nginx.request("GET", "/api/usage")
    first, second = gateway.received
    assert first.connection == second.connection


@pytest.mark.parametrize(("status", "code"), [(401, "login_required"), (502, "upstream_auth")])
def test_the_gateways_refusals_pass_unchanged(nginx, gateway, status, code):
    gateway.answer = reply(status, {"code": code})
    assert outcome(nginx.request("POST", "/api/generate")) == (status, code)


@pytest.mark.parametrize("chunked", [False, True])
@pytest.mark.parametrize(("path", "limit"), BODY_LIMITS)
def test_bodies_may_be_as_large_as_the_gateway_allows(nginx, gateway, path, limit, chunked):
    def post(size):
        return nginx.request("POST", path, data=iter([b" " * size]) if chunked else b" " * size)

    assert post(limit).ok
    assert_refused(post(limit + 1), 413, "too_large")
    assert [len(request.body) for request in gateway.received] == [limit]


def test_a_broken_chunk_is_refused_in_json(nginx):
    with nginx.connect() as connection:
        connection.sendall(post_head(nginx, "Transfer-Encoding: chunked") + b"not hex\r\n")
        status, body = read_reply(connection)
    assert (status, body["code"]) == (400, "invalid_request")


def test_a_slow_upload_reaches_the_gateway_only_when_it_is_whole(nginx, gateway):
    body = json.dumps({"prompt": "x" * 200_000}).encode()
    connections = []
    gateway.verify_request = lambda _, address: connections.append(address) or True
    with nginx.connect() as slow:
        slow.sendall(post_head(nginx, f"Content-Length: {len(body)}") + body[:-1])
        assert nginx.request("GET", "/api/usage").ok
        assert len(connections) == 1
        slow.sendall(body[-1:])
        assert read_reply(slow)[0] == 200
    assert gateway.received[-1].body == body


def test_a_slow_reader_does_not_hold_the_gateway(nginx, gateway):
    written = []

    def answer(request):
        yield reply(200, {"image": "x" * 16 * 2**20})
        written.append(request)

    gateway.answer = answer
    with nginx.connect() as slow:
        slow.sendall(post_head(nginx, "Content-Length: 0"))
        wait_until(lambda: written, "the gateway to finish its reply")
        assert len(read_reply(slow)[1]["image"]) == 16 * 2**20


@pytest.mark.parametrize(("method", "path"), [("POST", "/api/sign"), ("GET", "/api/bff.js")])
def test_a_gateway_that_is_down_is_reported_in_json(nginx_for, method, path):
    nginx = nginx_for(f"http://127.0.0.1:{free_port()}")
    assert_refused(nginx.request(method, path), 502, "gateway_down")


def test_a_silent_gateway_is_reported_in_json(nginx_for, gateway):
    gateway.hold()
    nginx = nginx_for(gateway.url, edits={"proxy_read_timeout 30s": "proxy_read_timeout 100ms"})
    assert_refused(nginx.request("POST", "/api/sign"), 504, "gateway_timeout")


def test_a_fault_of_nginxs_own_is_reported_in_json(nginx):
    (nginx.directory / "body").rmdir()
    (nginx.directory / "body").touch()
    assert_refused(nginx.request("POST", "/api/sign", data=b" " * 2**20), 500, "internal_error")


@pytest.mark.parametrize("path", ["/api/generate", "/api/proxy/"])
def test_nginx_waits_longer_than_a_paid_call_may_take(path):
    routes = (ROOT / "deploy/nginx/snippets/bff-routes.conf").read_text()
    seconds = re.search(path + r" \{[^}]*proxy_read_timeout (\d+)s", routes)[1]
    assert int(seconds) > int(default_of("BFF_GENERATE_TIMEOUT"))


def test_a_post_that_was_sent_is_never_sent_again(nginx_for, gateway):
    nginx = nginx_for(gateway.url, gateway.url, inherited=UNHELPFUL_DEFAULTS)
    for _ in range(2):  # leaves a kept-alive connection, on which a retry is most tempting
        nginx.request("GET", "/api/usage")
    gateway.answer = lambda request: HANG_UP
    assert_refused(nginx.request("POST", "/api/generate", json={}), 502, "gateway_down")
    assert [request.method for request in gateway.received].count("POST") == 1


def test_a_post_that_could_not_be_sent_goes_to_the_next_gateway(nginx_for, gateway):
    nginx = nginx_for(f"http://127.0.0.1:{free_port()}", gateway.url)
    assert all(nginx.request("POST", "/api/generate", json={}).ok for _ in range(2))
    assert len(gateway.received) == 2


@pytest.fixture
def real_gateway(vendors, tmp_path):
    settings = vendors.settings() | {
        "SECRET_KEY": SECRET_KEY,
        "JWT_SECRET": JWT_SECRET,
        "BFF_TRUSTED_PROXIES": 1,
        "BFF_LIMIT_SIGN_ADDRESS": "1/day",
        "BFF_STORE_TIMEOUT": 20,
    }
    with Server(tmp_path, settings) as server:
        yield server


def test_a_guest_and_a_user_shop_through_nginx(nginx_for, real_gateway, vendors):
    nginx = nginx_for(real_gateway.url)
    batch = {"urls": [f"{vendors.edge.url}/BEEB77?asset=barn.png&shop={SHOP_ID}"]}

    def sign_as_a_new_guest(claimed_address):
        headers = {
            "Origin": nginx.url,
            "X-Forwarded-For": claimed_address,
            "X-Forwarded-Host": "other.example",
            "X-Turnstile-Token": vendors.turnstile.issue("127.0.0.1"),
        }
        return nginx.request("POST", "/api/sign", json=batch, headers=headers)

    signed = sign_as_a_new_guest("203.0.113.1")
    assert "&signature=" in signed.json()["urls"][0]
    assert "Secure" in signed.headers["Set-Cookie"]

    limited = sign_as_a_new_guest("203.0.113.2")
    assert_refused(limited, 429, "rate_limited")
    [logged] = real_gateway.events("refusal")
    assert logged["request_id"] == limited.headers["X-Request-Id"]

    largest = b'{"prompt": "a barn"}'.ljust(MAX_PAID_BYTES)
    assert nginx.request("POST", "/api/generate", data=largest, headers=as_user() | JSON).ok
    assert vendors.api.billed_prompts == ["a barn"]


def test_a_proxied_api_streams_piece_by_piece(nginx_for, gateway):
    def answer(request):
        yield STREAM_HEAD + b"data: 1\n\n"
        gateway.released.wait(120)
        yield b"data: 2\n\n"
        yield HANG_UP

    gateway.answer = answer
    compressing = "proxy_buffering on; gzip on; gzip_types *; gzip_min_length 0;"
    nginx = nginx_for(gateway.url, inherited=compressing)
    response = nginx.request("POST", PROXIED, json={}, stream=True)
    pieces = response.iter_content(None)
    assert next(pieces) == b"data: 1\n\n"
    gateway.released.set()
    assert list(pieces) == [b"data: 2\n\n"]
    assert "Content-Encoding" not in response.headers


def test_the_gateway_learns_that_a_streams_visitor_has_gone(nginx_for):
    with socket.create_server(("127.0.0.1", 0)) as gateway:
        url = f"http://127.0.0.1:{gateway.getsockname()[1]}"
        nginx = nginx_for(url, inherited="proxy_ignore_client_abort on;")
        with nginx.connect() as visitor:
            visitor.sendall(post_head(nginx, "Content-Length: 0", PROXIED))
            upstream, _ = gateway.accept()
            upstream.settimeout(60)
            assert upstream.recv(4096).endswith(b"\r\n\r\n")
            upstream.sendall(STREAM_HEAD + b"data: 1\n\n")
            assert visitor.recv(4096)
        with upstream:
            assert upstream.recv(1) == b""


def test_the_paid_calls_headers_pass_both_ways(nginx_for, gateway):
    sent = {"idempotency-key": "k", "x-fal-target-url": "u", "anthropic-version": "v"}
    answered = {"BFF-Held": "2", "Idempotent-Replayed": "true", "X-Accel-Buffering": "no"}
    gateway.answer = reply(200, **answered)
    nginx = nginx_for(gateway.url, inherited="proxy_pass_request_headers off;")
    response = nginx.request("POST", PROXIED + "?a=%2F", headers=sent)
    [request] = gateway.received
    assert request.target == PROXIED + "?a=%2F"
    assert sent.items() <= request.headers.items()
    assert {name: response.headers.get(name) for name in answered} == answered


def test_no_sdk_resends_a_proxied_call_that_nginx_lost(nginx, gateway):
    gateway.answer = lambda request: HANG_UP
    response = nginx.request("POST", PROXIED, json={})
    assert_refused(response, 502, "gateway_down")
    assert response.json()["error"]["message"] == response.json()["message"]
    assert response.headers["x-should-retry"] == "false"
