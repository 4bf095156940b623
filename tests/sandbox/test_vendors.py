"""The other tests trust the stand-ins to refuse things, so their refusals are tested here."""

import hmac
import http.client
import json
import time
from xml.etree import ElementTree

import pytest
import requests
from websockets import ConnectionClosed, InvalidStatus
from websockets.sync.client import connect

from bff.sandbox.mockups import PRODUCTS, draw_mockup
from bff.sandbox.realtime import TOKEN_EXPIRED
from bff.sandbox.vendors import SHOP_ID

MOCKUP = f"/tee?asset=a%2Cb+c.png&shop={SHOP_ID}"


def signed(vendors, target):
    secret = vendors.settings()["SNOWCONE_SHOP_SECRET"].encode()
    return f"{target}&signature={hmac.digest(secret, target.encode(), 'sha256').hex()}"


def ask_edge(vendors, target):
    """The status, and the redirect or the message. `requests` would respell the target."""
    connection = http.client.HTTPConnection(vendors.edge.url.removeprefix("http://"))
    connection.request("GET", target)
    reply = connection.getresponse()
    answer = reply.status, reply.getheader("Location") or json.load(reply)["message"]
    connection.close()
    return answer


def ask_api(vendors, target, key=None, **body):
    headers = {"x-api-key": vendors.settings().get(key, key)} if key else {}
    return requests.post(vendors.api.url + target, json=body, headers=headers)


def ask_for_grant(vendors, key="SNOWCONE_API_KEY", target="/realtime/grant"):
    return ask_api(vendors, target, key, shop=SHOP_ID)


def verify(vendors, token, **fields):
    settings = vendors.settings()
    form = {"secret": settings["TURNSTILE_SECRET_KEY"], "response": token, **fields}
    return requests.post(settings["TURNSTILE_VERIFY_URL"], data=form).json()


def test_the_edge_redirects_a_signed_url_to_a_picture(vendors):
    status, location = ask_edge(vendors, signed(vendors, MOCKUP))
    assert status == 302
    assert requests.get(vendors.edge.url + location).headers["Content-Type"] == "image/svg+xml"
    assert ask_edge(vendors, location.replace("/tee", "/mug"))[0] == 404


def test_the_edge_checks_the_bytes_as_they_were_sent(vendors):
    for respelt in ("%2cb+c", ",b+c", "%2Cb%20c"):
        target = signed(vendors, MOCKUP).replace("%2Cb+c", respelt)
        assert ask_edge(vendors, target) == (403, "Invalid signature")
    assert ask_edge(vendors, signed(vendors, MOCKUP) + "&width=4000") == (403, "Invalid signature")


def test_the_edge_wants_a_signature_only_while_locked(vendors):
    assert ask_edge(vendors, MOCKUP) == (403, "Missing required signature")
    vendors.edge.locked = False
    assert ask_edge(vendors, MOCKUP)[0] == 302


def test_a_rotated_secret_ends_old_signatures(vendors):
    vendors.edge.secret = "scsec_rotated"
    assert ask_edge(vendors, signed(vendors, MOCKUP)) == (403, "Invalid signature")


@pytest.mark.parametrize(
    ("key", "status"),
    [("SNOWCONE_API_KEY", 200), ("SNOWCONE_SHOP_KEY", 403), ("unknown", 401), (None, 401)],
)
def test_a_grant_needs_a_key_with_its_scope(vendors, key, status):
    assert ask_for_grant(vendors, key).status_code == status


def test_a_grant_can_be_signed_instead(vendors):
    target = signed(vendors, f"/realtime/grant?shop={SHOP_ID}")
    assert ask_for_grant(vendors, None, target).status_code == 200
    assert ask_for_grant(vendors, None, target + "0").status_code == 403
    vendors.api.accepts_signed_grants = False
    assert ask_for_grant(vendors, None, target).status_code == 401


def test_a_socket_draws_until_its_token_expires(vendors):
    token = ask_for_grant(vendors).json()["token"]
    with connect(f"{vendors.realtime.url}?token={token}", proxy=None) as socket:
        socket.send(json.dumps({"product": "mug", "asset": "hello"}))
        assert "HELLO" in json.loads(socket.recv())["svg"]

    url = f"{vendors.realtime.url}?token={vendors.realtime.admit_until(time.time() + 2)}"
    with connect(url, proxy=None) as socket, pytest.raises(ConnectionClosed) as closed:
        socket.recv(60)
    assert closed.value.rcvd.code == TOKEN_EXPIRED
    for refused in (url, vendors.realtime.url):
        with pytest.raises(InvalidStatus, match="401"), connect(refused, proxy=None):
            pass


def test_generation_bills_only_a_good_request(vendors):
    path = "/ai-generations/generate"
    assert ask_api(vendors, path, prompt="no key").status_code == 401
    assert ask_api(vendors, path, "SNOWCONE_SHOP_KEY", prompt=7).status_code == 400
    assert ask_api(vendors, path, "SNOWCONE_SHOP_KEY", prompt="waves").status_code == 200
    assert vendors.api.billed_prompts == ["waves"]


def test_a_prompt_stays_text_in_its_artwork(vendors):
    prompt = '</text><script/>&"\x00'
    reply = ask_api(vendors, "/ai-generations/generate", "SNOWCONE_SHOP_KEY", prompt=prompt)
    picture = ElementTree.fromstring(requests.get(reply.json()["images"][0]["url"]).content)
    assert "".join(picture.itertext()) == '</TEXT><SCRIPT/>&"'


@pytest.mark.parametrize("product", PRODUCTS)
def test_no_parameter_adds_markup_to_a_mockup(product):
    names = ("asset", "design", "color.base", "opt.scale", "opt.turn")
    picture = ElementTree.fromstring(draw_mockup(product, dict.fromkeys(names, '"><b>\ud800')))
    assert "".join(picture.itertext()).strip() == '"><B>'


def test_a_sandbox_shops_key_generates_but_gets_no_grant(vendors):
    key = ask_api(vendors, "/shops/sandbox").json()["api_key"]
    assert ask_api(vendors, "/ai-generations/generate", key, prompt="a").status_code == 200
    assert ask_for_grant(vendors, key).status_code == 403


def test_a_turnstile_token_is_good_once(vendors):
    token = vendors.turnstile.issue("shop.example", action="login")
    verdict = verify(vendors, token)
    assert (
        verdict.items() >= {"success": True, "hostname": "shop.example", "action": "login"}.items()
    )
    assert verify(vendors, token)["error-codes"] == ["timeout-or-duplicate"]


def test_only_the_same_idempotency_key_may_ask_again(vendors):
    token = vendors.turnstile.issue("shop.example")
    verdicts = [verify(vendors, token, idempotency_key=key)["success"] for key in "aab"]
    assert verdicts == [True, True, False]


def test_turnstile_names_each_fault(vendors):
    token = vendors.turnstile.issue("shop.example")
    assert verify(vendors, "made-up")["error-codes"] == ["invalid-input-response"]
    assert verify(vendors, "")["error-codes"] == ["missing-input-response"]
    assert verify(vendors, token, secret="wrong")["error-codes"] == ["invalid-input-secret"]
    vendors.turnstile.token_seconds = 0
    assert verify(vendors, token)["error-codes"] == ["timeout-or-duplicate"]
