"""`bff sandbox > .env`, then the other commands in that folder."""

import json
import re
import signal
from urllib.parse import urlencode

import pytest
import requests
from websockets.exceptions import InvalidStatus
from websockets.sync.client import connect

from rig.machine import ROOT
from tests.sandbox.sandbox_process import running_sandbox
from tests.support.serving import Server, run_bff


@pytest.fixture(scope="module")
def sandbox(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sandbox") / "Ann's shop #2"
    folder.mkdir()
    with running_sandbox(folder) as sandbox:
        yield sandbox


@pytest.fixture(scope="module")
def gateway(sandbox):
    with Server(sandbox.env_file.parent, {"OPENAI_API_KEY": "sk-the-developers-own"}) as server:
        yield server


def new_guest(sandbox, gateway, page="http://localhost:5173"):
    """The cookies of a visitor who solved the challenge on `page`, whose server is a proxy."""
    asked = gateway.get("/api/usage").json()
    solved = requests.post(
        asked["scriptUrl"].replace("api.js", "solve"),
        json={"sitekey": asked["siteKey"], "action": asked["action"]},
        headers={"Origin": page},
    )
    admitted = gateway.get("/api/usage", headers={"X-Turnstile-Token": solved.json()["token"]})
    assert admitted.ok, gateway.output
    return admitted.cookies


@pytest.mark.parametrize("page", ["http://localhost:3000", "http://127.0.0.1:5173"])
def test_a_guest_on_any_local_port_signs_the_suggested_mockup(sandbox, gateway, page):
    unsigned = re.search(r"to sign: (\S+)", sandbox.log.read_text())[1]
    cookies = new_guest(sandbox, gateway, page)
    [signed] = gateway.post("/api/sign", json={"urls": [unsigned]}, cookies=cookies).json()["urls"]
    assert requests.get(signed).headers["Content-Type"] == "image/svg+xml"
    assert requests.get(unsigned).status_code == 403


def test_a_guest_generates_and_opens_the_socket(sandbox, gateway):
    cookies = new_guest(sandbox, gateway)
    generated = gateway.post("/api/generate", json={"prompt": "a red barn"}, cookies=cookies)
    assert "A RED BARN" in requests.get(generated.json()["images"][0]["url"]).text

    token = gateway.post("/api/realtime-grant", cookies=cookies).json()["token"]
    address = sandbox.settings["SNOWCONE_REALTIME_URL"]
    with connect(f"{address}?token={token}", proxy=None) as socket:
        socket.send(json.dumps({"product": "mug"}))
        assert json.loads(socket.recv(60))["svg"].startswith("<svg")
    with pytest.raises(InvalidStatus):
        connect(f"{address}?token=made-up", proxy=None)


@pytest.mark.parametrize("path", ["chat/chat/completions", "messages/v1/messages"])
def test_a_guest_streams_a_chat(sandbox, gateway, path):
    body = {"model": "small-model", "stream": True, "max_tokens": 2}
    body["messages"] = [{"role": "user", "content": "Hello"}]
    reply = gateway.post(f"/api/proxy/{path}", json=body, cookies=new_guest(sandbox, gateway))
    assert reply.headers["Content-Type"].startswith("text/event-stream")
    assert "Flat" in reply.text


def test_a_guest_draws_with_fal(sandbox, gateway):
    reply = gateway.post(
        "/api/proxy/art",
        json={"prompt": "a red barn"},
        headers={"X-Fal-Target-Url": "https://fal.run/fal-ai/flux/dev"},
        cookies=new_guest(sandbox, gateway),
    )
    assert "A RED BARN" in requests.get(reply.json()["images"][0]["url"]).text


def test_it_warns_of_what_would_spoil_its_settings(tmp_path):
    (tmp_path / "instance").write_text("a file where the folder belongs")
    with running_sandbox(tmp_path, SNOWCONE_SHOP_SECRET="scsec_mine") as sandbox:
        said = sandbox.log.read_text()
    assert "fal are left out" in said
    assert "BFF_APIS" not in sandbox.settings
    assert "SNOWCONE_SHOP_SECRET is set in the environment" in said
    assert "scsec_mine" not in said


def test_the_live_doctor_passes(sandbox):
    doctor = run_bff("doctor", "--live", cwd=sandbox.env_file.parent)
    assert doctor.returncode == 0, doctor.stdout + doctor.stderr


def test_it_stops_cleanly_and_a_restart_keeps_the_settings_good(tmp_path):
    port, runs = None, []
    for stop in (signal.SIGINT, signal.SIGTERM):
        with running_sandbox(tmp_path, port) as sandbox, requests.Session() as idle_browser:
            port = sandbox.port
            assert idle_browser.get(sandbox.settings["TURNSTILE_SCRIPT_URL"]).ok
            sandbox.process.send_signal(stop)
            assert sandbox.process.wait(60) == 0
        assert "Traceback" not in sandbox.log.read_text()
        runs.append(sandbox.settings)
    first, second = runs
    assert first.pop("SECRET_KEY") != second.pop("SECRET_KEY")
    assert first == second
    assert set(re.findall(r"//127\.0\.0\.1:(\d+)", " ".join(first.values()))) == {str(port)}


def test_a_port_in_use_is_reported_and_no_settings_are_printed(sandbox, tmp_path):
    second = run_bff("sandbox", "--port", sandbox.port, cwd=tmp_path)
    assert (second.returncode, second.stdout) == (1, "")
    assert f"Cannot listen on port {sandbox.port}" in second.stderr


def test_the_manuals_sample_mockup_is_signed_and_drawn(sandbox, gateway):
    manual = "".join(page.read_text("utf-8") for page in sorted(ROOT.glob("docs/**/*.md")))
    sample = re.search(r"http://127.0.0.1:8100/\w+\?asset=[\w.%&=-]+", manual)[0]
    body = {"urls": [sample.replace("8100", str(sandbox.port))]}
    reply = gateway.post("/api/sign", json=body, cookies=new_guest(sandbox, gateway))
    assert requests.get(reply.json()["urls"][0]).headers["Content-Type"] == "image/svg+xml"


def test_a_guest_uploads_a_picture_and_finds_it_in_a_mockup(sandbox, gateway):
    cookies, file = new_guest(sandbox, gateway), {"contentType": "image/png", "size": 3}
    grant = gateway.post("/api/upload-grant", json=file, cookies=cookies).json()
    assert requests.put(grant["url"], b"png", headers=grant["headers"]).ok
    query = urlencode({"asset": grant["publicUrl"], "shop": sandbox.settings["SNOWCONE_SHOP_ID"]})
    body = {"urls": [f"{sandbox.settings['SNOWCONE_IMAGE_BASE']}/mug?{query}"]}
    [signed] = gateway.post("/api/sign", json=body, cookies=cookies).json()["urls"]
    assert "data:image/png;base64,cG5n" in requests.get(signed).text
