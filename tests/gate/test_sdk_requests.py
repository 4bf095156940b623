"""What the vendors' SDKs send, as the gate sees it."""

import pytest
from flask import Request

from bff import create_app
from bff.context import RequestContext
from bff.errors import Refusal
from tests.support.shop import token_for


@pytest.fixture
def admit(shop_settings):
    app = create_app(shop_settings | {"BFF_GUESTS": "open", "JWT_COOKIE": "jwt"})
    services = app.extensions["bff"]

    def admit(key, *, from_sdk=True, cookie=""):
        request = Request.from_values(headers={"Authorization": f"Bearer {key}", "Cookie": cookie})
        route = "proxy/chat" if from_sdk else "sign"
        return services.gate.admit(RequestContext(request, route, services.settings.gate))

    return admit


@pytest.mark.parametrize("key", ["unused", "sk-proj-1_a", "", "a.b", "not needed...", "1.2.3.4"])
def test_a_dummy_key_is_ignored_only_where_an_sdk_must_send_one(admit, key):
    assert admit(key).is_guest
    assert admit(key, cookie=f"jwt={token_for()}").id == "user:1"
    with pytest.raises(Refusal, match="not a JWT" if key else "malformed"):
        admit(key, from_sdk=False)


def test_a_visitor_whose_key_is_an_opaque_token_is_told_so(shop_settings):
    services = create_app(shop_settings).extensions["bff"]
    request = Request.from_values(headers={"Authorization": f"Bearer {'Zx8q' * 10}"})
    with pytest.raises(Refusal, match="not a JWT"):
        services.gate.admit(RequestContext(request, "proxy/chat", services.settings.gate))


def test_a_jwt_in_the_keys_place_is_still_judged(admit):
    assert admit(token_for()).id == "user:1"
    with pytest.raises(Refusal, match="expired"):
        admit(token_for(exp=1))


def test_a_preflight_allows_the_sdks_headers(client_for):
    stainless = [
        "arch",
        "helper-method",
        "lang",
        "os",
        "package-version",
        "retry-count",
        "runtime",
        "timeout",
    ]
    others = "anthropic-dangerous-direct-browser-access,authorization,x-api-key,x-fal-target-url"
    asked = ",".join([others, *(f"x-stainless-{name}" for name in stainless)])
    headers = {
        "Origin": "https://shop.example",
        "Access-Control-Request-Method": "PUT",
        "Access-Control-Request-Headers": asked,
    }
    client = client_for(BFF_ALLOWED_ORIGINS="https://shop.example")
    granted = client.options("/api/generate", headers=headers).headers
    assert granted["Access-Control-Allow-Headers"] == asked
    assert granted["Access-Control-Allow-Methods"] == "PUT"
    assert "X-Should-Retry" in granted["Access-Control-Expose-Headers"]
