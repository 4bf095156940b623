"""The `http` kind."""

import io
import sys
from pathlib import Path

import pytest

from rig.machine import free_port, is_listening, wait_until
from rig.processes import environment, kill_group, start_group
from tests.support.scripted import reply
from tests.support.shop import as_user, outcome, spent
from tests.vendors.ai.support import CUTOUT, KEY, settings_for


@pytest.fixture
def django_url(tmp_path):
    port, log = free_port(), tmp_path / "django.log"
    command = [sys.executable, Path(__file__).with_name("django_shop.py"), port]
    process = start_group(command, log=log, env=environment({"VENDOR_KEY": KEY}))
    try:
        wait_until(lambda: is_listening(port), "Django", saw=log.read_text)
        yield f"http://127.0.0.1:{port}"
    finally:
        kill_group(process)


def test_a_django_view_is_gated_charged_and_settled(client_for, django_url, tmp_path):
    client = client_for(**settings_for(django_url, tmp_path) | {"BFF_BUDGET_USER": "8/day"})

    def upload(headers, name="photo"):
        return client.post(CUTOUT, data={name: (io.BytesIO(b"\x89PNG"), "a.png")}, headers=headers)

    assert outcome(upload({})) == (401, "login_required")
    assert (upload(as_user(), "other").text, spent(client)) == ("Send a photo.", 0)
    for total in (2, 4):
        response = upload(as_user(tier="pro") | {"BFF-Caller": "user:2"})
        assert (response.data, response.mimetype) == (b"user:1 pro GNP\x89", "image/png")
        assert spent(client) == total
    assert outcome(upload(as_user())) == (429, "budget_exceeded")


def test_the_api_may_lower_its_price_and_never_raise_it(proxy, api, events):
    for stated, charged in [(None, 5), (0, 0), (4, 4), (6, 5), (-1, 5), (1.5, 5), ("", 5)]:
        api.answer = reply(200, BFF_Credits=stated)
        assert proxy(CUTOUT, {}).headers["BFF-Charged"] == str(charged)
    assert len(events("bad_price")) == 4


def test_the_key_may_have_its_own_header_and_any_caller_fits_in_one(proxy_for, api):
    proxy_for(cutout='key_header = "X-Api-Key"')(CUTOUT, {}, as_user("é\r\nX: 100%"))
    headers = api.received[0].headers
    assert (headers["x-api-key"], headers.get("authorization")) == (KEY, None)
    assert headers["bff-caller"] == "user:%C3%A9%0D%0AX:%20100%25"


def test_only_listed_parameters_are_sent(proxy_for, api):
    proxy = proxy_for(cutout='fields = ["q"]\nroutes."GET /find" = { each = 1 }')
    assert outcome(proxy(f"{CUTOUT}?size=9", {})) == (400, "field_not_allowed")
    proxy("/api/proxy/cutout/find?q=a%26size=9;b", method="GET")
    assert [request[:2] for request in api.received] == [("GET", "/base/find?q=a%26size%3D9%3Bb")]


@pytest.mark.parametrize(("stated", "charged"), [(None, 0), (0, 0), (2, 2), (5, 5)])
def test_a_refusal_is_refunded_unless_the_api_states_its_cost(proxy, api, stated, charged):
    api.answer = reply(422, BFF_Credits=stated)
    assert (proxy(CUTOUT, {}).status_code, proxy.spent) == (422, charged)


@pytest.mark.parametrize("encoding", ["multipart/form-data", "application/x-www-form-urlencoded"])
@pytest.mark.parametrize(
    "form", [{"photo": "A" * 600_000}, {"point": ["1"] * 1001}], ids=["long", "many"]
)
def test_a_key_works_with_a_form_that_flask_would_not_parse(proxy, api, encoding, form):
    for _ in range(2):
        sent = proxy(CUTOUT, None, {"Idempotency-Key": "k"}, data=form, content_type=encoding)
        assert outcome(sent) == (200, None)
    assert len(api.received) == 1


def test_the_body_of_a_get_is_bounded_too(proxy_for):
    proxy, keyed = proxy_for(cutout='routes."GET /find" = { each = 1 }'), {"Idempotency-Key": "k"}
    sent = proxy("/api/proxy/cutout/find", bytes(10 * 2**20 + 1), keyed, method="GET")
    assert outcome(sent) == (413, "too_large")
