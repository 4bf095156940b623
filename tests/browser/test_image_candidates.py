"""Images with a refused candidate, signatures that expire, and the hint for an unsigned mockup."""

from html import escape

import pytest
from playwright.sync_api import expect

from rig.machine import wait_until
from tests.browser.markup import FAR_DOWN, PIXEL, add, images, wait_for_images
from tests.browser.site import expiring, refusal

IMGIX = "https://shop.imgix.example"


@pytest.fixture
def site(new_site, page):
    page.route(f"{IMGIX}/**", lambda route: route.fulfill(body=PIXEL, content_type="image/svg+xml"))
    return new_site.start(IMGIX_URL=IMGIX, IMGIX_TOKEN="an-imgix-token-for-these-tests")


def descriptors(image):
    return [candidate.split()[-1] for candidate in image.get_attribute("srcset").split(", ")]


@pytest.mark.parametrize("attribute", ["data-sign-srcset", "srcset"])
def test_a_candidate_that_is_too_large_is_left_out(site, member, attribute):
    url = f"{IMGIX}/a.png?w=1920"
    srcset = ", ".join(f"{url}&dpr={ratio} {ratio}x" for ratio in (1, 2, 5))
    add(member, f'<img data-sign-src="{url}" {attribute}="{escape(srcset)}">')
    member.wait_for_function("/[?&]s=/.test(document.images[0].currentSrc)")
    assert descriptors(member.locator("img")) == ["1x", "2x"]
    assert member.locator("img").get_attribute("data-sign-error") is None


def test_a_refused_src_or_source_gives_way_to_what_was_signed(site, member):
    good, bad = escape(site.mockup("a")), escape(site.mockup("a") + "0")
    add(member, f'<img data-sign-src="{bad}" data-sign-srcset="{good} 2x">')
    add(member, f'<picture><source data-sign-srcset="{bad}"><img data-sign-src="{good}"></picture>')
    wait_for_images(member, 2)
    assert member.evaluate("[...document.images].every(({ src }) => src.includes('signature='))")


def test_an_image_fails_when_every_candidate_is_refused(site, member):
    bad = escape(site.mockup("a") + "0")
    add(member, f'<img data-sign-src="{bad}" data-sign-srcset="{bad}1 2x">')
    expect(member.locator("img")).to_have_attribute("data-sign-error", "wrong_shop")


def test_a_candidate_that_met_a_rate_limit_is_added_later(site, member):
    member.clock.install()
    first, second = site.mockups(2)
    add(member, images(first))
    wait_for_images(member, 1)
    site.answer_next("/api/sign", refusal(429, "rate_limited", retry_after=600))
    add(member, f'<img data-sign-srcset="{escape(f"{first} 1x, {second} 2x")}">')
    wait_for_images(member, 2)
    assert descriptors(member.locator("img").last) == ["1x"]
    member.clock.fast_forward(600_000)
    wait_until(lambda: descriptors(member.locator("img").last) == ["1x", "2x"])


def test_a_signer_reuses_a_signature_only_until_shortly_before_its_expiry(site, member):
    site.answer_next("/api/sign", expiring("first"), expiring("second"))
    member.evaluate("void (window.sign = bff.bffSigner())")
    given = []
    for seconds in (0, 300, 540):
        member.clock.set_fixed_time(1_000_000 + seconds)  # decades from the gateway's
        given.append(member.evaluate("sign('https://a.example/')"))
    assert given == ["first", "first", "second"]


def test_an_image_is_signed_again_before_it_expires_if_it_is_near(site, member):
    member.clock.install()
    old, new = f"{IMGIX}/old.png", f"{IMGIX}/new.png"
    site.answer_next("/api/sign", expiring(old), expiring(new))
    add(member, images(f"{IMGIX}/a.png") + FAR_DOWN)
    expect(member.locator("img")).to_have_attribute("src", old)

    member.evaluate("scrollTo(0, 5000)")
    member.clock.fast_forward(540_000)
    member.wait_for_timeout(300)
    assert len(site.calls("/api/sign")) == 1
    member.evaluate("scrollTo(0, 0)")
    expect(member.locator("img")).to_have_attribute("src", new)
    assert [call.urls for call in site.calls("/api/sign")] == [[f"{IMGIX}/a.png"]] * 2


def test_the_gateways_own_expiry_is_renewed(new_site, page):
    page.route(f"{IMGIX}/**", lambda route: route.fulfill(body=PIXEL, content_type="image/svg+xml"))
    site = new_site.start(
        IMGIX_URL=IMGIX, IMGIX_TOKEN="an-imgix-token-for-these-tests", BFF_SIGNATURE_SECONDS="1"
    )
    wait_for_images(site.open(page, images(f"{IMGIX}/a.png?w=80")), 1)
    expiry = "Number(new URL(document.images[0].src).searchParams.get('expires'))"
    page.wait_for_function(f"{expiry} > {page.evaluate(expiry)}")


def hints_for(page, action):
    heard = []
    page.on("console", lambda line: "sign-gateway:" in line.text and heard.append(line.text))
    action()
    page.wait_for_function("[...document.images].every((image) => image.complete)")
    page.evaluate("new Promise((done) => setTimeout(done))")
    return heard


def plain_images(*urls):
    return "".join(f'<img src="{escape(url)}">' for url in urls)


def test_unsigned_mockups_get_one_hint_whenever_they_break(site, page):
    markup = plain_images(*site.mockups(3))
    [before_loading] = hints_for(page, lambda: site.open(page, markup))
    assert "data-sign-src" in before_loading
    site.open(page)
    assert len(hints_for(page, lambda: add(page, markup))) == 1


def test_other_broken_images_get_no_hint(site, guest):
    markup = plain_images("/missing.png", site.mockup("a") + "&signature=wrong")
    assert hints_for(guest, lambda: add(guest, markup)) == []


def test_a_live_shop_gets_no_hint(site, page):
    script = (site.app.test_client().get("/api/bff.js")).text
    html = f'{plain_images("/tee?asset=a&shop=s")}<script type="module">{script}</script>'
    page.route("https://shop.example/**", lambda r: r.fulfill(body=html, content_type="text/html"))
    assert hints_for(page, lambda: page.goto("https://shop.example/")) == []
    assert page.evaluate("document.images[0].naturalWidth") == 0
