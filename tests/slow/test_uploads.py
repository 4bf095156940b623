"""Uploads against real parts: SeaweedFS, Chromium, several workers and a Redis Cluster."""

import random
import re
from collections import Counter
from datetime import UTC, datetime, timedelta
from unittest import mock

import pytest
import requests

from rig.redis_servers import Cluster
from tests.browser.site import Site
from tests.slow.seaweedfs import running_seaweedfs
from tests.support.browser import browser, page
from tests.support.serving import Server, race, run_bff
from tests.support.shop import JWT_SECRET, SECRET_KEY, UPLOAD_SETTINGS, as_user

__all__ = ["browser", "page"]

MB = 1024 * 1024
UPLOAD = """async (size) => {
  const bytes = Uint8Array.from({ length: size }, (_, index) => index % 251);
  return outcome(bff.uploadFile(new File([bytes], "mine.png", { type: "image/png" })));
}"""


@pytest.fixture(scope="module")
def seaweedfs(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        with running_seaweedfs(tmp_path_factory.mktemp("seaweedfs")) as server:
            yield server


@pytest.fixture
def site(seaweedfs, vendors, tmp_path):
    with Site(vendors, tmp_path).running() as site:
        yield site.start(**seaweedfs.settings())


@pytest.fixture
def grant(seaweedfs, client_for):
    """Gives a new grant for a PNG of five bytes."""
    client, body = client_for(**seaweedfs.settings()), {"contentType": "image/png", "size": 5}
    return lambda: client.post("/api/upload-grant", json=body, headers=as_user()).json


def put(granted, body=b"hello", headers=None):
    headers = granted["headers"] | (headers or {})
    return requests.put(granted["url"], body, headers=headers, timeout=60).status_code


def test_a_new_guest_uploads_in_chromium_with_one_challenge(seaweedfs, site, page):
    seaweedfs.allow_origin(site.url)
    site.open(page)
    for size in (3 * MB, 1):
        uploaded = page.evaluate(UPLOAD, size)
        stored = requests.get(uploaded["publicUrl"], timeout=60)
        assert stored.content == bytes(index % 251 for index in range(size))
        assert stored.headers["Content-Type"] == "image/png"
    assert site.statuses("/api/upload-grant") == [401, 200, 200]


def test_a_page_that_the_buckets_cors_rules_leave_out_is_told(seaweedfs, site, page):
    seaweedfs.allow_origin("https://other.example")
    assert site.open(page).evaluate(UPLOAD, 10)["code"] == "upload_failed"


@pytest.mark.parametrize(
    ("body", "headers"),
    [
        (b"hello!", None),
        (b"hell", None),
        (iter([b"hel", b"lo, and more"]), None),
        (b"hello", {"Content-Type": "text/html"}),
        (b"hello", {"If-None-Match": None}),
    ],
    ids=["longer", "shorter", "chunked", "retyped", "unconditional"],
)
def test_a_put_that_differs_from_its_grant_is_refused(seaweedfs, grant, body, headers):
    granted = grant()
    assert put(granted, body, headers) == 403
    assert granted["key"] not in seaweedfs.stored_keys()
    assert put(granted) == 200


def test_a_repeated_put_is_refused(grant):
    granted = grant()
    assert [put(granted), put(granted, b"other")] == [200, 412]
    assert requests.get(granted["publicUrl"], timeout=60).content == b"hello"


def test_a_late_put_is_refused(grant):
    with mock.patch("bff.vendors.s3.uploads.datetime") as clock:
        clock.now.return_value = datetime.now(UTC) - timedelta(seconds=62)
        granted = grant()
    assert put(granted) == 403


def test_the_doctor_reports_what_seaweedfs_enforces(seaweedfs, grant, tmp_path):
    source, target = grant(), grant()
    assert put(source) == 200
    put(target, b"other", {"x-amz-copy-source": f"/art/{source['key']}"})
    copies = requests.get(target["publicUrl"], timeout=60).content == b"hello"  # 4.18 does

    seaweedfs.allow_origin("https://shop.example")
    before = seaweedfs.stored_keys()
    settings = seaweedfs.settings() | {"SECRET_KEY": SECRET_KEY, "JWT_SECRET": JWT_SECRET}
    settings["BFF_ALLOWED_ORIGINS"] = "https://shop.example,https://forgotten.example"
    output = run_bff("doctor", "--live", cwd=tmp_path, settings=settings).stdout
    for refused in ("a file longer", "a file of another type", "an expired", "a second use"):
        assert f"ok    The bucket refuses {refused}" in output
    assert ("obeys an unsigned x-amz-copy-source" in output) == copies
    assert "ok    An uploaded file can be read" in output
    assert re.findall("FAIL +(.*)", output) == [
        "The bucket's CORS rules do not let pages on https://forgotten.example upload."
    ]
    assert seaweedfs.stored_keys() == before


def test_racing_grants_on_several_workers_stay_within_every_limit(store_url, verifier, tmp_path):
    limits = {"USER": 20, "GUEST": 6, "ADDRESS": 10, "ALL_GUESTS": 25}
    cap = 75
    settings = UPLOAD_SETTINGS | verifier.settings
    settings |= {f"BFF_LIMIT_UPLOAD_{name}": f"{mb}/day" for name, mb in limits.items()}
    settings |= {
        "BFF_UPLOAD_CAP": f"{cap}/day",
        "SECRET_KEY": SECRET_KEY,
        "JWT_SECRET": JWT_SECRET,
        "TURNSTILE_HOSTNAMES": "localhost",
        "BFF_STORE": store_url,
        "BFF_STORE_TIMEOUT": 30,
        "BFF_TRUSTED_PROXIES": 1,
    }
    granted, dice = Counter(), random.Random(1)

    with Server(tmp_path, settings, workers=3) as server:

        def new_guest(number):
            address = {"X-Forwarded-For": f"192.0.2.{number // 3}"}
            solved = server.get(
                "/api/usage", headers=address | {"X-Turnstile-Token": f"good{number}"}
            )
            headers = address | {"Cookie": solved.headers["Set-Cookie"].partition(";")[0]}
            return headers, [("GUEST", number), ("ADDRESS", number // 3), ("ALL_GUESTS", 0)]

        def rush(callers):
            """Each asks for more than its limit, the last few times by the single megabyte."""
            asks = [(*caller, dice.randint(1, 4)) for caller in callers for _ in range(6)]
            for batch in (asks, [(*caller, 1) for caller in callers for _ in range(16)]):

                def ask(number, batch=batch):
                    headers, _, megabytes = batch[number]
                    body = {"contentType": "image/png", "size": megabytes * MB}
                    return server.post("/api/upload-grant", json=body, headers=headers).status_code

                for status, (_, accounts, mb) in zip(race(len(batch), ask), batch, strict=True):
                    assert status in (200, 429)
                    granted.update({account: mb for account in [*accounts, "all"] if status == 200})

        guests = [new_guest(number) for number in range(9)]
        users = [(as_user(number), [("USER", number)]) for number in range(4)]
        # Each round fills one limit exactly, which shows that no refusal used any of it.
        for callers, filled in [
            (guests[:1], ("GUEST", 0)),
            (guests[:3], ("ADDRESS", 0)),
            (guests, ("ALL_GUESTS", 0)),
            (users[:1], ("USER", 0)),
        ]:
            rush(callers)
            assert granted[filled] == limits[filled[0]]
        rush(users)

    assert granted.pop("all") == cap
    assert all(megabytes <= limits[name] for (name, _), megabytes in granted.items())


def test_the_cap_holds_on_a_redis_cluster(client_for, tmp_path):
    with Cluster(tmp_path) as cluster:
        client = client_for(**UPLOAD_SETTINGS, BFF_STORE=cluster.url, BFF_UPLOAD_CAP="7/day")

        def ask(number):
            body, own = {"contentType": "image/png", "size": 1}, client.application.test_client()
            return own.post("/api/upload-grant", json=body, headers=as_user(number)).status_code

        assert Counter(race(20, ask)) == {200: 7, 429: 13}
