"""What can be checked of the Dockerfile and the compose file without a Docker engine."""

import json
import re
import shlex
import subprocess
import sys
from contextlib import closing
from http.client import HTTPConnection

import yaml

from bff.cli.serve import SPARE_STOP_SECONDS
from bff.configuration import CATALOG
from bff.settings.store import parse_location
from bff.store import open_store
from rig.machine import ROOT, free_port, is_listening, wait_until
from rig.processes import environment, start_group, stop_group
from rig.redis_servers import RedisServer
from tests.support.scripted import ScriptedServer, reply
from tests.support.serving import BFF, Server
from tests.support.shop import SETTINGS, as_user, default_of
from tests.vendors.ai.support import CUTOUT, settings_for

DOCKERFILE = (ROOT / "deploy/Dockerfile").read_text()
SERVICES = yaml.safe_load((ROOT / "deploy/compose.yaml").read_text())["services"]


def is_healthy(port):
    command = re.search(r"HEALTHCHECK .*\n +CMD (.*)", DOCKERFILE)[1]
    _, *arguments = json.loads(command)
    options = {"env": environment({"PORT": port}), "capture_output": True}
    return subprocess.run([sys.executable, *arguments], **options).returncode == 0


def image_command(root, context):
    """Run the Dockerfile's step for the shop's files with `root` as /, and return its command."""

    def moved(text):
        text = re.sub("/(etc/bff|src)", rf"{root}/\1", text).replace("/context", str(context))
        return text.replace("/opt/bff/bin/bff", shlex.join(BFF))

    for folder in (root / "etc", root / "src", context / "deploy"):
        folder.mkdir(parents=True)
    (context / "deploy/bff.sh").write_text(moved((ROOT / "deploy/bff.sh").read_text()))
    step = re.search(r"(?s)RUN (mkdir /etc/bff.*?)\n\n", DOCKERFILE)[1]
    subprocess.run(["sh", "-c", moved(step)], check=True)
    assert re.search(r'(?m)^ENTRYPOINT \["bff"]$', DOCKERFILE)
    return [root / "src/bff.sh", *json.loads(re.search("(?m)^CMD (.*)", DOCKERFILE)[1])]


def test_the_image_listens_on_port_and_finds_the_shops_apis(tmp_path, api):
    context, port, log = tmp_path / "context", free_port(), tmp_path / "log"
    (context / "prompts").mkdir(parents=True)
    (context / "prompts/chat.txt").write_text("You help shoppers.")
    settings = SETTINGS | settings_for(api.url, context) | {"BFF_APIS": "apis.toml", "PORT": port}
    command = [*image_command(tmp_path / "root", context), "--host", "127.0.0.1"]
    assert (tmp_path / "root/etc/bff/prompts/chat.txt").exists()
    process = start_group(command, log=log, cwd=tmp_path, env=environment(settings))
    try:
        wait_until(lambda: is_listening(port), "the gateway", saw=log.read_text)
        assert is_healthy(port)
        with closing(HTTPConnection("127.0.0.1", port)) as connection:
            connection.request("POST", CUTOUT, b"{}", as_user())
            assert connection.getresponse().status == 200
    finally:
        stop_group(process)
    assert process.returncode == 0  # the signal reached the gateway, and not a shell


def test_the_image_needs_no_apis_and_runs_other_commands(tmp_path):
    bff, *_ = image_command(tmp_path / "root", tmp_path / "context")
    settings = environment(SETTINGS | {"PORT": 1})
    assert "The settings are valid" in subprocess.check_output(
        [bff, "doctor"], env=settings, text=True
    )


def test_the_health_check_passes_while_the_store_is_down(tmp_path):
    with Server(tmp_path, SETTINGS | {"BFF_STORE": f"redis://127.0.0.1:{free_port()}"}) as server:
        assert is_healthy(server.port)


def test_the_health_check_fails_without_a_working_gateway():
    assert not is_healthy(free_port())
    with ScriptedServer(reply(500)) as broken:
        assert not is_healthy(broken.server_address[1])


def test_the_build_context_is_just_what_the_dockerfile_uses():
    patterns = re.findall("(?m)^[^#\n].*", (ROOT / ".dockerignore").read_text())
    copied = " ".join(re.findall(r"(?m)^COPY (?!--from)(.*) \S+$", DOCKERFILE)).split()
    copied = {*copied, "deploy/bff.sh"} - {"."}
    optional = re.search("for name in (.*?);", DOCKERFILE)[1].split()
    assert patterns[0] == "*"
    assert {pattern[1:] for pattern in patterns if pattern[0] == "!"} == {*copied, *optional}
    assert all((ROOT / name).exists() for name in copied)


def test_compose_sets_only_known_settings_and_names_its_redis():
    settings = SERVICES["gateway"]["environment"]
    assert {name for name in settings if name not in CATALOG} == {"PORT"}
    assert SERVICES["gateway"]["ports"] == ["127.0.0.1:{0}:{0}".format(settings["PORT"])]
    assert parse_location(settings["BFF_STORE"]).nodes == (("redis", 6379),)


def test_compose_waits_for_calls_in_flight():
    grace = int(SERVICES["gateway"]["stop_grace_period"].removesuffix("s"))
    assert grace > int(default_of("BFF_GENERATE_TIMEOUT")) + SPARE_STOP_SECONDS


def test_composes_redis_is_fit_to_keep_the_ledger(tmp_path):
    _, *arguments = shlex.split(SERVICES["redis"]["command"])
    options = {
        name.removeprefix("--"): value
        for name, value in zip(arguments[::2], arguments[1::2], strict=True)
    }
    with RedisServer(tmp_path, **options) as server:
        assert server.client.config_get("appendfsync") == {"appendfsync": "always"}
        assert open_store(parse_location(server.url), timeout=20).risks() == []
