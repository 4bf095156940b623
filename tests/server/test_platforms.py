"""What hosted platforms need of `bff serve`: keep-alive, unix sockets and read-only disks."""

import json
import signal
import socket
import stat
import subprocess
import tempfile
from contextlib import suppress
from pathlib import Path

import pytest
from click.testing import CliRunner

from bff.cli import main
from rig.machine import free_port, program, wait_until
from rig.processes import environment, start_group, stop_group, workers_of
from tests.server.wire import all_of, connect, head, reply_on
from tests.support.serving import BFF, Server, run_bff
from tests.support.shop import SETTINGS, as_user, batch, default_of, token_for

HEALTH = head("/healthz", method="GET")


def test_the_default_keep_alive_outlasts_load_balancers():
    assert int(default_of("BFF_KEEP_ALIVE")) > 600  # Google's, which is the longest


def test_an_idle_connection_outlives_the_body_timeout(tmp_path):
    with Server(tmp_path, SETTINGS | {"BFF_BODY_TIMEOUT": 2}) as server:
        with connect(server, HEALTH) as kept:
            assert reply_on(kept).read()
            assert all_of(connect(server)) == b""  # a later one, which never asks, times out
            kept.sendall(HEALTH)
            assert reply_on(kept).status == 200
        assert b" 200 " in all_of(connect(server, b"GET /healthz HTTP/1.0\r\n\r\n"))


def test_the_keep_alive_can_be_shortened(tmp_path):
    with Server(tmp_path, SETTINGS | {"BFF_KEEP_ALIVE": 0.2, "BFF_BODY_TIMEOUT": 600}) as server:
        assert b" 200 " in all_of(connect(server, HEALTH))


@pytest.fixture
def path():
    with tempfile.TemporaryDirectory() as short:  # a socket's path has about 100 bytes at most
        yield Path(short) / "bff.sock"


def ask(path, request):
    with socket.socket(socket.AF_UNIX) as connection, suppress(OSError):
        connection.settimeout(60)
        connection.connect(str(path))
        connection.sendall(request)
        with reply_on(connection) as response:
            return response.status, response.read()


def test_a_unix_socket(tmp_path, path):
    with socket.socket(socket.AF_UNIX) as stale:
        stale.bind(str(path))
    log, settings = tmp_path / "log", SETTINGS | {"BFF_METRICS_TOKEN": "t"}
    command = [*BFF, "serve", "--socket", path, "--workers", 2]
    process = start_group(command, log=log, cwd=tmp_path, env=environment(settings))
    try:
        wait_until(lambda: ask(path, HEALTH), "the socket", saw=log.read_text)
        assert stat.S_IMODE(path.stat().st_mode) == 0o666
        second = run_bff("serve", "--socket", path, cwd=tmp_path, settings=SETTINGS)
        assert (second.returncode, "in use" in second.stderr) == (1, True)

        old = set(workers_of(process))
        process.send_signal(signal.SIGHUP)
        wait_until(lambda: old.isdisjoint(workers_of(process)), "new workers")
        body = json.dumps(batch()).encode()
        fields = (f"Authorization: Bearer {token_for()}", "Content-Type: application/json")
        sign = head("/api/sign", *fields, f"Content-Length: {len(body)}") + body
        assert b"signature=" in ask(path, sign)[1]
        # The old workers took neither the socket nor the metrics' directory with them.
        metrics = head("/metrics", "Authorization: Bearer t", method="GET")
        wait_until(lambda: b"bff_urls_signed_total 1" in ask(path, metrics)[1], "the count")
        process.terminate()
        assert process.wait(60) == 0
    finally:
        stop_group(process)
    assert not path.exists()
    assert "BFF_TRUSTED_PROXIES" in log.read_text()


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        (["--socket", "notes.txt"], "is not a socket"),
        (["--socket", "."], "is not a socket"),
        (["--socket", "missing/bff.sock"], "No such file"),
        (["--socket", "x" * 200], "too long"),
        (["--socket", "x" * 300], "too long"),
        (["--socket", "bff.sock", "--port", "8000"], "either --socket"),
    ],
)
def test_a_socket_that_cannot_be_used_is_explained(tmp_path, monkeypatch, arguments, named):
    (tmp_path / "notes.txt").write_text("kept")
    monkeypatch.chdir(tmp_path)
    result = CliRunner().invoke(main, ["serve", *arguments], env=SETTINGS)
    assert result.exit_code in (1, 2)
    assert named in result.output
    assert (tmp_path / "notes.txt").read_text() == "kept"


def read_only(*writable):
    """The start of a command that runs on read-only mounts, but for fresh `writable` ones."""
    mounts = ["--ro-bind", "/", "/", "--dev", "/dev", "--remount-ro", "/dev"]
    command = [program("bwrap"), *mounts, *(a for path in writable for a in ("--tmpfs", path))]
    if (trial := subprocess.run([*command, "true"], capture_output=True, text=True)).returncode:
        pytest.skip(f"bwrap cannot make a read-only mount here: {trial.stderr}")
    return command


def test_it_signs_on_a_read_only_disk(tmp_path, store_url):
    settings = SETTINGS | {"BFF_STORE": store_url, "BFF_METRICS_TOKEN": "t"}
    with Server(tmp_path, settings, command=[*read_only("/dev/shm"), *BFF, "serve"]) as server:
        large = json.dumps(batch()).rjust(200_000)  # which goes to a temporary file
        headers = as_user() | {"Content-Type": "application/json"}
        assert server.post("/api/sign", data=large, headers=headers).status_code == 200
        assert server.get("/metrics", headers={"Authorization": "Bearer t"}).status_code == 200
    assert "Traceback" not in server.output
    assert bool(server.events("store_down")) == store_url.startswith("sqlite")


def test_with_nowhere_to_write_it_names_tmpdir(tmp_path, shared_redis):
    ended = subprocess.run(
        [*read_only(), *BFF, "serve", "--port", str(free_port())],
        cwd=tmp_path,
        env=environment(SETTINGS | {"BFF_STORE": shared_redis.url}),
        capture_output=True,
        text=True,
        timeout=120,
    )
    assert (ended.returncode, "TMPDIR" in ended.stderr) == (1, True), ended.stderr
    assert "Traceback" not in ended.stderr
