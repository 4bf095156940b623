"""Only the browser that opened the link gets in."""

import re
import signal
import socket
from urllib.parse import urlsplit

import pytest

from rig.machine import wait_until
from rig.processes import environment, kill_group, start_group
from tests.admin.console.shop import client
from tests.sandbox.demo_process import running_demo
from tests.support.serving import BFF, race


def test_the_link_works_once_however_many_race_for_it(console):
    statuses = race(8, lambda _: client().get(console.link).status_code)
    assert sorted(statuses) == [200] + [403] * 7
    assert "has been used" in client().get(console.link).text


def test_a_wrong_key_or_a_preview_does_not_use_the_link_up(console):
    for key in ("", "wrong", "é", console.link.partition("=")[2][:-1]):
        assert client().get(console.origin, params={"key": key}).status_code == 403
    assert client().head(console.link).status_code == 403
    assert client().get(console.link, headers={"Sec-Purpose": "prefetch"}).status_code == 403
    assert client().get(console.link, headers={"Host": "shop.example"}).status_code == 403
    assert client().get(console.link).status_code == 200


def test_the_address_opens_nothing_without_the_cookie(console):
    console.add("user:hidden", credits=1)
    assert "user:hidden" in console.enter().text()
    console.client.cookies.clear()
    assert "user:hidden" not in console.text()
    assert console.act("pause").status_code == 403
    assert console.act("pause", {"Cookie": "bff_console=guess"}).status_code == 403
    assert console.operator.record() == []


def test_a_planted_cookie_does_not_lock_the_operator_out(console):
    ours = console.enter().client.cookies["bff_console"]
    assert console.act("pause", {"Cookie": f"bff_console=é; bff_console={ours}"}).ok


def test_other_hosts_and_origins_are_refused_with_the_cookie_too(console):
    port = urlsplit(console.enter().origin).port
    cookie = {"Cookie": f"bff_console={console.client.cookies['bff_console']}"}
    for headers in [
        {"Host": f"rebound.example:{port}", "Origin": f"http://rebound.example:{port}"},
        {"Host": f"127.0.0.1.example:{port}", "Origin": None},
        {"Origin": "http://127.0.0.1:1"},
        {"Origin": "https://shop.example"},
        {"Origin": "null"},
        {"Sec-Fetch-Site": "same-site", "Sec-Fetch-Dest": "iframe"},
        {"Sec-Fetch-Site": "cross-site", "Sec-Fetch-Dest": "script"},
    ]:
        assert console.client.get(console.home, headers=cookie | headers).status_code == 403
        assert console.act("pause", cookie | headers).status_code == 403
    assert console.act("pause", {"Origin": None}).status_code == 403
    assert console.operator.record() == []
    by_name = {"Host": f"localhost:{port}", "Origin": f"http://localhost:{port}"}
    assert console.act("pause", cookie | by_name).ok


def test_every_reply_forbids_framing_caching_and_inline_code(console):
    for url in (console.enter().home, console.origin, f"{console.origin}/static/console.js"):
        headers = console.client.get(url).headers
        policy = headers["Content-Security-Policy"]
        assert "default-src 'none'" in policy
        assert "frame-ancestors 'none'" in policy
        assert "unsafe" not in policy
        assert headers["Cache-Control"] == "no-store"


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_the_command_prints_its_link_alone_and_stops_cleanly(tmp_path, shop_settings, stop):
    log = tmp_path / "output.txt"
    process = start_group([*BFF, "console", "--port", 0], log=log, env=environment(shop_settings))
    try:
        wait_until(lambda: "Ctrl-C" in log.read_text() or process.poll(), "the link")
        printed = log.read_text()
        link = re.search(r"http://127\.0\.0\.1:\d+/\S+", printed)[0]
        assert "Gateway console" in client().get(link).text
        process.send_signal(stop)
        assert process.wait(60) == 0
        assert log.read_text() == printed
    finally:
        kill_group(process)


def test_it_listens_on_one_loopback_address(console):
    # Were it listening on every address, this one would be taken.
    try:
        socket.create_server(("127.0.0.2", 0)).close()
    except OSError:
        pytest.skip("This machine has only one loopback address.")
    socket.create_server(("127.0.0.2", urlsplit(console.link).port)).close()


def test_the_demo_prints_a_link_to_its_own_console(tmp_path):
    with running_demo(tmp_path) as demo:
        link = re.search(r"Its console is at (\S+)", demo.log.read_text())[1]
        page = client().get(link).text
    assert "demo.db" in page
    assert "Spending is on" in page
