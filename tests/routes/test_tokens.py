import base64
import json
import subprocess
from datetime import UTC, datetime

import pytest
from flask import render_template_string

from bff import Caller, standard_checks, verify_preview_token
from rig.machine import free_port, program
from tests.support.shop import JWT_SECRET, as_user, outcome

PREVIEW, WIDGET = "/v2/storefront/preview-token", "/internal/neuroon-token"
SHOP, SECRET = "66c0fe34a9f1b1d3e1c2b001", "preview-secret"
NEUROON = {"NEUROON_SHOP_ID": "shop_1", "NEUROON_API_KEY": "sk_widget"}
DAY = 24 * 3600

# Written from the vendors' descriptions, in another language than the minting.
VERIFIERS = """
const { createHmac } = require("node:crypto");
const [kind, token, key] = process.argv.slice(1);
const mac = (text, form) => createHmac("sha256", key).update(text).digest(form);
const decode = (text) => Buffer.from(text, "base64url").toString();
if (kind === "preview") {
  const [body, tag] = token.split(".");
  console.log(tag === mac(body, "base64url") ? decode(body) : "null");
} else {
  const [shop, time, tag] = decode(token).split(":");
  const isGood = /^[\\w-]+$/.test(token) && tag === mac(shop + ":" + time, "hex");
  console.log(JSON.stringify(isGood ? [shop, Number(time)] : null));
}
"""


def verified_by_node(kind, token, key):
    return json.loads(subprocess.check_output([program("node"), "-e", VERIFIERS, kind, token, key]))


def as_merchant(**claims):
    return as_user(**({"role": "merchant", "shopId": SHOP} | claims))


def mint(client, headers, shop=SHOP):
    return client.post(PREVIEW, json={"shopId": shop}, headers=headers)


def test_a_merchant_gets_a_preview_and_an_audit_line(client_for, events, caplog):
    reply = mint(client_for(PREVIEW_TOKEN_SECRET=SECRET), as_merchant(shopSlug="my/shop")).json
    token = reply["previewToken"]
    assert reply["previewUrl"] == f"https://droplinked.io/my%2Fshop/_preview?token={token}"
    left = datetime.fromisoformat(reply["expiresAt"]) - datetime.now(UTC)
    assert 500 < left.total_seconds() <= 600
    [line] = events("preview_token_minted")
    assert (line["caller"], line["shop_id"]) == ("user:1", SHOP)
    assert all(part not in caplog.text for part in token.split("."))
    claims = {"shopId": SHOP, "expiresAt": reply["expiresAt"], "kind": "storefront-preview"}
    assert verified_by_node("preview", token, SECRET) == claims
    assert verified_by_node("preview", token, "other") is None


@pytest.mark.parametrize(
    ("headers", "shop", "expected"),
    [
        ({}, SHOP, (401, "login_required")),
        ({"Authorization": "Bearer junk"}, SHOP, (401, "invalid_token")),
        (as_merchant(role="shopper"), SHOP, (403, "forbidden")),
        (as_merchant(role=["staff", "merchant"]), SHOP, (200, None)),
        (as_merchant(), "0" * 24, (403, "wrong_shop")),
        (as_merchant(shopId=None), SHOP, (403, "wrong_shop")),
        (as_merchant(), SHOP + "\n", (400, "invalid_request")),
        (as_merchant(), {"$ne": ""}, (400, "invalid_request")),
    ],
)
def test_who_may_preview(client_for, headers, shop, expected):
    assert outcome(mint(client_for(PREVIEW_TOKEN_SECRET=SECRET), headers, shop)) == expected


def test_guests_never_preview(client_for, verifier):
    client = client_for(PREVIEW_TOKEN_SECRET=SECRET, **verifier.settings)
    assert outcome(mint(client, {"X-Turnstile-Token": "good"})) == (401, "login_required")
    assert not verifier.received
    assert client.get("/api/usage", headers={"X-Turnstile-Token": "good"}).status_code == 200
    assert outcome(mint(client, {})) == (401, "login_required")


def test_the_jwt_secret_stands_in_only_in_development(client_for):
    reply = mint(client_for(), as_merchant())
    assert reply.status_code == 500
    assert "PREVIEW_TOKEN_SECRET" in reply.json["message"]
    token = mint(client_for(BFF_DEV="1"), as_merchant()).json["previewToken"]
    assert verify_preview_token(token, JWT_SECRET).shop_id == SHOP


def test_the_hosts_own_merchants_and_slugs(host_for):
    def staff(request):
        return Caller("staff:1", claims={"owner": True, "shopId": SHOP})

    app, _ = host_for(
        PREVIEW_TOKEN_SECRET=SECRET,
        PREVIEW_MERCHANT_CLAIM="owner=true",
        PREVIEW_URL_TEMPLATE="https://shop.example/{slug}?t={token}",
        JWT_SECRET=None,
        gate=[staff, *standard_checks],
        preview_slug=lambda caller: "draft",
    )
    assert (
        mint(app.test_client(), {}).json["previewUrl"].startswith("https://shop.example/draft?t=")
    )


def widget_token(client):
    return client.get(WIDGET, headers=as_user(exp=2**40)).json["token"]


def signed_at(token):
    return int(base64.urlsafe_b64decode(token + "==").split(b":")[1])


def test_the_widget_token_is_gated_and_verifies(host_for, clock):
    app, _ = host_for(**NEUROON)
    assert outcome(app.test_client().get(WIDGET)) == (401, "login_required")
    reply = app.test_client().get(WIDGET, headers=as_user()).json
    assert reply["expiresAt"] == (int(clock.now) + DAY) * 1000
    with app.app_context():
        assert render_template_string("{{ neuroon_token() }}") == reply["token"]
    assert verified_by_node("widget", reply["token"], "sk_widget") == ["shop_1", int(clock.now)]
    assert verified_by_node("widget", reply["token"], "other") is None


def test_workers_share_a_token_until_five_minutes_before_its_end(client_for, store_url, clock):
    first, second = (client_for(BFF_STORE=store_url, **NEUROON) for _ in range(2))
    token = widget_token(first)
    clock.advance(DAY - 301)
    assert widget_token(second) == widget_token(first) == token
    clock.advance(1)
    renewed = widget_token(first)
    assert signed_at(renewed) == int(clock.now)
    clock.advance(5)
    assert widget_token(second) == renewed


def test_a_rotated_key_takes_effect_at_once(client_for, store_url, clock):
    widget_token(client_for(BFF_STORE=store_url, **NEUROON))
    clock.advance(100)
    token = widget_token(client_for(BFF_STORE=store_url, **NEUROON | {"NEUROON_API_KEY": "new"}))
    assert verified_by_node("widget", token, "new") == ["shop_1", int(clock.now)]


def test_the_widget_token_survives_a_store_outage(client_for, clock):
    client = client_for(BFF_STORE=f"redis://127.0.0.1:{free_port()}", **NEUROON)
    assert signed_at(widget_token(client)) == int(clock.now)
