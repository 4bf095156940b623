"""`bff demo` as a process of its own."""

import contextlib
import os
import signal
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import requests

from tests.support.machine import free_port, is_listening, wait_until


@dataclass
class Demo:
    process: subprocess.Popen
    port: int
    temp: Path
    log: Path

    @property
    def url(self):
        return f"http://127.0.0.1:{self.port}/"


@contextlib.contextmanager
def demo_process(directory, port, **environment):
    """Start it in `directory`, which also gets its temporary files and its output."""
    temp, log = directory / "temp", directory / "output.txt"
    temp.mkdir()
    with log.open("w") as output:
        process = subprocess.Popen(
            [Path(sys.executable).with_name("bff"), "demo", "--port", str(port)],
            cwd=directory,
            env=os.environ | {"TMPDIR": str(temp)} | environment,
            stdout=output,
            stderr=output,
            start_new_session=True,
        )
    try:
        yield Demo(process, port, temp, log)
    finally:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


@contextlib.contextmanager
def running_demo(directory, **environment):
    with demo_process(directory, free_port(), **environment) as demo:

        def is_ready():
            assert demo.process.poll() is None, demo.log.read_text()
            return is_listening(demo.port) and requests.get(demo.url, timeout=60).ok

        wait_until(is_ready, "the demo to start")
        yield demo
