"""The demo as a newcomer meets it: the real command, in a real browser."""

import re
import struct
import zlib
from functools import partial

import pytest
import requests
from playwright.sync_api import expect

from rig.machine import wait_until
from tests.sandbox.demo_process import running_demo
from tests.support.axe import violations

LOADED = "[...document.querySelectorAll('#grid img')].filter((image) => image.naturalWidth)"


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    with running_demo(tmp_path_factory.mktemp("demo")) as demo:
        yield demo


@pytest.fixture
def shop(demo, page):
    page.goto(demo.url)
    expect(page.locator("#urls-signed")).to_have_text("24")
    return page


def expect_panel(page, **figures):
    for name, figure in figures.items():
        expect(page.locator("#" + name.replace("_", "-"))).to_have_text(figure)


def expect_first_mockup(page, part):
    image = page.locator("#grid img").first
    expect(image).to_have_attribute("src", re.compile(re.escape(part) + ".*&signature="))
    image.evaluate("(image) => image.decode()")


def test_a_new_visitors_grid_takes_one_challenge_and_one_request(demo, page):
    page.set_viewport_size({"width": 1280, "height": 1700})
    page.goto(demo.url)
    wait_until(lambda: page.evaluate(f"{LOADED}.length") >= 24)
    expect_panel(
        page,
        caller=re.compile("^guest:"),
        challenges="1",
        urls_signed="24",
        sign_requests="1",
        edge_signed="loads",
        edge_unsigned="403 Missing required signature",
        edge_altered="403 Invalid signature",
    )
    page.reload()
    expect_panel(page, urls_signed="24", challenges="0")


def test_the_first_row_and_the_social_image_are_signed_without_script(demo, browser):
    with browser.new_context(java_script_enabled=False) as context:
        page = context.new_page()
        page.goto(demo.url)
        assert page.evaluate(f"{LOADED}.length") == 4
        social_image = page.locator("[property='og:image']").get_attribute("content")
    assert requests.get(social_image).headers["Content-Type"] == "image/svg+xml"


def test_scrolling_adds_a_page_for_one_more_request(shop):
    shop.locator("#grid-end").scroll_into_view_if_needed()
    expect_panel(shop, urls_signed="48", sign_requests="2")


def test_the_pickers_redraw_the_grid(shop):
    shop.get_by_role("radio", name="Moss").check()
    expect_first_mockup(shop, "color.base=%2355705a")
    shop.get_by_role("radio", name="Cold waves").check()
    expect_first_mockup(shop, "waves.svg")


def test_signing_in_and_out_changes_who_the_gate_sees(shop):
    guest = shop.locator("#caller").inner_text()
    shop.get_by_role("button", name="Sign in").click()
    expect_panel(shop, caller="user:shopper", challenges="0")
    shop.get_by_role("button", name="Sign out").click()
    expect_panel(shop, caller=guest, challenges="0")
    shop.get_by_role("button", name="Start over").click()
    expect_panel(shop, challenges="1")


def test_prompts_become_artwork_until_the_credits_run_out(shop):
    def generate(prompt):
        shop.locator("#prompt").fill(prompt)
        shop.get_by_role("button", name="Generate").click()

    for left in (4, 3, 2, 1):
        generate(f"<b>moon{left}")
        expect(shop.locator("#credits")).to_contain_text(f"{left} credit")
        expect_first_mockup(shop, f"moon{left}.svg")
    generate("the last")
    expect_panel(shop, credits="Out of credits for today. Sign in for more.")
    with shop.expect_response("**/api/generate") as refused:
        generate("one too many")

    assert refused.value.json()["code"] == "budget_exceeded"
    assert shop.locator("#artworks img").count() == 10
    assert shop.locator("b").count() == 0
    expect(shop.get_by_role("alert")).to_be_hidden()


def test_a_description_streams_in_under_a_hold_that_then_settles(shop):
    shop.evaluate("""() => {
      const text = (id) => document.getElementById(id).textContent;
      window.seen = [];
      new MutationObserver(() => seen.push(["description", "held", "settled"].map(text)))
        .observe(document.getElementById("description"), { childList: true });
    }""")
    shop.get_by_role("radio", name="Cold waves").check()
    shop.get_by_role("radio", name="Moss").check()
    shop.get_by_role("button", name="Describe this design").click()
    expect_panel(shop, held="3 credits", settled="1 credit", credits="4 credits left")
    expect_panel(shop, money_today="$0.01", money_left="$0.04")

    whole = shop.locator("#description").inner_text()
    assert whole.startswith("“Cold waves” on moss")
    midway = [figures for text, *figures in shop.evaluate("seen") if text and text != whole]
    assert ["3 credits", "…"] in midway


def test_a_hold_that_does_not_fit_is_refused_and_costs_nothing(shop):
    for left in (4, 3, 2):
        shop.locator("#prompt").fill("<b>moon")
        shop.get_by_role("button", name="Generate").click()
        expect_panel(shop, credits=f"{left} credits left")
    shop.get_by_role("button", name="Describe this design").click()
    expect(shop.get_by_role("alert")).to_contain_text("does not cover")
    expect(shop.locator("#describe")).to_be_enabled()
    expect(shop.locator("#hold")).to_be_hidden()
    expect_panel(shop, credits="2 credits left")


def test_a_stream_that_breaks_keeps_its_hold_and_says_so(shop):
    begun = 'data: {"choices": [{"delta": {"content": "<b>Half"}}]}\n\n'
    shop.route("**/proxy/**", lambda route: route.fulfill(body=begun, headers={"BFF-Held": "3"}))
    shop.get_by_role("button", name="Describe this design").click()
    expect(shop.get_by_role("alert")).to_contain_text("broke off")
    expect_panel(shop, description="<b>Half", held="3 credits", settled="3 credits")


def test_the_editor_draws_over_a_socket_that_closes_behind_it(shop):
    shop.get_by_role("link", name="Live editor").click()
    expect_panel(shop, socket_state="open", challenges="1")
    shop.get_by_label("Angle").fill("30")
    expect(shop.locator("#canvas")).to_have_attribute("src", re.compile(r"rotate\(30\)"))
    shop.locator("#canvas").evaluate("(image) => image.decode()")
    shop.get_by_role("link", name="Shop", exact=True).click()
    expect_panel(shop, socket_state="closed")


def test_the_draft_opens_only_with_a_fresh_token_for_its_shop(shop):
    shop.get_by_role("link", name="Draft preview").click()
    heading = shop.frame_locator("#draft").locator("h1")
    for bad_link in ("Expired token", "Another shop's token"):
        shop.get_by_label("Fresh token").check()
        expect(heading).to_have_text("The midnight collection")
        shop.get_by_label(bad_link).check()
        expect(heading).to_have_text("This preview link is not valid")


def test_a_blocked_script_is_explained_on_the_page(demo, page):
    page.route("**/turnstile/**", lambda route: route.abort("blockedbyclient"))
    page.goto(demo.url)
    expect(page.get_by_role("alert")).to_contain_text("The human check could not load")


def test_every_view_fits_a_phone(shop):
    shop.set_viewport_size({"width": 340, "height": 700})
    for link in shop.locator("nav a").all():
        link.click()
        expect(link).to_have_attribute("aria-current", "page")
        assert shop.evaluate("document.documentElement.scrollWidth") == 340


@pytest.mark.parametrize(("width", "height"), [(375, 667), (390, 844), (768, 1024)])
def test_on_a_small_screen_the_live_editor_starts_in_view(shop, width, height):
    shop.set_viewport_size({"width": width, "height": height})
    shop.get_by_role("link", name="Live editor").click()
    expect_panel(shop, socket_state="open")
    picture, panel = (shop.locator(part).bounding_box() for part in ("#canvas", ".panel"))
    assert picture["height"] > 250
    assert 0 <= picture["y"] <= panel["y"] - picture["height"]


def picture(name="mine.png", side=1):
    """A square magenta PNG, as Playwright takes a file."""

    def chunk(data):
        return struct.pack(">I", len(data) - 4) + data + struct.pack(">I", zlib.crc32(data))

    header = b"IHDR" + struct.pack(">IIBBBBB", side, side, 8, 2, 0, 0, 0)
    rows = (b"\0" + b"\xff\0\xff" * side) * side
    chunks = map(chunk, (header, b"IDAT" + zlib.compress(rows), b"IEND"))
    png = b"\x89PNG\r\n\x1a\n" + b"".join(chunks)
    return {"name": name, "mimeType": "image/png", "buffer": png}


def shows_picture(image):
    """Whether the middle of a mockup, where each product's print is, has become magenta."""
    return image.evaluate("""async (shown) => {
      const image = Object.assign(new Image(), { crossOrigin: "", src: shown.src });
      if (!(await image.decode().then(() => true, () => false))) return false;
      const canvas = new OffscreenCanvas(400, 400).getContext("2d");
      canvas.drawImage(image, 0, 0);
      const [red, green, blue] = canvas.getImageData(200, 215, 1, 1).data;
      return red > 200 && green < 60 && blue > 200;
    }""")


def test_a_picture_uploaded_by_keyboard_is_on_every_mockup(shop):
    with shop.expect_file_chooser() as chooser:  # early, as Playwright takes a moment to listen
        shop.get_by_role("radio", name="Peaks at dusk").focus()
        shop.keyboard.press("Tab")
        expect(shop.locator("#upload")).to_be_focused()
        shop.keyboard.press("Enter")
    chooser.value.set_files(picture("<b>mine.png", side=1000))
    expect(shop.get_by_role("radio", name="<b>mine.png")).to_be_checked()
    expect(shop.get_by_role("button", name="Upload a picture")).to_be_focused()
    expect_panel(shop, upload_status=re.compile("^<b>mine.png went"), challenges="1")
    expect(shop.get_by_alt_text("<b>mine.png")).to_have_js_property("naturalWidth", 640)

    for image in shop.locator("#grid img").all()[:8]:  # one of each product
        image.scroll_into_view_if_needed()
        wait_until(partial(shows_picture, image), "the picture on a mockup")
    shop.get_by_role("link", name="Live editor").click()
    wait_until(partial(shows_picture, shop.locator("#canvas")), "the picture in the editor")


def test_a_picture_can_be_dropped_anywhere(shop):
    files = shop.evaluate_handle(
        """(bytes) => {
          const files = new DataTransfer();
          files.items.add(new File([new Uint8Array(bytes)], "dropped.png", { type: "image/png" }));
          return files;
        }""",
        list(picture()["buffer"]),
    )
    shop.dispatch_event("#grid", "dragover", {"dataTransfer": files})
    expect(shop.locator("body")).to_have_class("dropping")
    shop.dispatch_event("#grid", "drop", {"dataTransfer": files})
    expect_first_mockup(shop, "uploads%2F")
    expect(shop.locator("body")).not_to_have_class("dropping")


def test_an_upload_is_cancelled_by_keyboard(shop):
    shop.route("**/sandbox-bucket/**", lambda route: None)  # the bucket never answers
    with shop.expect_request("**/sandbox-bucket/**"):
        shop.locator("#file").set_input_files(picture())
    assert violations(shop) == []
    with shop.expect_event("requestfailed", lambda request: request.method == "PUT"):
        shop.get_by_role("button", name="Cancel").press("Enter")
    expect_panel(shop, upload_status="The upload was cancelled.")
    expect(shop.locator("#upload")).to_be_focused()
    assert shop.locator("#artworks img").count() == 5


def test_a_file_that_is_no_picture_is_explained(shop):
    for media_type, words in (("text/plain", "Choose one of"), ("image/png", "not a picture")):
        file = {"name": "notes", "mimeType": media_type, "buffer": b"text"}
        shop.locator("#file").set_input_files(file)
        expect(shop.get_by_role("alert")).to_contain_text(words)
    assert violations(shop) == []


@pytest.mark.parametrize(
    ("name", "route"), [("Generate", "**/api/generate"), ("Describe this design", "**/proxy/**")]
)
def test_a_busy_button_keeps_the_focus_and_is_pressed_once(shop, name, route):
    held = []
    shop.route(route, lambda route: held.append(route))
    shop.locator("#prompt").fill("moon")
    button = shop.get_by_role("button", name=name)
    button.focus()
    shop.keyboard.press("Enter")
    expect(button).to_be_disabled()
    shop.keyboard.press("Enter")
    wait_until(lambda: shop.evaluate("true") and held)  # Playwright routes only while it is called
    held[0].continue_()
    expect(button).to_be_enabled()
    expect(button).to_be_focused()
    assert len(held) == 1


@pytest.mark.parametrize("width", [1280, 375])
def test_axe_finds_nothing_in_any_view(shop, width):
    shop.set_viewport_size({"width": width, "height": 800})
    for link in shop.locator("nav a").all():
        link.click()
        expect(link).to_have_attribute("aria-current", "page")
        assert violations(shop) == []
    heading = shop.frame_locator("#draft").locator("h1")
    for link, text in (("Fresh token", "midnight"), ("Expired token", "not valid")):
        shop.get_by_label(link).check()
        expect(heading).to_contain_text(text)
        assert violations(shop.locator("#draft").element_handle().content_frame()) == []


def test_axe_reports_a_fault(page):
    page.set_content("<button></button>")
    assert any(line.startswith("button-name") for line in violations(page))
