"""A production build of the Next.js example, alone, behind nginx, and with the proxy secret."""

import contextlib
import json
import math
import re
import secrets
import threading

import pytest
import requests
from playwright.sync_api import expect

from bff.sandbox.model import DESCRIPTION
from bff.sandbox.standin import Reply
from bff.sandbox.vendors import Vendors
from rig.machine import wait_until
from tests.deploy.nginx import Nginx
from tests.slow.next_shop import PASSWORD, NextShop
from tests.support.browser import PATIENCE_MS, browser

__all__ = ["browser"]

LOADED = """[...document.querySelectorAll("li img")]
  .filter((image) => image.complete && image.naturalWidth).map((image) => image.src)"""
# Grants are short here, so that a renewal is soon seen.
MANY_GRANTS = {f"BFF_LIMIT_GRANT_{who}": "999/minute" for who in ("GUEST", "USER", "ADDRESS")}


@pytest.fixture(scope="module")
def vendors():
    with Vendors() as running:
        running.api.grant_seconds = 6
        yield running


@pytest.fixture(scope="module")
def shop(tmp_path_factory, vendors):
    shop = NextShop(tmp_path_factory.mktemp("next"), vendors)
    shop.build()
    return shop


@pytest.fixture
def alone(shop):
    """With nothing in front of Next.js."""
    with shop.started(shop.url):
        yield shop


@pytest.fixture
def page(browser):
    uncaught = []  # a hydration mismatch is one
    with browser.new_context(ignore_https_errors=True) as context:
        context.set_default_timeout(PATIENCE_MS)
        context.on("weberror", lambda report: uncaught.append(report.error))
        yield context.new_page()
    assert not uncaught


def expect_grid(page, artwork):
    wanted = re.compile(rf"{artwork}.*&signature=").search
    wait_until(
        lambda: len(list(filter(wanted, page.evaluate(LOADED)))) == 8,
        f"eight mockups of {artwork}",
        saw=lambda: page.evaluate(LOADED),
    )


def sign_generate_and_keep_a_socket(page, caller, credits):
    expect(page.locator("output")).to_have_text(re.compile(f"^{caller} · {credits} left"))
    expect_grid(page, "waves")

    page.get_by_label("Describe your own").fill("moon")
    page.get_by_role("button", name="Generate").click()
    expect(page.locator("output")).to_contain_text(f"· {credits - 1} left")
    expect_grid(page, "moon")

    expect(page.locator("figcaption")).to_have_text("Live preview: open")
    with page.expect_websocket() as renewed:
        pass
    renewed.value.wait_for_event("framereceived")
    page.get_by_label("Angle").fill("30")
    expect(page.locator("figure img")).to_have_attribute("src", re.compile(r"rotate\(30\).*MOON"))


def visit_as_guest_then_user(page, url):
    page.goto(url)
    sign_generate_and_keep_a_socket(page, r"guest:\w+", 5)
    page.get_by_role("link", name="Sign in").click()
    page.get_by_label("Password").fill(PASSWORD)
    page.get_by_role("button").click()
    sign_generate_and_keep_a_socket(page, "user:shopper", 50)
    page.get_by_role("button", name="Sign out").click()
    expect(page.locator("output")).to_have_text(re.compile(r"^guest:\w+ · 4 left"))


def test_the_development_settings_serve_a_guest_and_a_user(alone, page, tmp_path):
    with alone.gateway(tmp_path, alone.guide("development") | MANY_GRANTS):
        visit_as_guest_then_user(page, alone.url)


def test_the_production_settings_do_too_and_pass_the_doctor(shop, page, tmp_path):
    settings = shop.guide("production") | MANY_GRANTS
    with (
        shop.gateway(tmp_path, settings) as gateway,
        Nginx(tmp_path, gateways=[gateway.url], shop=f"http://127.0.0.1:{shop.port}") as nginx,
        shop.started(public_url := f"https://localhost:{nginx.port}"),
    ):
        visit_as_guest_then_user(page, public_url)
        trust = {"REQUESTS_CA_BUNDLE": nginx.directory / "certificate.pem"}
        doctor = shop.doctor(tmp_path, settings | trust, nginx.url)
    assert doctor.returncode == 0, doctor.stdout


def test_the_server_signs_the_hero_and_does_without_a_gateway(alone, tmp_path):
    without = requests.get(alone.url)
    assert without.ok
    assert "signature=" not in without.text
    with alone.gateway(tmp_path, alone.guide("development")):
        hero = re.search(r'<img src="([^"]+)"', requests.get(alone.url).text)[1]
    assert requests.get(hero.replace("&amp;", "&")).headers["Content-Type"] == "image/svg+xml"


@pytest.mark.parametrize("root", ["", "/rewritten"], ids=["gatewayProxy", "gatewayRewrites"])
def test_next_holds_no_stream_back_and_keeps_the_probes_private(
    alone, page, vendors, tmp_path, monkeypatch, root
):
    was_seen = threading.Event()

    def events():
        yield b'data: {"choices": [{"delta": {"content": "first"}}]}\n\n'
        was_seen.wait(60)
        yield b"data: [DONE]\n\n"

    stream = Reply(200, events(), {"Content-Type": "text/event-stream"})
    monkeypatch.setattr(vendors.openai, "answer", lambda request: stream)
    with alone.gateway(tmp_path, alone.guide("development")):
        page.goto(alone.url)
        expect(page.locator("output")).to_contain_text("guest:")
        script = """async (root) => {
          const { gatedFetch } = await import("/api/bff.js");
          const messages = [{ role: "user", content: "Hello" }];
          const json = { model: "small-model", stream: true, messages };
          const { body } = await gatedFetch(`${root}/api/proxy/chat/chat/completions`, { json });
          return new TextDecoder().decode((await body.getReader().read()).value);
        }"""
        first = page.evaluate(script, root)
        was_seen.set()
        probes = [requests.get(alone.url + root + path) for path in ("/metrics", "/readyz")]
        assert {probe.status_code for probe in probes} == {404}
    assert "first" in first
    assert "[DONE]" not in first


@pytest.mark.parametrize(
    ("mistake", "complaints"),
    [
        ({"BFF_ALLOWED_ORIGINS": ""}, ["No guest on localhost can pass the challenge"]),
        ({"BFF_TRUSTED_PROXIES": "1"}, ["can choose its address", "share one address", "nginx"]),
        ({}, ["share one address", "nginx"]),
    ],
    ids=["no origin", "a trusted rewrite", "development settings"],
)
def test_the_doctor_fails_with_only_a_rewrite_in_front(alone, tmp_path, mistake, complaints):
    settings = alone.guide("development") | mistake
    with alone.gateway(tmp_path, settings):
        doctor = alone.doctor(tmp_path, settings, f"{alone.url}/rewritten")
    assert doctor.returncode == 1, doctor.stdout
    assert [complaint for complaint in complaints if complaint not in doctor.stdout] == []


PROXY_SECRET = secrets.token_hex()
ADDRESS_HEADER = "X-Edge-Address"
# A 1 by 1 picture.
PNG = bytes.fromhex(
    "89504e470d0a1a0a0000000d49484452000000010000000108060000001f15c4890000000d49444154"
    "789c63f8cfc0f01f00050001ff89993d1d0000000049454e44ae426082"
)


@pytest.fixture
def hosted(shop, vendors, tmp_path):
    """Starts the gateway of a shop that is set up as on a hosting platform, with these settings."""

    def start(**changes):
        settings = shop.guide("development") | shop.chat_settings(tmp_path) | MANY_GRANTS
        settings |= vendors.upload_settings() | {"BFF_PROXY_SECRET": PROXY_SECRET}
        return shop.gateway(tmp_path, settings | changes)

    with shop.started(
        shop.url, BFF_PROXY_SECRET=PROXY_SECRET, GATEWAY_ADDRESS_HEADER=ADDRESS_HEADER
    ):
        yield start


@contextlib.contextmanager
def visitor(browser, shop, address, **forged):
    """A new guest's page. Its requests to the shop state `address`, as a load balancer would."""
    uncaught = []
    with browser.new_context() as context:
        context.set_default_timeout(PATIENCE_MS)
        context.on("weberror", lambda report: uncaught.append(report.error))
        added = {ADDRESS_HEADER: address, **forged}
        context.route(f"{shop.url}/**", lambda r: r.continue_(headers=r.request.headers | added))
        yield context.new_page()
    assert not uncaught


def ask(page, question):
    page.get_by_label("Ask for advice").fill(question)
    page.get_by_role("button", name="Send").click()


def usage_of(page):
    return page.evaluate("async () => (await fetch('/api/usage')).json()")


def test_a_new_guest_chats_through_the_shops_route_on_its_own_budget(
    shop, hosted, browser, vendors
):
    solved, bills = vendors.turnstile.solved, len(vendors.openai.bills)
    with hosted() as gateway, visitor(browser, shop, "203.0.113.1") as page:
        page.goto(shop.url)
        expect(page.locator("output")).to_contain_text("250 left today, worth 0.0250 USD")
        for turn in (1, 2):
            ask(page, "What suits a mug?")
            expect(page.locator("[data-role=assistant]")).to_have_text([DESCRIPTION] * turn)
            expect(page.get_by_role("button", name="Send")).to_be_visible()

        # At $2.50 and $10 for a million tokens, with each call rounded up to $0.0001.
        billed = vendors.openai.bills[bills:]
        credits = sum(math.ceil((25 * tokens + 100 * out) / 1000) for tokens, out in billed)
        expect(page.locator("output")).to_contain_text(f"{(250 - credits) / 10_000:.4f} USD")
        assert usage_of(page)["today"]["credits"] == credits
        assert (len(billed), vendors.turnstile.solved - solved) == (2, 1)

        with visitor(browser, shop, "203.0.113.2") as other:
            other.goto(shop.url)
            expect(other.locator("output")).to_contain_text("0.0250 USD")
        assert PROXY_SECRET not in gateway.output + page.content()


def test_a_spent_budget_is_shown_in_the_chat(shop, hosted, browser, vendors):
    bills = len(vendors.openai.bills)
    with hosted(BFF_BUDGET_GUEST="0.001 USD/day"), visitor(browser, shop, "203.0.113.1") as page:
        page.goto(shop.url)
        expect(page.locator("output")).to_contain_text("guest:")
        ask(page, "What suits a mug?")
        expect(page.locator("form:has(#question) [role=alert]")).to_contain_text("budget")
    assert len(vendors.openai.bills) == bills


def test_a_guest_uploads_a_picture_and_sees_it_on_every_product(shop, hosted, browser, vendors):
    with hosted(), visitor(browser, shop, "203.0.113.1") as page:
        page.goto(shop.url)
        expect(page.locator("output")).to_contain_text("guest:")
        file = {"name": "art.png", "mimeType": "image/png", "buffer": PNG}
        page.get_by_label("Or use your own picture").set_input_files(file)
        expect_grid(page, "uploads")
    assert [file.body for file in vendors.bucket.files.values()] == [PNG]


def test_guests_at_different_addresses_are_limited_apart(shop, hosted, browser, vendors):
    script = """async (url) => {
      const { bffSigner } = await import("/api/bff.js");
      return bffSigner()(url).then(() => "signed", ({ code }) => code);
    }"""

    def outcome_at(address, **forged):
        with visitor(browser, shop, address, **forged) as page:
            page.goto(f"{shop.url}/api/auth/signin")  # a page that signs nothing by itself
            mockup = f"{vendors.edge.url}/tee?asset=a&shop={vendors.edge.shop_id}"
            return page.evaluate(script, mockup)

    with hosted(BFF_LIMIT_SIGN_ADDRESS="1/day"):
        assert [outcome_at(f"203.0.113.{n}") for n in (1, 2)] == ["signed", "signed"]
        assert outcome_at("203.0.113.1", **{"BFF-Client-Address": "203.0.113.3"}) == "rate_limited"
        assert outcome_at("203.0.113.4, 203.0.113.2") == "rate_limited"


def test_only_the_shop_reaches_the_gateway_and_only_the_gateway_the_chat_route(shop, hosted):
    with hosted() as gateway:
        direct = gateway.get("/api/bff.js")
        assert (direct.status_code, direct.json()["code"]) == (403, "forbidden")
        through = requests.get(f"{shop.url}/api/bff.js", headers={"BFF-Proxy-Secret": "wrong"})
        assert (through.status_code, through.headers["Content-Encoding"]) == (200, "gzip")
        assert PROXY_SECRET not in str(through.headers)
        assert "signature=" in requests.get(shop.url).text  # serverSigner sends the secret too

    route, token = f"{shop.url}/internal/chat", {"BFF-Token": "made-up"}
    assert requests.post(route, json={}, headers=token).status_code == 403
    as_gateway = token | {"Authorization": f"Bearer {shop.route_key}"}
    system = {"messages": [None, {"role": "system", "parts": [{"type": "text", "text": "a"}]}]}
    for body in ("{", "null", json.dumps(system)):
        assert requests.post(route, data=body, headers=as_gateway).status_code == 400


def test_off_vercel_the_address_header_must_be_named(shop):
    with shop.started(shop.url, BFF_PROXY_SECRET=PROXY_SECRET):
        refused = requests.get(f"{shop.url}/api/usage")
        assert requests.get(f"{shop.url}/api/auth/session").ok
    assert (refused.status_code, refused.json()["code"]) == (503, "not_configured")
    assert "GATEWAY_ADDRESS_HEADER" in refused.json()["message"]


def test_on_vercel_the_address_comes_from_its_own_header(shop, api):
    variables = {"BFF_PROXY_SECRET": PROXY_SECRET, "VERCEL": "1", "GATEWAY_URL": api.url}
    with shop.started(shop.url, **variables):
        headers = {"X-Real-IP": "203.0.113.1", "BFF-Client-Address": "203.0.113.2"}
        requests.get(f"{shop.url}/api/proxy/a/b%20c?d=e", headers=headers)
        requests.get(f"{shop.url}/api/usage", headers={"BFF-Client-Address": "203.0.113.2"})
    stated, unstated = api.received
    assert stated.target == "/api/proxy/a/b%20c?d=e"
    assert stated.headers["bff-client-address"] == "203.0.113.1"
    assert "bff-client-address" not in map(str.lower, unstated.headers)
