"""Sentry and OpenTelemetry see our routes and outgoing calls, and none of our secrets."""

import gzip
import json
import subprocess
import sys

import pytest

from rig.processes import environment
from tests.server.traced import COMMAND
from tests.server.wire import MIB, answer_on, begin
from tests.support.scripted import HANG_UP, ScriptedServer, reply
from tests.support.serving import Server
from tests.support.shop import SETTINGS, SHOP_KEY, batch, token_for

CHAT_KEY, PROXY_SECRET = "sk-chat-8e1f5a3c7b9d", "proxy-secret-3b7d1f9a5c2e8046-d4c3b2a1"
TOKEN = token_for()
HEADERS = {
    "Authorization": f"Bearer {TOKEN}",
    "BFF-Proxy-Secret": PROXY_SECRET,
    "Cookie": "shop=cookie-value",
    "X-Turnstile-Token": "turnstile-value",
}
SECRETS = [
    *(SETTINGS[name] for name in SETTINGS if "SECRET" in name or "KEY" in name),
    *(CHAT_KEY, PROXY_SECRET, TOKEN[-40:], "cookie-value", "turnstile-value"),
    *("grant-value", "webhook-value", "private prompt"),
]
CHAT = "/api/proxy/chat/chat/completions"
APIS = """
[chat]
kind = "openai"
base_url = "{url}"
key = "CHAT_KEY"
max_output_tokens = 10
models.small = {{ input = 1, output = 1 }}
"""


def answer(request):
    if request.target.startswith("/realtime/grant"):
        return reply(200, {"token": "grant-value", "expiresAt": 1})
    if b"echo" in request.body:
        return [SHOP_KEY.encode() + b"\r\n", HANG_UP]
    if b'"stream"' in request.body:
        event = b"data: [DONE]\n\n"
        body = b"%x\r\n%s\r\n0\r\n\r\n" % (len(event), event)
        framing = {"Content_Length": None, "Transfer_Encoding": "chunked"}
        return reply(200, body, Content_Type="text/event-stream", **framing)
    return reply()


def use_gateway(directory, api, **tracing):
    """Use each kind of route and stop the server. Returns the secrets that were in play."""
    api.answer = answer
    (directory / "apis.toml").write_text(APIS.format(url=api.url))
    settings = SETTINGS | {
        "SNOWCONE_API_BASE": api.url,
        "BFF_APIS": "apis.toml",
        "CHAT_KEY": CHAT_KEY,
        "BFF_PROXY_SECRET": PROXY_SECRET,
        "BFF_SPEND_CAP": "3/day",
        "BFF_ALERT_URL": f"{api.url}/hooks/webhook-value",
        "BFF_STORE_TIMEOUT": 20,
    }
    with Server(directory, settings | tracing, command=COMMAND) as server:

        def post(path, **fields):
            return server.post(path, json=fields, headers=HEADERS)

        signed = post("/api/sign", **batch()).text
        assert post("/api/realtime-grant").ok
        messages = [{"role": "user", "content": "private prompt"}]
        assert "[DONE]" in post(CHAT, model="small", messages=messages, stream=True).text
        assert post("/api/generate", prompt="private prompt").ok
        assert post("/api/generate", prompt="private prompt", echo=signed).status_code == 502
        length = f"BFF-Proxy-Secret: {PROXY_SECRET}\r\nContent-Length: {3 * MIB}"
        assert answer_on(begin(server, "/api/sign", length)) == (413, "too_large")
        server.wait_until(lambda: any("webhook-value" in r.target for r in api.received), "alert")
        server.process.terminate()
        assert server.process.wait(60) == 0
    in_reply = signed.partition("signature=")[2][:64]
    in_call = api.received[0].target.partition("signature=")[2]
    assert len(in_reply) == len(in_call) == 64
    return [*SECRETS, in_reply, in_call]


@pytest.mark.parametrize("client", ["requests", "urllib3"])
def test_opentelemetry(tmp_path, api, client):
    secrets = use_gateway(tmp_path, api, TRACER=client)
    text = (tmp_path / "spans.jsonl").read_text()
    spans = [json.loads(line) for line in text.splitlines()]
    served = {s["context"]["span_id"]: s["name"] for s in spans if s["kind"] == "SpanKind.SERVER"}
    assert list(served.values()).count("POST /api/sign") == 2  # the server's own refusal too
    calls = {
        (served.get(span["parent_id"]), span["attributes"]["http.url"].removeprefix(api.url))
        for span in spans
        if span["kind"] == "SpanKind.CLIENT"
    }
    assert calls == {
        ("POST /api/realtime-grant", "/realtime/grant"),
        ("POST /api/generate", "/ai-generations/generate"),
        ("POST /api/proxy/chat/<path:subpath>", "/chat/completions"),
        (None, "/"),  # the alert
    }
    assert [secret for secret in secrets if secret in text] == []


@pytest.fixture
def sentry():
    """A stand-in for Sentry's ingest address."""
    with ScriptedServer() as server:
        # By another name than the API's, since Sentry ignores calls to its own host.
        server.dsn = server.url.replace("127.0.0.1", "public@localhost") + "/1"
        yield server


def text_of(sentry):
    assert {request.headers["content-encoding"] for request in sentry.received} <= {"gzip", "br"}
    return "\n".join(decompress(request).decode() for request in sentry.received)


def decompress(request):
    if request.headers["content-encoding"] == "br":  # Sentry uses it if it is installed
        return pytest.importorskip("brotli").decompress(request.body)
    return gzip.decompress(request.body)


def test_sentry(tmp_path, api, sentry):
    secrets = use_gateway(tmp_path, api, TRACER="sentry", DSN=sentry.dsn)
    text = text_of(sentry)
    spans = "".join(line for line in text.splitlines() if '"span_id"' in line and "http." in line)
    for name in ("/api/sign", "/api/realtime-grant", "/api/generate"):
        assert f'{name}"' in spans
    for path in ("/realtime/grant", "/ai-generations/generate", "/chat/completions"):
        assert f'"POST {api.url}{path}"' in spans
    assert '"logentry"' in text  # an event was sent from inside a request
    assert [secret for secret in secrets if secret in text] == []


HOST_APP = """
import json, os, flask, sentry_sdk, bff
sentry_sdk.init(os.environ["DSN"])
app = flask.Flask("shop")
app.secret_key = os.environ["SECRET_KEY"]
gateway = bff.Gateway(app)

@app.post("/own")
@gateway.protect("own")
def own():
    variable = "the shop's " + "own value"
    raise RuntimeError

reply = app.test_client(use_cookies=False).post("/own", headers=json.loads(os.environ["HEADERS"]))
assert reply.status_code == 500
bff.create_app({**os.environ, "BFF_SPEND_CAP": "wrong"})
"""


def test_sentry_gets_a_shops_own_variables_and_none_of_ours(tmp_path, sentry):
    (tmp_path / "shop.py").write_text(HOST_APP)
    settings = {"DSN": sentry.dsn, "HEADERS": json.dumps(HEADERS), "BFF_PROXY_SECRET": PROXY_SECRET}
    ended = subprocess.run(
        [sys.executable, "shop.py"],
        cwd=tmp_path,
        env=environment(SETTINGS | settings),
        capture_output=True,
        text=True,
    )
    assert "SettingsError" in ended.stderr
    text = text_of(sentry)
    assert "the shop's own value" in text
    assert '"SettingsError"' in text
    assert [secret for secret in SECRETS if secret in text] == []
