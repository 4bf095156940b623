"""Our presigned URLs, against those that boto3 makes."""

from datetime import UTC, datetime
from functools import cache
from unittest import mock
from urllib.parse import parse_qs, urlsplit

import boto3
import pytest
from botocore.config import Config
from hypothesis import given
from hypothesis import strategies as st

from bff.vendors.s3.bucket import Bucket
from tests.support.shop import as_user

# The bucket's address as a shop gives it, then boto3's endpoint, addressing style and region.
STORES = [
    ("https://s3.eu-west-1.amazonaws.com/art", None, "path", "eu-west-1"),
    ("https://art.s3.us-east-2.amazonaws.com", None, "virtual", "us-east-2"),
    ("https://account.r2.example/art", "https://account.r2.example", "path", "auto"),
    ("http://127.0.0.1:8333/art", "http://127.0.0.1:8333", "path", "us-east-1"),
    ("http://[::1]:8333/art", "http://[::1]:8333", "path", "us-east-1"),
]
CREDENTIALS = [("AKIAEXAMPLE", "wJalr/K7MDENG+bPxRfiCY"), ("key+id=~*", "sécret with spaces")]


@pytest.fixture(autouse=True)
def no_aws_configuration(monkeypatch, tmp_path):
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    monkeypatch.setenv("AWS_IGNORE_CONFIGURED_ENDPOINT_URLS", "true")
    monkeypatch.delenv("AWS_PROFILE", raising=False)
    for name in ("AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE"):
        monkeypatch.setenv(name, str(tmp_path / "absent"))


@cache
def boto_client(store, credentials):
    _, endpoint, style, region = store
    return boto3.client(
        "s3",
        endpoint_url=endpoint,
        region_name=region,
        aws_access_key_id=credentials[0],
        aws_secret_access_key=credentials[1],
        config=Config(signature_version="s3v4", s3={"addressing_style": style}),
    )


def boto_url(store, credentials, now, seconds, **parameters):
    """Signing is local: boto3 makes no request here."""
    with mock.patch("botocore.auth.get_current_datetime", return_value=now):
        return boto_client(store, credentials).generate_presigned_url(
            "put_object", {"Bucket": "art", **parameters}, ExpiresIn=seconds
        )


@given(
    store=st.sampled_from(STORES),
    credentials=st.sampled_from(CREDENTIALS),
    key=st.text(min_size=1, max_size=30),
    content_type=st.sampled_from(["image/png", "image/svg+xml", "application/vnd.a-b_c"]),
    size=st.integers(1, 5 * 2**30),
    once=st.booleans(),
    now=st.datetimes(datetime(2000, 1, 1), datetime(2100, 1, 1), timezones=st.just(UTC)),
    seconds=st.integers(1, 604_800),
)
def test_the_url_is_boto3s(store, credentials, key, content_type, size, once, now, seconds):
    headers = {"Content-Type": content_type, "Content-Length": str(size)}
    parameters = {"Key": key, "ContentType": content_type, "ContentLength": size}
    if once:
        headers["If-None-Match"] = parameters["IfNoneMatch"] = "*"
    bucket = Bucket(store[0], store[3], *credentials)
    ours = bucket.presign("PUT", key, headers, now=now, seconds=seconds)
    assert ours == boto_url(store, credentials, now, seconds, **parameters)


@pytest.mark.parametrize(
    ("written", "folder"),
    [
        ("https://s3.eu-west-1.amazonaws.com/art", ""),
        ("HTTPS://S3.eu-west-1.amazonaws.com:443/art/", ""),
        ("https://s3.eu-west-1.amazonaws.com/art/shop-1/", "shop-1/"),
    ],
)
def test_the_routes_url_is_boto3s_however_the_bucket_is_written(client_for, written, folder):
    client = client_for(
        BFF_UPLOAD_BUCKET_URL=written,
        BFF_UPLOAD_REGION="eu-west-1",
        BFF_UPLOAD_ACCESS_KEY_ID=CREDENTIALS[0][0],
        BFF_UPLOAD_SECRET_ACCESS_KEY=CREDENTIALS[0][1],
    )
    body = {"contentType": "image/webp", "size": 77}
    grant = client.post("/api/upload-grant", json=body, headers=as_user()).json
    now = datetime.fromisoformat(parse_qs(urlsplit(grant["url"]).query)["X-Amz-Date"][0])
    assert grant["url"] == boto_url(
        *(STORES[0], CREDENTIALS[0], now, 60),
        Key=folder + grant["key"],
        ContentType="image/webp",
        ContentLength=77,
        IfNoneMatch="*",
    )
    assert (datetime.fromisoformat(grant["expiresAt"]) - now).total_seconds() == 60
