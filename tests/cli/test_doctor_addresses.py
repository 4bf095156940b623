"""`bff doctor --gateway` on a host app's gateway, behind real nginx and a Next.js stand-in."""

import http.client
import re
import sys
import threading
from contextlib import ExitStack, closing

import pytest
from werkzeug.middleware.proxy_fix import ProxyFix
from werkzeug.serving import make_server

from bff import Caller
from bff.cli.doctor import addresses
from bff.gate.doctor_probe import HEADER, ProbeReport, probe_token
from bff.gate.render_session import RenderSessionCheck
from tests.deploy.nginx import Nginx
from tests.support.scripted import ScriptedServer, reply
from tests.support.shop import SECRET_KEY, as_user

CHOSEN, SHARED = "A visitor can choose its address", "All guests share one address"
ONE_PROXY = {"BFF_TRUSTED_PROXIES": 1}
REAL_IP = {"BFF_CLIENT_ADDRESS_HEADER": "X-Real-IP"}
SETS_REAL_IP = {"proxy_cache off;": "proxy_cache off; proxy_set_header X-Real-IP $remote_addr;"}


def rewrite_to(url, dropped=""):
    """As a Next.js rewrite: it changes Host, adds no X-Forwarded-For, and passes the client's."""

    def answer(request):
        headers = request.headers | {"x-forwarded-host": request.headers["host"]}
        headers = {name: value for name, value in headers.items() if name not in ("host", dropped)}
        with closing(http.client.HTTPConnection(url.removeprefix("http://"))) as connection:
            connection.request(request.method, request.target, request.body, headers)
            response = connection.getresponse()
            return reply(response.status, response.read())

    return ScriptedServer(answer)


@pytest.fixture
def examine(bff, host_for, shop_settings, verifier, tmp_path, monkeypatch):
    """Puts proxies before a gateway, the outermost first, and gives the doctor's result."""

    def run(*proxies, prefix="", proxy_fix=False, **changes):
        settings = verifier.settings | {"TURNSTILE_HOSTNAMES": "localhost,127.0.0.1"} | changes
        app, _ = host_for(prefix=prefix, **settings)
        server = make_server("127.0.0.1", 0, ProxyFix(app) if proxy_fix else app, threaded=True)
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        with ExitStack() as stack:
            stack.callback(server.shutdown)
            url = f"http://127.0.0.1:{server.port}"
            for proxy in reversed(proxies):
                if proxy == "nginx":
                    nginx = Nginx(tmp_path, gateways=[url], shop=url, edits=SETS_REAL_IP)
                    url = stack.enter_context(nginx).url
                    monkeypatch.setenv("REQUESTS_CA_BUNDLE", str(nginx._certificate))
                else:
                    dropped = HEADER.lower() if proxy == "filter" else ""
                    url = stack.enter_context(rewrite_to(url, dropped)).url
            if proxies == ("next",):
                url = url.replace("127.0.0.1", "localhost")
            return bff("doctor", "--gateway", url + prefix, settings=shop_settings | settings)

    return run


@pytest.mark.parametrize("has_second_address", [True, False])
@pytest.mark.parametrize(
    ("proxies", "settings", "faults"),
    [
        ([], {"prefix": "/gateway"}, []),
        ([], ONE_PROXY, [CHOSEN]),
        (["nginx"], ONE_PROXY, []),
        (["nginx"], REAL_IP, []),
        (["nginx"], {"proxy_fix": True}, []),
        (["nginx"], ONE_PROXY | {"BFF_CLIENT_ADDRESS_HEADER": "Fly-Client-IP"}, [CHOSEN]),
        (["nginx", "next"], ONE_PROXY, []),
        (["next"], {}, [SHARED]),
        (["next"], ONE_PROXY, [CHOSEN, SHARED]),
    ],
    ids=str,
)
def test_what_it_finds(examine, monkeypatch, proxies, settings, faults, has_second_address):
    if not has_second_address:
        monkeypatch.setattr(addresses.Prober, "probe_as_second_visitor", lambda self: None)
    output = examine(*proxies, **settings).stdout
    assert re.findall(f"FAIL  ({CHOSEN}|{SHARED}).*\n +Fix: .*BFF_TRUSTED", output) == faults
    assert ("whatever it claims to be" in output) == (not faults)


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere 127.0.0.2 is not this machine")
@pytest.mark.parametrize(("count", "faults"), [(0, [SHARED]), (2, [CHOSEN, SHARED])])
def test_the_wrong_number_of_proxies_behind_nginx(examine, count, faults):
    result = examine("nginx", BFF_TRUSTED_PROXIES=count)
    assert (result.exit_code, re.findall(f"{CHOSEN}|{SHARED}", result.stdout)) == (1, faults)


def test_a_rewrite_that_no_guest_can_pass(examine):
    result = examine("next", TURNSTILE_HOSTNAMES=None)
    assert re.search(r"FAIL  No guest on localhost.*\n.*HOSTNAMES=localhost", result.stdout)


def test_a_proxy_that_drops_the_doctors_token_is_not_called_good(examine):
    assert "warn  Addresses were not tried" in examine("filter", **ONE_PROXY).stdout


@pytest.mark.parametrize(
    ("address", "is_peer", "forwarded_for", "header", "is_shared"),
    [
        ("8.8.8.8", False, "8.8.8.8", None, False),
        ("8.8.8.8", False, "8.8.8.8, 9.9.9.9", "Fly-Client-IP", False),
        ("9.9.9.9", False, "8.8.8.8, 9.9.9.9", None, True),
        ("10.0.0.2", True, "8.8.8.8", None, True),
        ("127.0.0.1", True, "", None, True),
        ("8.8.8.8", True, "", None, False),
        ("172.17.0.1", True, "", None, None),
    ],
)
def test_sharing_as_judged_from_afar(address, is_peer, forwarded_for, header, is_shared):
    seen = ProbeReport(address, is_peer, forwarded_for, False, "shop.example", header)
    assert addresses._is_shared(seen, None, "shop.example") is is_shared


def test_a_stranger_is_told_nothing_and_the_doctors_token_admits_no_one(client_for, clock):
    client, stale = client_for(), probe_token([SECRET_KEY])
    clock.advance(301)
    cookie = RenderSessionCheck([SECRET_KEY], dev=False).cookie_for(Caller("a"), int(clock.now))
    for offered in ("", "1", "\xfc.\xfc", stale, cookie, probe_token([SECRET_KEY[::-1]])):
        for user in ({}, as_user()):
            plain = client.get("/api/usage", headers=user)
            assert client.get("/api/usage", headers=user | {HEADER: offered}).json == plain.json
    fresh = {HEADER: probe_token([SECRET_KEY])}
    assert client.get("/api/usage", headers=fresh).json["address"] == "127.0.0.1"
    assert client.post("/api/generate", json={}, headers=fresh).status_code == 401
