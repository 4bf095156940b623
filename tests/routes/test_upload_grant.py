"""POST /api/upload-grant: its reply, refusals, limits, counts and settings."""

import json
import re

import pytest
import requests
from flask import Flask

from bff import Gateway, SettingsError
from bff.admin.operator import Operator
from rig.machine import free_port
from tests.support.shop import UPLOAD_SETTINGS, as_user, outcome

MB = 1024 * 1024
OK, LIMITED = (200, None), (429, "rate_limited")


@pytest.fixture
def shop_settings(shop_settings):
    return shop_settings | UPLOAD_SETTINGS


def grant(client, size=1, content_type="image/png", headers=None):
    body = {"contentType": content_type, "size": size}
    return client.post(
        "/api/upload-grant", json=body, headers=as_user() if headers is None else headers
    )


def usage_of(client, subject="1"):
    return client.get("/api/usage", headers=as_user(subject)).json


@pytest.mark.parametrize(
    ("asked", "content_type", "extension"),
    [
        ("image/png", "image/png", "png"),
        ("Image/JPEG", "image/jpeg", "jpg"),
        ("image/webp", "image/webp", "webp"),
    ],
)
def test_a_grant_has_the_documented_shape(client_for, asked, content_type, extension):
    client = client_for(BFF_UPLOAD_PUBLIC_URL="https://cdn.example.com/")
    reply = grant(client, 123456, asked)
    body = reply.json
    assert set(body) == {"method", "url", "headers", "key", "publicUrl", "expiresAt"}
    assert body["method"] == "PUT"
    assert body["headers"] == {"Content-Type": content_type, "If-None-Match": "*"}
    assert re.fullmatch(rf"uploads/[0-9a-f]{{32}}\.{extension}", body["key"])
    assert body["url"].startswith(f"http://127.0.0.1:1/art/{body['key']}?")
    assert body["publicUrl"] == f"https://cdn.example.com/{body['key']}"
    assert re.fullmatch(r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d\.000Z", body["expiresAt"])
    assert reply.headers["Cache-Control"] == "no-store"
    assert grant(client, 123456, asked).json["key"] != body["key"]


@pytest.mark.parametrize(("write_once", "second"), [("on", 412), ("off", 200)])
def test_a_grant_puts_a_file_in_the_stand_in_bucket(client_for, vendors, write_once, second):
    client = client_for(**vendors.upload_settings(), BFF_UPLOAD_WRITE_ONCE=write_once)
    granted = grant(client, 5).json

    def put(body, **headers):
        return requests.put(granted["url"], body, headers=granted["headers"] | headers).status_code

    assert put(b"longer") == put(b"tiny") == put(b"hello", **{"Content-Type": "text/html"}) == 403
    assert [put(b"hello"), put(b"hello")] == [200, second]
    assert requests.get(granted["publicUrl"]).content == b"hello"


@pytest.mark.parametrize("size", [0, -1, 1.5, 0.0, "10", True, None, [1], {}])
def test_a_size_is_a_whole_number_from_one(client_for, size):
    reply = grant(client_for(), size)
    assert outcome(reply) == (400, "invalid_request")
    assert "size" in reply.json["message"]


def test_a_whole_size_may_be_written_with_a_point(client_for, vendors):
    granted = grant(client_for(**vendors.upload_settings()), 5.0).json
    assert requests.put(granted["url"], b"hello", headers=granted["headers"]).status_code == 200


def test_a_refused_file_says_what_is_allowed_and_counts_for_nothing(client_for):
    client = client_for(BFF_UPLOAD_MAX_MB=2, BFF_UPLOAD_TYPES="image/png, Application/PDF")
    for content_type in ("image/jpeg", "", "image/png; a=b", "image/png\r\nA: b", "\ud800"):
        reply = grant(client, 1, content_type)
        assert outcome(reply) == (415, "unsupported_media_type")
        assert reply.json["types"] == ["image/png", "application/pdf"]
    for content_type in (None, 7, ["image/png"]):
        assert outcome(grant(client, 1, content_type)) == (400, "invalid_request")
    for size in (2 * MB + 1, 2**64, 1e30, 10**400):
        reply = grant(client, size)
        assert (*outcome(reply), reply.json["maxBytes"]) == (413, "too_large", 2 * MB)
    assert usage_of(client)["uploadMbLeft"] == 500
    assert grant(client, 2 * MB, "application/pdf").json["key"].endswith(".pdf")


def test_only_callers_who_may_spend_are_admitted(client_for, verifier):
    open_shop = client_for(BFF_GUESTS="open")
    assert outcome(grant(open_shop, headers={})) == (401, "login_required")
    assert open_shop.get("/api/usage").json["uploadMbLeft"] == 0
    client = client_for(**verifier.settings)
    assert outcome(grant(client, headers={})) == (401, "challenge_required")
    assert outcome(grant(client, headers={"X-Turnstile-Token": "good"})) == OK
    assert outcome(grant(client, headers={"Origin": "https://other.example"}))[0] == 403


def test_a_block_and_the_pause_stop_uploads(client_for):
    client = client_for()
    services = client.application.extensions["bff"]
    operator = Operator(services.store, services.settings.quota)
    operator.block("user:2")
    operator.pause()
    services.controls.refresh()
    assert outcome(grant(client, headers=as_user("2"))) == (403, "blocked")
    assert outcome(grant(client)) == (503, "paused")
    operator.resume()
    services.controls.refresh()
    assert outcome(grant(client)) == OK
    assert usage_of(client)["uploadMbLeft"] == 499


def test_nothing_is_granted_while_the_store_is_down(client_for):
    client = client_for(BFF_STORE=f"redis://127.0.0.1:{free_port()}")
    assert outcome(grant(client)) == (503, "store_unavailable")


def test_files_are_rounded_up_and_a_refusal_costs_nothing(client_for, store_url):
    client = client_for(BFF_STORE=store_url, BFF_LIMIT_UPLOAD_USER="5 MB/day")
    sizes = (1, MB, MB + 1, MB + 1, MB, 1)
    assert [grant(client, size).status_code for size in sizes] == [200, 200, 200, 429, 200, 429]
    refused = grant(client)
    assert 86_000 < int(refused.headers["Retry-After"]) <= 86_401
    assert refused.json["message"].endswith("Try again in about 24 hours.")
    too_large = grant(client, 6 * MB).json
    assert too_large["maxCost"] == 5
    assert "Waiting will not help" in too_large["message"]


def test_waiting_out_retry_after_is_enough(client_for, clock):
    client = client_for(BFF_LIMIT_UPLOAD_USER="4/hour;9/hour", BFF_UPLOAD_CAP="6/day")
    headers = as_user(exp=2**40)
    assert outcome(grant(client, 4 * MB, headers=headers)) == OK
    clock.advance(int(grant(client, 3 * MB, headers=headers).headers["Retry-After"]))
    assert outcome(grant(client, 3 * MB, headers=headers)) == OK


def test_a_tier_has_its_own_limit(client_for):
    client = client_for(BFF_LIMIT_UPLOAD_USER="1/day", BFF_LIMIT_UPLOAD_PRO="3/day")
    assert outcome(grant(client, 3 * MB, headers=as_user("1", tier="pro"))) == OK
    assert outcome(grant(client, 3 * MB, headers=as_user("2", tier="other"))) == LIMITED


def test_guests_share_their_limits_and_leave_the_rest_of_the_cap(client_for, store_url, verifier):
    client = client_for(
        BFF_STORE=store_url,
        BFF_LIMIT_UPLOAD_GUEST="3/day",
        BFF_LIMIT_UPLOAD_ADDRESS="4/day",
        BFF_LIMIT_UPLOAD_ALL_GUESTS="6/day",
        BFF_UPLOAD_CAP="10/day",
        BFF_TRUSTED_PROXIES=1,
        **verifier.settings,
    )

    def as_new_guest(address, megabytes):
        client.delete_cookie("render_session")
        token = f"good{len(verifier.received)}"
        headers = {"X-Turnstile-Token": token, "X-Forwarded-For": address}
        return grant(client, megabytes * MB, headers=headers).json.get("message", "granted")

    assert as_new_guest("192.0.2.1", 4).startswith("Your upload limit")
    assert as_new_guest("192.0.2.1", 3) == "granted"
    assert "at your address" in as_new_guest("192.0.2.1", 2)
    assert as_new_guest("192.0.2.2", 3) == "granted"
    assert "all guests" in as_new_guest("192.0.2.3", 1)
    assert grant(client, 5 * MB).json["message"].startswith("The shop's upload limit")
    assert outcome(grant(client, 4 * MB)) == OK
    assert usage_of(client)["uploadMbLeft"] == 496


def test_changing_the_cap_keeps_its_count(client_for):
    assert outcome(grant(client_for(BFF_UPLOAD_CAP="10/day"), 8 * MB)) == OK
    assert outcome(grant(client_for(BFF_UPLOAD_CAP="5/day"))) == LIMITED


def test_uploads_show_in_usage_metrics_and_the_log(client_for, events, caplog, tmp_path):
    token = "metrics-token-6a1d8e3c5b7f9042"
    client = client_for(BFF_METRICS_TOKEN=token, BFF_METRICS_DIR=tmp_path)
    keys = [grant(client, size).json["key"] for size in (10, 3 * MB)]

    usage = usage_of(client)
    assert (usage["today"]["upload"], usage["today"]["uploadMb"]) == (2, 4)
    assert (usage["uploadMbLeft"], usage["today"]["credits"]) == (496, 0)
    lines = client.get("/metrics", headers={"Authorization": f"Bearer {token}"}).text.splitlines()
    assert 'bff_requests_total{route="upload",status="200"} 2' in lines
    assert "bff_upload_megabytes_total 4" in lines
    assert "bff_upload_megabytes_left 9996" in lines
    logged = [(line["caller"], line["key"], line["size"]) for line in events("upload_granted")]
    assert logged == [("user:1", keys[0], 10), ("user:1", keys[1], 3 * MB)]
    assert "X-Amz" not in caplog.text


def test_a_shop_without_a_bucket_keeps_its_own_route_and_settings(shop_settings):
    app = Flask("shop")
    app.config.update({k: v for k, v in shop_settings.items() if k not in UPLOAD_SETTINGS})
    app.config.update(UPLOAD_SECRET_ACCESS_KEY="ours", UPLOAD_ACCESS_KEY_ID="ours")
    app.post("/api/upload-grant")(lambda: {"from": "the shop"})
    Gateway(app)
    client = app.test_client()
    assert grant(client).json == {"from": "the shop"}
    assert "upload" not in json.dumps(usage_of(client))


@pytest.mark.parametrize(
    ("name", "value", "complaint"),
    [
        ("BFF_UPLOAD_BUCKET_URL", None, "must be set"),
        ("BFF_UPLOAD_SECRET_ACCESS_KEY", None, "must be set"),
        ("BFF_UPLOAD_BUCKET_URL", "s3://art", "https:// address"),
        ("BFF_UPLOAD_BUCKET_URL", "http://store.example/art", "must start with https://"),
        ("BFF_UPLOAD_BUCKET_URL", "https://store.example/art?x=1", "no query"),
        ("BFF_UPLOAD_BUCKET_URL", "https://store.example/my art", "plain path"),
        ("BFF_UPLOAD_BUCKET_URL", "https://s3.eu-west-1.amazonaws.com/", "must name the bucket"),
        ("BFF_UPLOAD_BUCKET_URL", f"https://{'a' * 32}.r2.cloudflarestorage.com", "name the"),
        ("BFF_UPLOAD_PUBLIC_URL", "cdn.example.com", "absolute"),
        ("BFF_UPLOAD_TYPES", "image/*", "no *"),
        ("BFF_UPLOAD_TYPES", "png,jpg", "such as image/png"),
        ("BFF_UPLOAD_TYPES", "image/jpg", "image/jpeg"),
        ("BFF_UPLOAD_MAX_MB", "0", "from 1 to 5120"),
        ("BFF_UPLOAD_CAP", "10 GB/day", "in megabytes"),
        ("BFF_UPLOAD_CAP", "10000", "must look like"),
        ("BFF_UPLOAD_MAX_SIZE", "5", "BFF_UPLOAD_MAX_MB"),
        ("BFF_LIMIT_UPLOAD_GUESTS", "5/day", "BFF_LIMIT_UPLOAD_GUEST?"),
    ],
)
def test_a_bad_setting_stops_the_start(client_for, name, value, complaint):
    with pytest.raises(SettingsError) as raised:
        client_for(**{name: value})
    [problem] = raised.value.problems
    assert problem.startswith(name)
    assert complaint in problem
