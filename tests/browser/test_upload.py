"""`uploadFile`, against the gateway and the stand-in bucket."""

import json
import time

import jwt
import pytest
from flask import Response

from rig.machine import wait_until
from tests.browser.tools import CLIENT, run

GRANT = "/api/upload-grant"
JWT_SECRET = "a-secret-that-only-these-tests-ever-use"
START = """([size, type]) => {
  window.stop = new AbortController();
  window.seen = [];
  const file = new File([new Uint8Array(size).fill(7)], "art.png", { type });
  const options = { signal: window.stop.signal, onProgress: (progress) => seen.push(progress) };
  window.result = outcome(bff.uploadFile(file, options));
}"""


@pytest.fixture
def site(new_site):
    settings = new_site.vendors.upload_settings()
    return new_site.start(**settings, BFF_UPLOAD_MAX_MB="4", JWT_SECRET=JWT_SECRET)


def upload(page, size=10, content_type="image/png"):
    page.evaluate(START, [size, content_type])
    return page.evaluate("result")


def grant_for(url):
    grant = {"method": "PUT", "url": url, "headers": {}, "key": "a.png", "publicUrl": url}
    return Response(json.dumps(grant), content_type="application/json")


def test_a_new_guest_uploads_with_one_challenge_and_sees_progress(site, guest):
    size = 3_000_000
    uploaded = upload(guest, size)
    assert set(uploaded) == {"key", "publicUrl"}
    assert uploaded["publicUrl"].endswith(uploaded["key"])
    assert site.vendors.bucket.files[uploaded["key"]].body == b"\x07" * size
    assert (site.statuses(GRANT), site.vendors.turnstile.solved) == ([401, 200], 1)

    seen = guest.evaluate("seen")
    assert seen[0] == {"loaded": 0, "total": size, "fraction": 0}
    assert seen[-1] == {"loaded": size, "total": size, "fraction": 1}
    loaded = [progress["loaded"] for progress in seen]
    assert loaded == sorted(set(loaded))


def test_a_refused_file_is_not_sent(site, member):
    files = [(10, "text/html"), (5_000_000, "image/png"), (0, "image/png"), (10, "")]
    statuses = [upload(member, *file)["status"] for file in files]
    assert statuses[:3] == [415, 413, 400]
    assert statuses[3] in (400, 415)
    assert member.evaluate("outcome(bff.uploadFile('art.png'))")["name"] == "TypeError"
    assert site.vendors.bucket.files == {}


def test_cancelling_ends_the_put(site, member):
    site.answer_next(GRANT, grant_for(f"{site.url}/bucket"))
    release = site.hold_next("/bucket")
    member.evaluate(START, [10, "image/png"])
    wait_until(lambda: site.calls("/bucket"))
    with member.expect_event("requestfailed"):
        member.evaluate("window.stop.abort()")
    assert member.evaluate("result")["name"] == "AbortError"
    release.set()


def test_cancelling_while_the_grant_is_awaited_sends_nothing(site, member):
    release = site.hold_next(GRANT)
    member.evaluate(START, [10, "image/png"])
    wait_until(lambda: site.calls(GRANT))
    member.evaluate("window.stop.abort()")
    release.set()
    assert member.evaluate("result")["name"] == "AbortError"
    assert (member.evaluate("seen"), site.vendors.bucket.files) == ([], {})


def test_a_bucket_that_refuses_or_lacks_cors_is_named(site, member):
    site.answer_next(
        GRANT, *(grant_for(f"{url}/bucket") for url in (site.url, site.other_site_url))
    )
    site.answer_next("/bucket", Response("<Error/>", 403))
    refused, blocked = upload(member), upload(member)
    assert (refused["code"], refused["status"]) == ("upload_failed", 403)
    assert (blocked["code"], blocked["status"]) == ("upload_failed", None)
    assert "CORS" in blocked["message"]
    assert site.statuses(GRANT) == [200, 200]  # each grant counts, so none is asked for twice


def test_a_server_uploads_with_a_token(site):
    script = """
      import { uploadFile } from "sign-gateway";
      const file = new Blob(["pixels"], { type: "image/png" });
      console.log((await uploadFile(file, JSON.parse(process.argv[1]))).key);
    """
    token = jwt.encode({"sub": "7", "exp": time.time() + 600}, JWT_SECRET)
    options = {"gateway": site.url, "headers": {"Authorization": f"Bearer {token}"}}
    key = run("node", "--input-type=module", "-e", script, json.dumps(options), cwd=CLIENT).strip()
    assert site.vendors.bucket.files[key].body == b"pixels"
