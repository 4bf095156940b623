import base64
import hmac
import re
from datetime import UTC, datetime, timedelta

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bff import verify_preview_token
from bff.vendors.tokens.droplinked import mint_preview_token
from rig.machine import shared_file

SHOP = "66c0fe34a9f1b1d3e1c2b001"
NOW = datetime(2026, 6, 14, 12, 24, 56, tzinfo=UTC)
TOKEN = mint_preview_token(SHOP, "new", now=NOW).token


def signed_by_hand(payload):
    text = base64.urlsafe_b64encode(payload).rstrip(b"=")
    signature = base64.urlsafe_b64encode(hmac.digest(b"new", text, "sha256")).rstrip(b"=")
    return (text + b"." + signature).decode()


def test_the_payload_equals_the_published_sample():
    page = shared_file("reference/droplinked-preview-token.txt").read_text("utf-8")
    assert TOKEN.split(".")[0] == re.search(r'"previewToken": "([\w-]+)\.', page)[1]


def test_lasts_ten_minutes():
    preview = verify_preview_token(TOKEN, "new", now=NOW + timedelta(minutes=10))
    assert (preview.shop_id, preview.expires_at) == (SHOP, NOW + timedelta(minutes=10))
    assert TOKEN not in repr(preview)
    assert verify_preview_token(TOKEN, "new", now=NOW + timedelta(minutes=10, seconds=1)) is None


def test_secrets_and_shops():
    assert verify_preview_token(TOKEN, ["newer", "new"], shop_id=SHOP, now=NOW)
    assert verify_preview_token(TOKEN, ["newer"], now=NOW) is None
    assert verify_preview_token(TOKEN, "new", shop_id="0" * 24, now=NOW) is None
    assert verify_preview_token(TOKEN, "new", shop_id="", now=NOW) is None


@pytest.mark.parametrize("secret", ["", None, [], ["new", ""]])
def test_an_empty_secret_is_an_error_and_not_a_key(secret):
    with pytest.raises(ValueError, match="empty secret"):
        verify_preview_token(TOKEN, secret)


@pytest.mark.parametrize(
    "payload",
    [
        b"[]",
        b"\xff",
        b'{"shopId":"a","expiresAt":"2099-01-01T00:00:00.000Z","kind":"session"}',
        b'{"shopId":"a","expiresAt":"2099-01-01T00:00:00","kind":"storefront-preview"}',
        b'{"shopId":1,"expiresAt":"2099-01-01T00:00:00Z","kind":"storefront-preview"}',
        b'{"shopId":"a","expiresAt":4e12,"kind":"storefront-preview"}',
    ],
)
def test_a_well_signed_payload_of_another_shape_is_refused(payload):
    assert verify_preview_token(signed_by_hand(payload), "new", now=NOW) is None


@given(st.integers(0, len(TOKEN)), st.integers(0, 3), st.text(max_size=3))
def test_no_edit_survives(start, removed, inserted):
    edited = TOKEN[:start] + inserted + TOKEN[start + removed :]
    assert (verify_preview_token(edited, "new", now=NOW) is not None) == (edited == TOKEN)
