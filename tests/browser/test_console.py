"""The console in Chromium, beside a shop's page."""

import pytest
from click.testing import CliRunner
from playwright.sync_api import expect

from bff.cli import main
from rig.machine import wait_until
from rig.redis_servers import RedisServer
from tests.admin.console.shop import IN_MONEY, Console
from tests.browser.test_images import add, images, wait_for_images
from tests.support.axe import violations
from tests.support.scripted import ScriptedServer, reply
from tests.support.shop import UPLOAD_SETTINGS

GENERATE = "outcome(bff.gatedFetch('/api/generate', { json: { prompt: 'a barn' } }))"
USAGE = "outcome(bff.gatedFetch('/api/usage'))"
ODD_ID = '<img src=x onerror=alert(1)>"\u202egnp\r\0\x1b \u05d0'
ODD_ID_SHOWN = '<img src=x onerror=alert(1)>"\\u202egnp\\r\\x00\\x1b \u05d0'

in_money = pytest.mark.parametrize(
    "console", [IN_MONEY | UPLOAD_SETTINGS], indirect=True, ids=["USD"]
)


@pytest.fixture
def console(request, shop_settings):
    """A console on the store that `site` uses. A test may give it more settings."""
    with Console(shop_settings | getattr(request, "param", {})) as running:
        yield running


@pytest.fixture
def tab(page, console):
    """The operator's tab. Anything that the page's policy blocks fails the test."""
    tab, messages = page.context.new_page(), []
    tab.on("console", lambda message: messages.append(message.text))
    tab.goto(console.link)
    yield tab
    assert [text for text in messages if "Content Security Policy" in text] == []


def update(tab):
    """What the page does by itself every two seconds."""
    tab.evaluate("import('/static/live.js').then((live) => live.refresh())")


def press(tab, button, then):
    tab.get_by_role("button", name=button, exact=True).first.click()
    tab.get_by_role("dialog").get_by_role("button", name=then, exact=True).click()
    expect(tab.get_by_role("dialog")).to_have_count(0)


def code_of(page, call):
    outcome = page.evaluate(call)
    return outcome if isinstance(outcome, int) else outcome["code"]


def test_blocking_a_caller_stops_its_page(site, member, tab):
    add(member, images(site.mockup("before")))
    wait_for_images(member, 1)

    press(tab, "Block user:7", "Block")  # the row arrives by itself
    expect(tab.locator("#blocks")).to_contain_text("user:7")
    wait_until(lambda: code_of(member, USAGE) == "blocked", "the block")
    with member.expect_response("**/api/sign") as signing:
        add(member, images(site.mockup("after")))
    assert signing.value.json()["code"] == "blocked"
    assert member.locator("img").last.get_attribute("src") is None
    assert code_of(member, GENERATE) == "blocked"

    press(tab, "Unblock user:7", "Unblock")
    wait_until(lambda: code_of(member, GENERATE) == 200, "the block to be lifted")


def test_a_pause_stops_generation_while_images_go_on_loading(site, member, tab):
    controls = site.app.extensions["bff"].controls
    assert code_of(member, GENERATE) == 200

    press(tab, "Pause spending", "Pause")
    expect(tab.locator("#state")).to_contain_text("Spending is paused")
    controls.poll()
    assert code_of(member, GENERATE) == "paused"
    add(member, images(*site.mockups(3)))
    wait_for_images(member, 3)

    press(tab, "Resume spending", "Resume")
    controls.poll()
    assert code_of(member, GENERATE) == 200


def test_a_callers_text_stays_text_and_its_button_acts_on_the_exact_id(console, tab):
    console.add(ODD_ID, credits=1, api=ODD_ID)
    console.operator.pause(reason=ODD_ID)
    update(tab)
    expect(tab.locator("#callers bdi")).to_have_text(ODD_ID_SHOWN)
    tab.locator("#callers [data-opens=block]").click()
    tab.keyboard.press("Enter")
    expect(tab.locator("#blocks bdi")).to_have_text(ODD_ID_SHOWN)
    assert [block.who for block in console.operator.status().blocks] == [ODD_ID]
    assert tab.locator("img").count() == 1  # the logo
    assert not set("\u202e\x1b\r") & set(tab.locator("body").text_content())


def test_an_update_moves_no_button_from_under_the_pointer(console, tab):
    console.add("user:calm", credits=5)
    update(tab)
    button = tab.get_by_role("button", name="Block user:calm")
    button.hover()
    place = button.bounding_box()

    # A new leader, a longer list of APIs and a taller banner, and then a shorter one.
    for number in range(7):
        console.add(f"user:{number}", credits=50, api=f"api-{number}")
    console.add("user:calm", credits=1)
    for change in (lambda: console.operator.pause(reason="long " * 99), console.operator.resume):
        change()
        update(tab)
        assert button.bounding_box() == pytest.approx(place, abs=1)
    expect(tab.locator("#callers td.ranked")).to_have_text(["6"])
    expect(tab.locator("#callers .held")).to_be_visible()

    tab.mouse.move(0, 0)
    update(tab)
    expect(tab.locator("#callers td.ranked")).to_have_text(["50"] * 7 + ["6"])


def test_it_works_by_keyboard_and_updates_wipe_nothing_that_is_typed(console, tab):
    def type_during_an_update(first, rest):
        tab.keyboard.type(first)
        console.add("user:other", credits=1)
        update(tab)
        tab.keyboard.type(rest)

    console.add("user:42", credits=1)
    tab.keyboard.press("/")
    type_during_an_update("user:", "42")
    expect(tab.locator("#callers bdi")).to_have_text(["user:42"])
    for key in ("Tab", "Tab", "Enter"):
        tab.keyboard.press(key)
    type_during_an_update("2", "5")
    tab.keyboard.press("Tab")
    type_during_an_update("A failed", " order\n")
    expect(tab.locator("#notice")).to_contain_text("Gave user:42 25 more credits")
    expect(tab.locator("#changes")).to_contain_text("A failed order")
    expect(tab.get_by_role("button", name="Credit user:42")).to_be_focused()


@in_money
def test_a_row_opens_by_keyboard_and_focus_is_never_lost(console, tab):
    for _ in range(6):
        console.add_call("user:42", 151)
    console.add_refusals("user:42", "budget_exceeded")
    update(tab)
    row = tab.get_by_role("button", name="user:42", exact=True)
    tab.keyboard.press("/")
    tab.keyboard.press("Tab")
    console.add_call("user:1", 5000)  # opening the row also moves it down
    tab.keyboard.press("Enter")
    expect(row).to_have_attribute("aria-expanded", "true")
    expect(row).to_be_focused()
    expect(tab.locator(".reasons")).to_contain_text("A budget or the cap")
    expect(tab.locator(".calls b")).to_have_text(["$0.0151"] * 5)

    for key in ("Tab", "Tab", "Tab", "Enter"):  # past Credit and Block, to the button for more
        tab.keyboard.press(key)
    expect(tab.locator(".calls li")).to_have_count(6)
    expect(tab.locator(".panel footer")).to_be_focused()

    for key in ("Shift+Tab", "Shift+Tab", "Enter"):
        tab.keyboard.press(key)
    tab.keyboard.type("0.25\n")
    expect(tab.locator("#notice")).to_contain_text("Gave user:42 $0.25 more")
    assert console.operator.record()[0].credits == 2500

    for key in ("Shift+Tab", "Space"):
        tab.keyboard.press(key)
    expect(tab.locator(".panel")).to_have_count(0)
    expect(row).to_be_focused()


@in_money
def test_an_open_row_leaves_ids_readable_on_a_phone(console, tab):
    console.add_call("user:6021", 12_345, model="m" * 80, request_id="r" * 64, input_tokens=9)
    tab.set_viewport_size({"width": 375, "height": 700})
    update(tab)
    name = tab.locator("[data-expands] bdi")
    closed = name.bounding_box()
    name.click()
    expect(tab.locator(".calls li")).to_have_count(1)
    assert name.bounding_box()["width"] == closed["width"] > 60
    assert tab.evaluate("document.documentElement.scrollWidth") <= 375
    for width in (320, 950):  # the four rankings stay inside their box
        tab.set_viewport_size({"width": width, "height": 700})
        assert tab.locator("main .choice").evaluate("box => box.scrollWidth <= box.clientWidth")


@in_money
def test_axe_finds_no_fault_in_any_state(console, tab, page, shop_settings, tmp_path):
    assert violations(tab) == []  # an empty store
    for outcome in ("running", "settled", "refunded", "held"):
        request_id = console.add_call("user:1", 11_000, outcome=outcome, model="small")
    console.add_refusals("user:1", "rate_limited")
    console.operator.block("user:1", reason="A script")
    console.operator.credit("user:1", "1 USD")
    console.operator.pause()
    tab.get_by_role("searchbox", name="request id").fill(request_id)
    expect(tab.locator(".found")).to_contain_text(request_id)
    tab.locator("[data-expands]").click()
    expect(tab.locator(".reasons")).to_be_visible()
    tab.get_by_text("Figures by day").click()
    tab.get_by_role("button", name="Block", exact=True).click()
    assert violations(tab) == []  # a dialog
    tab.keyboard.type("1\n")
    expect(tab.locator("#notice")).to_contain_text("Did you mean user:1?")
    assert violations(tab) == []
    tab.emulate_media(color_scheme="dark")
    tab.set_viewport_size({"width": 375, "height": 700})
    assert violations(tab) == []

    page.goto(f"{tab.url}?by=nothing")
    assert violations(page) == []
    report = tmp_path / "report.html"
    CliRunner().invoke(main, ["usage", "--html", str(report)], env=shop_settings | IN_MONEY)
    page.goto(report.as_uri())
    assert violations(page) == []


def test_a_refused_form_says_why_and_keeps_its_text(tab):
    tab.get_by_role("button", name="Block", exact=True).click()
    tab.keyboard.type("10.0.0.0/8\n")
    expect(tab.get_by_role("alert")).to_contain_text("one IPv4 address")
    expect(tab.locator("#block [name=who]")).to_have_value("10.0.0.0/8")


def test_long_lists_grow_on_request_and_fit_a_phone(console, tab):
    console.block_many(10_000)
    console.add("w" * 512, credits=999_999_999, api="w" * 64)
    console.operator.block("w" * 512, reason="w" * 500)
    tab.set_viewport_size({"width": 340, "height": 700})
    update(tab)
    tab.get_by_role("button", name="Show more blocks").click()
    expect(tab.locator("#blocks li")).to_have_count(25)
    assert tab.evaluate("document.documentElement.scrollWidth") <= 340


def test_an_outage_of_the_store_or_the_console_is_said_plainly(page, shop_settings, tmp_path):
    with (
        RedisServer(tmp_path) as redis,
        Console(shop_settings | {"BFF_STORE": redis.url}) as console,
    ):
        console.operator.pause()
        page.goto(console.link)
        redis.kill()
        update(page)
        expect(page.locator("#state")).to_contain_text("The store is down")
        page.get_by_role("button", name="Resume spending").click()
        page.keyboard.press("Enter")
        expect(page.get_by_role("alert")).to_contain_text("has not confirmed this")

        assert page.reload().status == 503
        redis.start()
        expect(page.get_by_role("heading", name="Spend by day")).to_be_visible()
        expect(page.locator("#state")).not_to_contain_text("down")
    update(page)
    expect(page.get_by_text("The console is not answering")).to_be_visible()


def test_another_port_gets_no_cookie_no_frame_and_no_action(console, tab, page):
    with ScriptedServer(lambda request: reply(200, {})) as neighbour:
        page.goto(neighbour.url)
        page.evaluate(
            """(home) => {
              const frame = Object.assign(document.createElement("iframe"), { src: home });
              const request = { method: "POST", mode: "no-cors", credentials: "include" };
              return Promise.allSettled([
                fetch(home + "pause", { ...request, body: "{}" }),
                new Promise((resolve) => (document.body.appendChild(frame).onload = resolve)),
              ]);
            }""",
            tab.url,
        )
        assert "bff_console" not in str([request.headers for request in neighbour.received])
    assert not page.frames[1].url.startswith(console.origin)
    assert console.operator.record() == []


def test_the_used_link_leads_back_only_in_the_browser_that_used_it(console, tab, page, browser):
    page.goto(console.link, wait_until="commit")
    expect(page).to_have_url(tab.url)
    with browser.new_context() as stranger:
        other = stranger.new_page()
        assert [other.goto(url).status for url in (console.link, tab.url)] == [403, 403]
