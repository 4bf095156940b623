import base64
import hmac

import pytest
from flask import Response

API_KEY = "sk_a-key-that-only-these-tests-ever-use"
WIDGET = Response(
    "(window.widgets ??= []).push({ ...document.currentScript.dataset })",
    content_type="text/javascript",
)
LOAD = """outcome(bff
  .loadNeuroonWidget(undefined, { scriptUrl: "/widget.js", attributes: { "data-theme": "dark" } })
  .then((script) => script.isConnected))"""


@pytest.fixture
def site(new_site):
    return new_site.start(NEUROON_SHOP_ID="shop_1", NEUROON_API_KEY=API_KEY)


def test_the_widget_is_added_once_with_a_valid_token(site, guest):
    site.answer_next("/widget.js", WIDGET, WIDGET)
    assert guest.evaluate(f"Promise.all([{LOAD}, {LOAD}])") == [True, True]

    [widget] = guest.evaluate("widgets")
    signed, _, signature = base64.urlsafe_b64decode(widget["token"] + "==").rpartition(b":")
    assert signed.startswith(b"shop_1:")
    assert signature.decode() == hmac.digest(API_KEY.encode(), signed, "sha256").hex()
    assert widget["theme"] == "dark"


def test_a_widget_that_did_not_load_can_be_tried_again(site, member):
    site.answer_next("/widget.js", Response(status=503), WIDGET)
    assert member.evaluate(LOAD)["code"] == "widget_blocked"
    assert member.evaluate(LOAD) is True
    assert member.locator("script").count() == 1
