import json

import pytest
from flask import Response
from playwright.sync_api import expect

from rig.machine import wait_until
from tests.browser.markup import images, wait_for_images
from tests.support.browser import launch_options

SCRIPT = "**/turnstile/v0/api.js*"
GRANT = "(options) => outcome(bff.gatedFetch('/api/realtime-grant', { json: {}, ...options }))"
SIGN = "() => outcome(bff.bffSigner()('https://img.example/a'))"
START_ALL_THREE = """(url) => {
  window.results = Promise.all([
    outcome(bff.bffSigner("/api/sign")(url).then(loads)),
    outcome(bff.gatedFetch("/api/realtime-grant", { json: {} })),
    outcome(bff.gatedFetch("/api/generate", { json: { prompt: "waves" } })),
  ]);
}"""


def start_grant(page):
    page.evaluate(f"() => {{ window.result = ({GRANT})() }}")


def test_signing_a_grant_and_generation_at_once_share_one_challenge(site, guest):
    guest.evaluate(START_ALL_THREE, site.mockup("a"))
    assert guest.evaluate("results") == [True, 200, 200]
    assert site.vendors.turnstile.solved == 1
    assert site.vendors.api.billed_prompts == ["waves"]
    assert guest.locator(".bff-challenge").count() == 0


def test_two_tabs_share_one_challenge(site, guest):
    site.vendors.turnstile.interactive = True  # keeps the challenge open until both tabs wait
    other_tab = site.open(guest.context.new_page())
    guest.evaluate(START_ALL_THREE, site.mockup("a"))
    expect(guest.get_by_role("checkbox")).to_be_in_viewport()
    other_tab.evaluate(START_ALL_THREE, site.mockup("b"))
    wait_until(lambda: other_tab.evaluate("navigator.locks.query()")["pending"])

    guest.get_by_role("checkbox").click()
    assert guest.evaluate("results") == other_tab.evaluate("results") == [True, 200, 200]
    assert site.vendors.turnstile.solved == 1


def test_a_tab_that_is_stuck_does_not_hold_up_another(site, guest):
    site.vendors.turnstile.interactive = True
    start_grant(guest)
    expect(guest.get_by_role("checkbox")).to_be_visible()
    site.vendors.turnstile.interactive = False

    other_tab = site.open(guest.context.new_page())
    other_tab.clock.install()
    start_grant(other_tab)
    wait_until(lambda: other_tab.evaluate("navigator.locks.query()")["pending"])
    other_tab.clock.fast_forward(31_000)
    assert other_tab.evaluate("result") == 200


def test_a_slow_call_that_met_the_challenge_does_not_hold_up_signing(site, guest):
    site.vendors.turnstile.interactive = True
    guest.evaluate("() => { window.slow = bff.gatedFetch('/api/generate', {json: {prompt: 'a'}}) }")
    expect(guest.get_by_role("checkbox")).to_be_visible()
    release = site.hold_next("/api/generate")
    guest.evaluate("(url) => { window.signed = bff.bffSigner()(url) }", site.mockup("a"))
    guest.get_by_role("checkbox").click()

    assert guest.evaluate("signed.then(loads)")
    assert site.vendors.api.billed_prompts == []
    release.set()
    assert guest.evaluate("outcome(slow)") == 200


def test_the_checkbox_can_be_reached_over_a_modal_dialog(site, page):
    site.vendors.turnstile.interactive = True
    site.open(page, "<dialog>Basket</dialog>").evaluate("document.body.firstChild.showModal()")
    start_grant(page)
    page.get_by_role("checkbox").click()
    assert page.evaluate("result") == 200


def test_a_call_before_the_script_has_loaded_waits_for_it(guest):
    held = []
    guest.route(SCRIPT, lambda route: held.append(route))
    start_grant(guest)
    wait_until(lambda: guest.evaluate("!window.turnstile") and held)
    held[0].continue_()
    assert guest.evaluate("result") == 200


def test_a_blocked_script_is_a_clear_error_and_a_later_call_tries_afresh(guest):
    guest.route(SCRIPT, lambda route: route.abort("blockedbyclient"), times=1)
    error = guest.evaluate(GRANT)
    assert error["code"] == "challenge_blocked"
    assert "content blocker" in error["message"]
    assert guest.evaluate(GRANT) == 200


@pytest.mark.parametrize(
    ("pattern", "interference"),
    [
        pytest.param(SCRIPT, lambda route: None, id="the script hangs"),
        pytest.param(SCRIPT, lambda route: route.fulfill(body=""), id="the script is emptied"),
        pytest.param("**/turnstile/v0/solve", lambda route: None, id="the widget is silent"),
    ],
)
def test_silence_ends_in_an_error_and_a_later_call_tries_afresh(guest, pattern, interference):
    seen = []
    guest.clock.install()
    guest.route(pattern, lambda route: seen.append(interference(route)), times=1)
    start_grant(guest)
    wait_until(lambda: guest.evaluate("true") and seen)
    guest.clock.fast_forward(31_000)

    assert guest.evaluate("result")["code"] == "challenge_timeout"
    assert guest.locator(".bff-challenge").count() == 0
    assert guest.evaluate(GRANT) == 200


def test_a_visitor_who_is_asked_to_click_gets_more_time(site, guest):
    site.vendors.turnstile.interactive = True
    guest.clock.install()
    start_grant(guest)
    expect(guest.get_by_role("checkbox")).to_be_visible()
    guest.clock.fast_forward(45_000)
    guest.get_by_role("checkbox").click()
    assert guest.evaluate("result") == 200


def test_a_widget_error_is_passed_on(site, guest):
    site.vendors.turnstile.site_key = "another"
    error = guest.evaluate(GRANT)
    assert error["code"] == "challenge_failed"
    assert "invalid-sitekey" in error["message"]


@pytest.mark.parametrize(
    ("setting", "value", "code"),
    [("token_seconds", 0, "challenge_failed"), ("secret", "rotated", "challenge_unavailable")],
)
def test_a_token_that_earns_no_cookie_is_not_tried_again(site, guest, setting, value, code):
    setattr(site.vendors.turnstile, setting, value)
    assert guest.evaluate(GRANT)["code"] == code
    assert site.vendors.turnstile.solved == 1


def test_a_visitor_whose_cookie_has_gone_is_challenged_again(site, guest):
    assert guest.evaluate(GRANT) == 200
    guest.context.clear_cookies()
    assert guest.evaluate(GRANT) == 200
    assert site.vendors.turnstile.solved == 2


@pytest.mark.parametrize("call", [GRANT, SIGN], ids=["a grant", "signing"])
def test_blocked_cookies_are_named_and_cost_one_challenge(site, browser, tmp_path, call):
    preferences = tmp_path / "profile" / "Default" / "Preferences"
    preferences.parent.mkdir(parents=True)
    block_all = {"profile": {"default_content_setting_values": {"cookies": 2}}}
    preferences.write_text(json.dumps(block_all))
    chromium = browser.browser_type
    options = launch_options(chromium, needs_profile=True)
    with chromium.launch_persistent_context(tmp_path / "profile", **options) as context:
        page = site.open(context.new_page())
        errors = [page.evaluate(call) for _call in range(3)]

    assert [error["code"] for error in errors] == ["cookies_blocked"] * 3
    assert "Cookies are blocked" in errors[0]["message"]
    assert site.vendors.turnstile.solved == 1


def test_a_challenge_from_elsewhere_cannot_name_a_script_to_run(site, guest):
    challenge = json.dumps({"code": "challenge_required", "scriptUrl": "/planted.js"})
    site.answer_next("/elsewhere", Response(challenge, 401), Response(challenge, 401))
    assert guest.evaluate("outcome(bff.gatedFetch('/elsewhere'))")["code"] == "challenge_required"
    assert site.statuses("/elsewhere") == [401, 401]
    assert not site.calls("/planted.js")


def test_a_bundled_copy_finds_the_gateway_from_the_address_it_is_given(new_site, page):
    site = new_site.start(prefix="/gateway")
    source = site.app.test_client().get("/api/bff.js").data
    site.answer_next("/bundle.js", Response(source, content_type="text/javascript"))
    script = """async (url) => {
      const { bffSigner } = await import("/bundle.js");
      return loads(await bffSigner("/gateway/api/sign")(url));
    }"""
    assert site.open(page).evaluate(script, site.mockup("a"))


def test_a_new_guests_first_images_take_two_requests(site, page):
    wait_for_images(site.open(page, images(*site.mockups(3))), 3)
    assert site.requests() == [("/api/sign", 401), ("/api/sign", 200)]


def test_a_cookie_that_is_dropped_unseen_is_named_at_the_next_call(site, guest):
    def drop_cookie(environ, start_response):
        def start(status, headers):
            return start_response(status, [pair for pair in headers if pair[0] != "Set-Cookie"])

        return site.app(environ, start)

    for path in ("/api/sign", "/api/usage"):
        site.answer_next(path, *[drop_cookie] * 9)
    assert guest.evaluate("(url) => bff.bffSigner()(url).then(loads)", site.mockup("a"))
    assert [guest.evaluate(SIGN)["code"] for _call in range(3)] == ["cookies_blocked"] * 3
    assert site.vendors.turnstile.solved == 2


def test_a_tab_that_was_refused_before_anothers_cookie_came_solves_nothing(site, guest):
    other_tab = site.open(guest.context.new_page())
    release = site.hold_next("/api/sign")
    other_tab.evaluate("(url) => { window.signed = bff.bffSigner()(url) }", site.mockup("a"))
    other_tab.evaluate("""() => {
      window.channel = new BroadcastChannel("bff:challenge");
      window.heard = new Promise((done) => (channel.onmessage = done));
    }""")
    wait_until(lambda: site.calls("/api/sign"))
    assert guest.evaluate(GRANT) == 200
    other_tab.evaluate("heard.then(() => {})")
    release.set()
    assert other_tab.evaluate("signed.then(loads)")
    assert site.vendors.turnstile.solved == 1


def fail_widget_with(page, code):
    """Have the widget's first try end in `code`, and wait until it has been reported."""
    reply = {"json": {"error": code}, "headers": {"Access-Control-Allow-Origin": "*"}}
    page.route("**/turnstile/v0/solve", lambda route: route.fulfill(**reply), times=1)
    page.evaluate("""() => {
      window.reported = new Promise((done) => {
        Object.defineProperty(window, "turnstile", { configurable: true, set(value) {
          const { render } = value;
          value.render = (box, options) => (window.widget = render(box, {
            ...options, "error-callback": (code) => done(options["error-callback"](code)),
          }));
          Object.defineProperty(window, "turnstile", { value });
        } });
      });
    }""")
    start_grant(page)
    page.evaluate("reported")


@pytest.mark.parametrize("code", ["300030", "600010", "110600"])
def test_an_error_that_the_widget_retries_is_waited_out(guest, code):
    fail_widget_with(guest, code)
    guest.evaluate("turnstile.reset(widget)")  # as Cloudflare's does by itself
    assert guest.evaluate("result") == 200


def test_retries_that_never_succeed_end_in_the_widgets_error(guest):
    guest.clock.install()
    fail_widget_with(guest, "300030")
    guest.clock.fast_forward(31_000)
    error = guest.evaluate("result")
    assert error["code"] == "challenge_failed"
    assert "300030" in error["message"]
