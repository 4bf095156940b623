"""`bff doctor --gateway` on a gateway with an address of its own, behind a stand-in proxy."""

import http.client
import re
import threading
from contextlib import ExitStack, closing

import pytest
from werkzeug.serving import make_server

from bff import create_app
from bff.cli.doctor import addresses, proxy
from bff.cli.doctor.prober import Prober
from bff.gate.doctor_probe import ProbeReport
from tests.support.scripted import ScriptedServer, reply

SECRET = "proxy-secret-4e1b7c9a2f6d8035-b7a1c3"
GUARDED = {"BFF_PROXY_SECRET": SECRET}
SENDS_BOTH = {"bff-proxy-secret": SECRET, "bff-client-address": "192.0.2.1"}


def proxy_to(port, added):
    """Like Vercel, it calls the gateway by the gateway's own name, with the headers `added`."""

    def answer(request):
        headers = {name: value for name, value in request.headers.items() if name != "host"}
        headers = {name: value for name, value in headers.items() if "_" not in name}
        with closing(http.client.HTTPConnection("127.0.0.1", port)) as connection:
            same_origin = {"sec-fetch-site": "same-origin"}
            connection.request(
                request.method, request.target, request.body, headers | same_origin | added
            )
            response = connection.getresponse()
            return reply(response.status, response.read())

    return ScriptedServer(answer)


@pytest.fixture
def examine(bff, shop_settings, verifier, monkeypatch):
    """Gives the doctor's output. With no `added` headers, it is given the gateway's own URL."""
    monkeypatch.setattr(Prober, "probe_as_second_visitor", lambda self: None)
    common = shop_settings | verifier.settings | {"TURNSTILE_HOSTNAMES": "127.0.0.1"}

    def run(running, here, added=None):
        server = make_server("127.0.0.1", 0, create_app(common | running), threaded=True)
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        with ExitStack() as stack:
            stack.callback(server.shutdown)
            run.direct = url = f"http://127.0.0.1:{server.port}"
            if added is not None:
                url = stack.enter_context(proxy_to(server.port, added)).url
            output = bff("doctor", "--gateway", url, settings=common | here).stdout
        assert SECRET not in output
        return output

    return run


def failures(output):
    return re.findall("FAIL  (.*)", output)


def test_a_proxy_that_sends_the_secret_and_the_address_passes(examine):
    output = examine(GUARDED, GUARDED, SENDS_BOTH)
    assert failures(output) == []
    assert "ok    The proxy sends BFF_PROXY_SECRET" in output
    assert "as 192.0.2.1, whatever it claims to be" in output


def test_a_gateway_that_can_be_reached_round_its_proxy(examine):
    output = examine({}, {}, {})
    warning = f"warn  The gateway also answers at {examine.direct}, .*\n +Fix: Set BFF_PROXY_SECRET"
    assert re.search(warning, output)


def test_its_own_address_refusing_the_doctor_is_right(examine):
    output = examine(GUARDED, GUARDED)
    assert failures(output) == []
    assert "ok    The gateway refuses direct requests" in output


@pytest.mark.parametrize(
    ("running", "here", "added", "fault"),
    [
        ({}, GUARDED, SENDS_BOTH, "does not ask for BFF_PROXY_SECRET"),
        ({}, GUARDED, None, "does not ask for BFF_PROXY_SECRET"),
        (GUARDED, GUARDED, {}, "the proxy does not send BFF_PROXY_SECRET"),
        (GUARDED, GUARDED, {"bff-proxy-secret": "old"}, "missing or wrong"),
        (GUARDED, {}, None, "missing or wrong"),
        (GUARDED, GUARDED, {"bff-proxy-secret": SECRET}, "by sending BFF-Client-Address"),
    ],
)
def test_each_mistake_is_named(examine, running, here, added, fault):
    [found] = failures(examine(running, here, added))
    assert fault in found


def test_the_servers_own_loopback_is_not_tried_from_afar(shop_settings, api):
    settings = create_app(shop_settings).extensions["bff"].settings.gate
    called_as = f"{api.url.removeprefix('http://')}/api/usage"
    seen = ProbeReport("8.8.8.8", False, "", True, "shop.example", None, called_as=called_as)
    assert not list(proxy.check_admitted(settings, Prober(settings, "https://shop.example"), seen))
    assert not api.received


@pytest.mark.parametrize(("address", "is_shared"), [("8.8.8.8", False), ("10.0.0.2", None)])
def test_a_stated_address_is_not_compared_with_the_platforms_header(address, is_shared):
    seen = ProbeReport(address, False, "9.9.9.9", True, "gateway.example", "BFF-Client-Address")
    assert addresses._is_shared(seen, None, "shop.example") is is_shared
