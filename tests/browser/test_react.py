"""sign-gateway/react, always under Strict Mode."""

import json

import pytest
from playwright.sync_api import expect

from rig.machine import wait_until
from tests.browser.markup import FAR_DOWN, PIXEL, wait_for_images
from tests.browser.site import expiring, refusal
from tests.browser.tools import load, run

IMGIX = "https://shop.imgix.example"


@pytest.fixture
def site(new_site, page, tmp_path):
    page.route(f"{IMGIX}/**", lambda route: route.fulfill(body=PIXEL, content_type="image/svg+xml"))
    return new_site.start(
        **new_site.vendors.upload_settings(),
        **new_site.vendors.api_settings(tmp_path / "apis.toml"),
        IMGIX_URL=IMGIX,
        IMGIX_TOKEN="an-imgix-token-for-these-tests",
    )


@pytest.fixture(autouse=True)
def complaints(page):
    """React reports a mismatch or a misuse on the console, and that fails the test."""
    heard = []
    page.on("console", lambda line: line.type in ("error", "warning") and heard.append(line.text))
    yield heard
    assert [text for text in heard if "Failed to load resource" not in text] == []


@pytest.fixture
def shop(site, page, built):
    """A signed-in visitor's page, with an empty root."""
    page.goto(f"{site.url}/sign-in")
    page.evaluate("document.body.innerHTML = '<main></main>'")
    return load(site, page, built / "react.mjs")


def show(page, **parts):
    page.evaluate("(parts) => app.show(parts)", parts)


def expect_shown(page, **values):
    def shown():
        return json.loads(page.locator("output").text_content())

    wait_until(lambda: shown() == values, str(values), saw=shown)


def test_a_server_rendered_page_hydrates_and_its_grid_makes_one_request(site, page, built):
    urls = site.mockups(24)
    parts = {"Grid": {"urls": urls}, "Usage": {}, "Editor": {"product": "tee"}}
    html = run("node", built / "server.mjs", json.dumps(parts))
    assert html.count("<img") == 24
    assert site.vendors.edge.url not in html
    assert site.requests() == []

    site.open(page, f"<main>{html}</main>")  # with /api/bff.js too, which must leave them alone
    site.vendors.turnstile.interactive = True  # keeps the challenge open until all have met it
    load(site, page, built / "react.mjs").evaluate("(parts) => app.hydrate(parts)", parts)
    wait_until(lambda: page.evaluate("true") and site.statuses("/api/sign") == [401])
    page.get_by_role("checkbox").click()
    wait_for_images(page, 24)
    expect(page.locator("main")).to_contain_text(
        '{"tier":"guest"}{"state":"open","hasMessage":true}'
    )
    assert site.statuses("/api/sign") == [401, 200]
    assert len(site.calls("/api/realtime-grant", 200)) == 1
    assert site.vendors.turnstile.solved == 1


def test_widths_make_a_signed_srcset_once_the_image_is_near(site, shop):
    shop.evaluate("(html) => document.body.insertAdjacentHTML('afterbegin', html)", FAR_DOWN)
    plain, marked = site.mockup("a"), site.mockup("b-{width}")
    show(shop, Grid={"urls": [plain, marked], "widths": [200, 400], "sizes": "200px"}, Usage={})
    expect_shown(shop, tier="user")
    assert site.statuses("/api/usage") == [200]
    assert not site.calls("/api/sign")

    shop.locator("img").first.scroll_into_view_if_needed()
    wait_for_images(shop, 2)
    [call] = site.calls("/api/sign")
    narrow = [f"{plain}&width=200", site.mockup("b-200")]
    assert sorted(call.urls) == sorted([*narrow, f"{plain}&width=400", site.mockup("b-400")])
    chosen = shop.evaluate("[...document.images].map((image) => image.currentSrc)")
    assert [url.partition("&signature=")[0] for url in chosen] == narrow


def test_a_refused_image_says_why_until_its_src_is_put_right(site, shop, complaints):
    show(shop, Grid={"urls": [site.mockup("a") + "0"]})
    expect(shop.locator("img")).to_have_attribute("data-sign-error", "wrong_shop")
    show(shop, Grid={"urls": [site.mockup("a")]})
    wait_for_images(shop, 1)
    assert shop.locator("img").get_attribute("data-sign-error") is None
    assert "GatewayError" in complaints.pop()


def test_a_late_signature_is_not_given_for_a_newer_url(site, shop):
    old, new = site.mockups(2)
    release = site.hold_next("/api/sign")
    show(shop, Link={"url": old})
    wait_until(lambda: site.calls("/api/sign"))
    show(shop, Link={"url": new + "0"})
    expect_shown(shop, error="wrong_shop")
    with shop.expect_event("requestfinished"):
        release.set()
    shop.evaluate("new Promise((done) => requestIdleCallback(done))")
    expect_shown(shop, error="wrong_shop")


def test_a_url_that_was_wanted_offline_is_signed_on_reconnecting(site, shop):
    shop.context.set_offline(True)
    show(shop, Link={"url": site.mockup("a")})
    expect_shown(shop, error="network_error")
    shop.context.set_offline(False)
    expect(shop.locator("output")).to_contain_text("&signature=")


def test_generating_in_an_effect_pays_once_and_updates_the_usage(site, shop):
    release = site.hold_next("/api/generate")
    show(shop, Generator={"prompt": "waves"})
    expect_shown(shop, isPending=True, credits=0)
    release.set()
    expect_shown(shop, image=site.vendors.api.artwork_url("waves"), isPending=False, credits=1)
    assert site.vendors.api.billed_prompts == ["waves"]

    site.answer_next("/api/generate", refusal(429, "budget_exceeded", retry_after=9))
    show(shop, Generator={"prompt": "hills"})
    expect_shown(shop, error="budget_exceeded", isPending=False, credits=1)


def test_one_socket_lasts_across_renders_until_it_is_disabled(site, shop):
    sockets, sent = [], []
    shop.on("websocket", lambda socket: sockets.append(socket) or socket.on("framesent", record))

    def record(frame):
        sent.append(json.loads(frame)["product"])

    show(shop, Editor={"product": "tee"})
    expect_shown(shop, state="open", hasMessage=True)
    show(shop, Editor={"product": "mug"})
    wait_until(lambda: shop.evaluate("true") and "mug" in sent)
    show(shop, Editor={"product": "mug", "enabled": False})
    expect_shown(shop, state="closed")
    wait_until(lambda: shop.evaluate("true") and sockets[0].is_closed())
    assert (sent, len(sockets)) == (["tee", "mug"], 1)
    assert site.statuses("/api/realtime-grant") == [200]


def test_an_image_shows_if_any_of_its_widths_was_signed(site, shop):
    show(shop, Picture={"src": f"{IMGIX}/a.png?w={{width}}", "widths": [400, 99_999]})
    wait_for_images(shop, 1)
    image = shop.locator("img")
    assert image.get_attribute("srcset") == image.get_attribute("src") + " 400w"
    assert image.get_attribute("data-sign-error") is None


def test_a_url_is_signed_again_before_it_expires(site, shop):
    shop.clock.install()
    site.answer_next("/api/sign", expiring("first"), refusal(503, "down"), expiring("second"))
    show(shop, Link={"url": site.mockup("a")})
    expect_shown(shop, url="first")
    shop.clock.fast_forward(460_000)
    expect_shown(shop, url="first", error="down")
    shop.clock.fast_forward(2000)
    expect_shown(shop, url="second")


def test_fill_and_priority_work_as_in_next_image(site, shop):
    shop.evaluate("(html) => document.body.insertAdjacentHTML('afterbegin', html)", FAR_DOWN)
    ignored = {"quality": 80, "placeholder": "blur", "blurDataURL": "data:,", "unoptimized": True}
    show(shop, Picture={"src": site.mockup("a"), "fill": True, "priority": True, **ignored})
    wait_for_images(shop, 1)
    image = shop.locator("img")
    assert [image.bounding_box()[side] for side in ("width", "height")] == [120, 90]
    names = image.evaluate("(image) => image.getAttributeNames().sort()")
    assert names == ["alt", "fetchpriority", "loading", "src", "style"]


def test_a_local_src_is_shown_unsigned_and_rendered_on_the_server(site, shop, built):
    path = site.serve("logo.svg", PIXEL)
    imported = {"src": path, "width": 9, "height": 9}
    for src in (path, f".{path}", f"data:image/svg+xml,{PIXEL}", imported):
        show(shop)
        expect(shop.locator("img")).to_have_count(0)
        show(shop, Picture={"src": src, "loading": "eager"})
        wait_for_images(shop, 1)
    assert shop.locator("img").get_attribute("width") == "9"
    assert site.requests() == []
    assert f'src="{path}"' in run(
        "node", built / "server.mjs", json.dumps({"Grid": {"urls": [path]}})
    )


def test_the_shops_own_signer_is_still_given_a_path(site, shop):
    path = site.serve("logo.svg", PIXEL)
    shop.evaluate("app.show({ Picture: { src: '/logo.svg', signer: async (p) => '/files' + p } })")
    expect(shop.locator("img")).to_have_attribute("src", path)


def test_an_upload_can_fail_succeed_be_cancelled_and_be_reset(site, shop):
    def choose(content_type):
        file = {"name": "art", "mimeType": content_type, "buffer": b"pixels"}
        shop.locator("input").set_input_files(file)

    show(shop, Uploader={})
    choose("text/html")
    expect_shown(shop, isPending=False, progress=0, uploads=0, error="unsupported_media_type")
    choose("image/png")
    [key] = wait_until(lambda: list(site.vendors.bucket.files))
    expect_shown(shop, isPending=False, progress=1, uploads=1, file=key)

    release = site.hold_next("/api/upload-grant")
    choose("image/webp")
    expect_shown(shop, isPending=True, progress=0, uploads=1, file=key)
    with shop.expect_event("requestfailed"):
        shop.get_by_role("button", name="Cancel").click()
    expect_shown(shop, isPending=False, progress=0, uploads=1, file=key)
    shop.get_by_role("button", name="Reset").click()
    expect_shown(shop, isPending=False, progress=0, uploads=1)
    release.set()


@pytest.mark.parametrize("client", ["gatewayFetch", "gatedFetch"])
@pytest.mark.parametrize("stream", [False, True])
def test_the_usage_is_read_again_once_a_chat_has_been_settled(site, shop, client, stream):
    show(shop, Spent={})
    expect_shown(shop, credits=0)
    chat = {
        "model": "small-model",
        "stream": stream,
        "messages": [{"role": "user", "content": "a"}],
    }
    # The served copy of the client makes the call, and the bundled copy has the hook.
    script = """async ([client, body]) => {
      const bff = await import("/api/bff.js");
      const url = bff.proxyUrl("chat/chat/completions");
      const headers = { "Content-Type": "application/json" };
      const response = await bff[client](url, { method: "POST", headers, body });
      await response.text();
      return [response.url, (await (await fetch("/api/usage")).json()).today.credits];
    }"""
    url, credits = shop.evaluate(script, [client, json.dumps(chat)])
    assert url == f"{site.url}/api/proxy/chat/chat/completions"
    assert credits > 0
    expect_shown(shop, credits=credits)
