"""What can be checked of the Dockerfile and the compose file without a Docker engine."""

import json
import re
import shlex
import subprocess
import sys

import yaml

from bff.cli.serve import SPARE_STOP_SECONDS
from bff.configuration import CATALOG
from bff.settings.store import parse_location
from bff.store import open_store
from rig.machine import ROOT, free_port
from rig.redis_servers import RedisServer
from tests.support.scripted import ScriptedServer, reply
from tests.support.serving import Server
from tests.support.shop import SETTINGS, default_of

DOCKERFILE = (ROOT / "deploy/Dockerfile").read_text()
SERVICES = yaml.safe_load((ROOT / "deploy/compose.yaml").read_text())["services"]


def is_healthy(port):
    command = re.search(r"HEALTHCHECK .*\n +CMD (.*)", DOCKERFILE)[1]
    _, *arguments = json.loads(command.replace("8000", str(port)))
    return subprocess.run([sys.executable, *arguments], capture_output=True).returncode == 0


def test_the_health_check_passes_while_the_store_is_down(tmp_path):
    with Server(tmp_path, SETTINGS | {"BFF_STORE": f"redis://127.0.0.1:{free_port()}"}) as server:
        assert is_healthy(server.port)


def test_the_health_check_fails_without_a_working_gateway():
    assert not is_healthy(free_port())
    with ScriptedServer(reply(500)) as broken:
        assert not is_healthy(broken.server_address[1])


def test_the_build_context_is_just_what_the_dockerfile_copies():
    patterns = re.findall("(?m)^[^#\n].*", (ROOT / ".dockerignore").read_text())
    copied = " ".join(re.findall(r"(?m)^COPY (?!--from)(.*) \S+$", DOCKERFILE)).split()
    assert patterns[0] == "*"
    assert {pattern[1:] for pattern in patterns if pattern[0] == "!"} == set(copied)
    assert all((ROOT / name).exists() for name in copied)


def test_compose_sets_only_known_settings_and_names_its_redis():
    settings = SERVICES["gateway"]["environment"]
    assert all(name in CATALOG for name in settings)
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
