import unicodedata

import pytest
from flask import Response

from bff.sandbox.vendors import SHOP_ID
from tests.browser.site import refusal


def sign_all(page, urls, **options):
    """Sign together, on one signer for the life of the page. A failure gives its error."""
    return page.evaluate(
        """([urls, options]) => {
          window.sign ??= bff.bffSigner("/api/sign", options);
          return Promise.all(urls.map((url) => outcome(sign(url))));
        }""",
        [urls, options],
    )


def loads(page, url):
    return page.evaluate("(url) => loads(url)", url)


def unsigned(signed_urls):
    return [url.rpartition("&signature=")[0] for url in signed_urls]


def batch_sizes(site, status=200):
    return [len(call.urls) for call in site.calls("/api/sign", status)]


@pytest.mark.parametrize(
    ("asset", "as_signed"),
    [
        ("red barn.jpg", "red%20barn.jpg"),
        ("it's.png", "it%27s.png"),
        (unicodedata.normalize("NFC", "crème.jpg"), "cr%C3%A8me.jpg"),
        (unicodedata.normalize("NFD", "crème.jpg"), "cre%CC%80me.jpg"),
        ("a+b", "a+b"),
        ("a%2Cb.jpg", "a%2Cb.jpg"),
        ('{a|b}^`[c]\\"<d>%', "{a|b}^`[c]\\%22%3Cd%3E%"),
    ],
)
def test_an_awkward_url_loads_once_signed(site, member, asset, as_signed):
    [signed] = sign_all(member, [site.mockup(asset)])
    assert unsigned([signed]) == [site.mockup(as_signed)]
    assert loads(member, signed)
    assert not loads(member, site.mockup(asset))


def test_calls_made_together_share_a_request_and_repeats_are_sent_once(site, member):
    urls = site.mockups(24)
    assert unsigned(sign_all(member, urls + urls)) == urls + urls
    assert unsigned(sign_all(member, urls)) == urls
    assert batch_sizes(site) == [24]


def test_the_cache_forgets_the_least_recently_used(site, member):
    a, b, c = site.mockups(3)
    for url in (a, b, a, c, a, b):
        sign_all(member, [url], cacheSize=2)
    assert [call.urls for call in site.calls("/api/sign")] == [[a], [b], [c], [b]]


def test_a_batch_larger_than_the_cache_is_still_answered_in_full(site, member):
    assert unsigned(sign_all(member, site.mockups(9), cacheSize=2)) == site.mockups(9)


def test_a_large_batch_is_split(site, member):
    assert unsigned(sign_all(member, site.mockups(450))) == site.mockups(450)
    assert batch_sizes(site) == [200, 200, 50]


def test_a_batch_is_halved_for_a_proxy_with_a_smaller_body_limit(site, member):
    site.answer_next("/api/sign", Response("<h1>Too large</h1>", 413))
    assert unsigned(sign_all(member, site.mockups(10))) == site.mockups(10)
    assert batch_sizes(site) == [5, 5]


def test_a_batch_that_can_never_fit_the_limit_is_cut_to_what_does(new_site, page):
    site = new_site.start(BFF_LIMIT_SIGN_GUEST="10/day")
    results = sign_all(site.open(page), site.mockups(25), maxRetryAfter=0)
    assert unsigned(results[:10]) == site.mockups(10)
    assert [error["code"] for error in results[10:]] == ["rate_limited"] * 15
    assert batch_sizes(site, 429) == [25, 10]


def test_a_bad_url_rejects_only_its_own_promise(site, member):
    foreign = site.mockup("a").replace(SHOP_ID, "other")
    overlong = site.mockup("a" * 3_000_000)
    *errors, good = sign_all(member, [foreign, "nonsense", None, overlong, site.mockup("a")])
    codes = [error["code"] for error in errors]
    assert codes == ["wrong_shop", "invalid_url", "invalid_url", "too_large"]
    assert loads(member, good)


def test_half_an_emoji_is_signed_as_the_browser_would_send_it(site, member):
    script = "(url) => bff.bffSigner()(url.replace('HALF', '🌄'.slice(0, 1)))"
    assert unsigned([member.evaluate(script, site.mockup("HALF"))]) == [site.mockup("%EF%BF%BD")]


@pytest.mark.parametrize(
    ("reply", "code"),
    [
        (refusal(403, "forbidden"), "forbidden"),
        (Response("<h1>Bad gateway</h1>", 502), "http_error"),
        (Response("<h1>Welcome to the hotel's network</h1>"), "invalid_reply"),
    ],
)
def test_a_failed_request_rejects_its_urls_and_is_not_remembered(site, member, reply, code):
    site.answer_next("/api/sign", reply)
    assert [error["code"] for error in sign_all(member, site.mockups(2))] == [code, code]
    assert unsigned(sign_all(member, site.mockups(2))) == site.mockups(2)
