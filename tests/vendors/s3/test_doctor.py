"""`bff doctor` on uploads, against the stand-in bucket with one rule broken at a time."""

import re

import pytest

from bff.sandbox.standin import Reply
from tests.support.shop import JWT_SECRET, SECRET_KEY


@pytest.fixture
def doctor(bff, vendors):
    """Gives the findings about uploads that are not ok, each joined to its fix."""

    def run(*options, **changes):
        settings = vendors.upload_settings() | {"SECRET_KEY": SECRET_KEY, "JWT_SECRET": JWT_SECRET}
        run.output = bff("doctor", *options, settings=settings | changes).output
        assert vendors.bucket.secret_access_key not in run.output
        assert "X-Amz" not in run.output
        findings = re.findall(r"(?m)^(?:warn|FAIL).*(?:\n +Fix.*)?", run.output)
        return [finding for finding in findings if re.search(r"\bbucket\b|upload|UPLOAD", finding)]

    return run


@pytest.fixture
def override(vendors, monkeypatch):
    """Has the bucket give `reply` to the requests that `matches` picks."""
    answer = vendors.bucket.answer
    return lambda matches, reply: monkeypatch.setattr(
        vendors.bucket, "answer", lambda request: reply if matches(request) else answer(request)
    )


def test_a_strict_bucket_passes_and_is_left_empty(doctor, vendors):
    assert doctor("--live", BFF_ALLOWED_ORIGINS="https://shop.example") == []
    assert doctor.output.count("The bucket refuses") == 5
    assert "let pages on https://shop.example upload" in doctor.output
    assert "can be read at its public address" in doctor.output
    assert vendors.bucket.files == {}


def test_the_bucket_is_called_only_with_live(doctor, override):
    calls = []
    override(calls.append, None)
    assert doctor() == calls == []


@pytest.mark.parametrize(
    ("matches", "reply", "expected"),
    [
        (lambda r: len(r.body) > 60, Reply(200), "FAIL.*longer than its grant"),
        (lambda r: len(r.body) > 60, Reply(503), "warn.*503, which proves nothing"),
        (lambda r: "doctor" in r.headers.get("Content-Type", ""), Reply(200), "FAIL.*another type"),
        (lambda r: r.method == "PUT" and not r.query, Reply(200), "FAIL.*no signature"),
        (lambda r: "If-None-Match" in r.headers, Reply(501), "FAIL.*WRITE_ONCE=off"),
        (
            lambda r: "x-amz-copy-source" in r.headers,
            Reply(200, b"<CopyObjectResult/>"),
            "warn.*copy any object",
        ),
        (lambda r: r.method == "OPTIONS", Reply(403), "FAIL.*CORS.*shop.example"),
        (
            lambda r: r.method == "OPTIONS",
            Reply(200, headers={"Access-Control-Allow-Methods": "PUT"}),
            "FAIL.*CORS.*content-type, if-none-match",
        ),
        (lambda r: r.method == "GET", Reply(403), "FAIL.*cannot be read.*403"),
        (lambda r: r.method == "GET", Reply(200, b"<html>"), "FAIL.*other bytes"),
    ],
)
def test_each_rule_that_a_store_breaks_is_named(doctor, override, matches, reply, expected):
    override(matches, reply)
    [finding] = doctor("--live", BFF_ALLOWED_ORIGINS="https://shop.example")
    assert re.match(expected, finding, re.DOTALL), finding


def test_a_store_that_checks_nothing_fails_every_rule(doctor, override):
    override(lambda request: request.method == "PUT", Reply(200))
    findings = "".join(doctor("--live"))
    assert "takes an expired grant" in findings
    assert "ignores If-None-Match" in findings


def test_files_that_cannot_be_deleted_are_listed(doctor, override, vendors):
    override(lambda request: request.method == "DELETE", Reply(403))
    assert doctor("--live") == []
    [key] = vendors.bucket.files
    assert key in doctor.output


def test_cors_is_checked_for_the_gateways_origin_or_said_to_be_unchecked(doctor, override):
    override(lambda request: request.method == "OPTIONS", Reply(403))
    assert "were not checked" in doctor("--live")[0]
    assert "on http://127.0.0.1:1 upload" in doctor("--live", "--gateway=http://127.0.0.1:1/a")[0]


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({"BFF_UPLOAD_SECRET_ACCESS_KEY": "other"}, "403 SignatureDoesNotMatch"),
        ({"BFF_UPLOAD_REGION": "auto"}, "400 AuthorizationQueryParametersError"),
        ({"BFF_UPLOAD_BUCKET_URL": "http://127.0.0.1:1/art"}, "cannot be reached"),
        ({"BFF_UPLOAD_PUBLIC_URL": "http://127.0.0.1:1"}, "cannot be read"),
        ({"BFF_UPLOAD_WRITE_ONCE": "off"}, "can replace an uploaded file"),
    ],
)
def test_a_wrong_setting_shows_at_the_bucket(doctor, changes, expected):
    [finding] = doctor("--live", **changes)
    assert expected in finding


def test_risky_settings_are_named_without_a_call(doctor):
    [finding] = doctor(BFF_UPLOAD_BUCKET_URL="https://art.s3.eu-west-1.amazonaws.com")
    assert "BFF_UPLOAD_REGION=eu-west-1" in finding
    [finding] = doctor(BFF_UPLOAD_TYPES="image/png,image/svg+xml")
    assert "image/svg+xml, which can run scripts" in finding


def test_allowed_sources_that_would_refuse_an_upload_are_named(doctor, vendors):
    shop = vendors.settings() | {"BFF_UPLOAD_PUBLIC_URL": "https://cdn.example.com"}
    [finding] = doctor(**shop, SNOWCONE_ALLOWED_SOURCES="https://cdn.example.com/art/")
    assert "SNOWCONE_ALLOWED_SOURCES refuses" in finding
    assert "Add https://cdn.example.com/uploads/ to it" in finding
    assert doctor(**shop, SNOWCONE_ALLOWED_SOURCES="https://cdn.example.com/uploads/") == []
