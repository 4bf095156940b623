import pytest
from flask import render_template_string
from hypothesis import given
from hypothesis import strategies as st

from bff import SettingsError, UrlError, get_mockup_url
from tests.support.shop import SHOP_SECRET, U, as_user, expected_signed

ART = "https://cdn.example/it's a (b)+c.png"
ESCAPED = "https%3A%2F%2Fcdn.example%2Fit%27s%20a%20(b)%2Bc.png"


def test_is_unsigned_without_a_secret():
    assert get_mockup_url(ART, "BEEB77", shop="ID") == f"{U}?asset={ESCAPED}&shop=ID"


def test_the_whole_grammar():
    url = get_mockup_url(
        None,
        "BEEB77",
        shop="ID",
        secret=SHOP_SECRET,
        placements={"left sleeve": ART},
        options={"size": "X&L"},
        colors={"front": "#fff"},
        design={"v": 1},
        width=800,
        aspect="16:9",
    )
    assert url == expected_signed(
        f"{U}?asset.left%20sleeve={ESCAPED}&color.front=%23fff&design=%7B%22v%22%3A1%7D&shop=ID"
        "&opt.size=X%26L&width=800&aspect=16%3A9"
    )


@pytest.mark.parametrize(
    ("changes", "hint"),
    [
        ({"width": 399}, "400 to 4000"),
        ({"width": 4001}, "400 to 4000"),
        ({"width": 800.0}, "whole number"),
        ({"aspect": "1:1"}, "16:9"),
        ({"asset": ""}, "needs an asset"),
        ({"product": ".."}, "needs a product"),
        ({"product": "realtime/grant"}, "one product"),
    ],
)
def test_refuses_what_the_vendor_would(changes, hint):
    arguments = {"asset": ART, "product": "BEEB77", "shop": "ID", "secret": SHOP_SECRET} | changes
    with pytest.raises(ValueError, match=hint):
        get_mockup_url(**arguments)


def test_function_template_filter_and_route_give_the_same_bytes(host_for):
    recipe = "sha1-base64-sorted"
    app, _ = host_for(SNOWCONE_SIGNATURE=recipe, BFF_LIMIT_SIGN_USER="10000/minute")

    @given(st.text(min_size=1, max_size=20))
    def check(asset):
        parts = {"shop": "ID", "width": 800}
        unsigned = get_mockup_url(asset, "BEEB77", **parts)
        signed = get_mockup_url(asset, "BEEB77", **parts, secret=SHOP_SECRET, recipe=recipe)
        reply = app.test_client().post("/api/sign", json={"urls": [unsigned]}, headers=as_user())
        with app.app_context():
            page = render_template_string(
                "{{ mockup_url(asset, 'BEEB77', width=800) }} {{ url | signed }}",
                asset=asset,
                url=unsigned,
            )
        assert reply.json["urls"] == [signed]
        assert page.split() == [signed.replace("&", "&amp;")] * 2

    check()


def test_templates_obey_the_same_rules(host_for):
    app, _ = host_for(SNOWCONE_ALLOWED_SOURCES="https://cdn.example/")
    with app.app_context():
        for template in ("{{ mockup_url('https://evil.example/a', 'A') }}", "{{ 'x' | signed }}"):
            with pytest.raises(UrlError):
                render_template_string(template)
        with pytest.raises(SettingsError, match="NEUROON_SHOP_ID"):
            render_template_string("{{ neuroon_token() }}")


def test_a_template_builds_unsigned_urls_for_a_shop_with_no_secret(host_for):
    app, _ = host_for(SNOWCONE_SHOP_SECRET=None)
    with app.app_context():
        assert (
            render_template_string("{{ mockup_url('a', 'BEEB77') }}") == f"{U}?asset=a&amp;shop=ID"
        )
