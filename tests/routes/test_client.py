"""GET /api/bff.js: its size, its compression and its caching."""

import gzip

import pytest


def fetch(client, encodings, **headers):
    return client.get("/api/bff.js", headers={"Accept-Encoding": encodings, **headers})


@pytest.mark.parametrize("encodings", ["gzip, deflate, br, zstd", "GZIP;q=0.5", "*"])
def test_a_browser_gets_the_script_in_12_kb(client_for, encodings):
    client = client_for()
    reply = fetch(client, encodings)
    assert reply.headers["Content-Encoding"] == "gzip"
    assert len(reply.data) <= 12_000
    assert gzip.decompress(reply.data) == client.get("/api/bff.js").data


@pytest.mark.parametrize("encodings", ["", "identity", "br", "gzip;q=0", "*, gzip;q=0", ";;=,"])
def test_a_client_without_gzip_gets_it_plain(client_for, encodings):
    reply = fetch(client_for(), encodings)
    assert "Content-Encoding" not in reply.headers
    assert b"export function uploadFile" in reply.data.replace(b"async ", b"")


def test_caches_keep_the_two_forms_apart(client_for):
    client = client_for(BFF_ALLOWED_ORIGINS="https://shop.example")
    compressed = fetch(client, "gzip")
    assert set(compressed.vary) == {"Accept-Encoding", "Origin"}
    known = {"If-None-Match": compressed.headers["ETag"]}
    assert fetch(client, "gzip", **known).status_code == 304
    assert fetch(client, "identity", **known).status_code == 200
