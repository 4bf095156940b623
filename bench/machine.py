"""The machine under the benchmark: its cores, its programs and how to describe it."""

import os
import platform
import re
import shutil
import socket
import subprocess
import time
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path
from typing import NamedTuple

from bench.errors import InvalidRun

HOST = "127.0.0.1"
ROOT = Path(__file__).resolve().parents[1]

_PACKAGES = {"taskset": "util-linux", "node": "nodejs"}


class Cores(NamedTuple):
    server: int
    load: int  # wrk, Redis, the stand-ins and this process


def claim_cores() -> Cores:
    """Move this process, and so all that it starts, off the core that the servers will get."""
    available = sorted(os.sched_getaffinity(0)) if platform.system() == "Linux" else []
    if len(available) < 2:
        raise InvalidRun("The benchmark needs Linux and two cores.")
    cores = Cores(*available[:2])
    os.sched_setaffinity(0, {cores.load})
    return cores


def program(name: str) -> str:
    if path := shutil.which(name):
        return path
    raise InvalidRun(f"{name} is not on PATH. On Debian: apt install {_PACKAGES.get(name, name)}")


def free_port() -> int:
    with socket.create_server((HOST, 0)) as listener:
        return int(listener.getsockname()[1])


def is_listening(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex((HOST, port)) == 0


def wait_until(condition: Callable[[], object], what: str, patience: float = 60) -> None:
    deadline = time.monotonic() + patience
    while not condition():
        if time.monotonic() > deadline:
            raise InvalidRun(f"Gave up waiting for {what}.")
        time.sleep(0.02)


def hardware() -> str:
    model = re.search(r"model name\s*: (.+)", Path("/proc/cpuinfo").read_text())
    gibibytes = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2**30
    return (
        f"{model[1] if model else 'Unnamed processor'} ({platform.machine()}), "
        f"{os.cpu_count()} cores, {gibibytes:.0f} GiB, Linux {platform.release().split('-')[0]}"
    )


def gateway_versions() -> dict[str, str]:
    packages = ("sign-gateway", "flask", "flask-limiter", "granian")
    return {
        "Python": platform.python_version(),
        **{name: version(name) for name in packages},
        "Redis": version_of("redis-server"),
    }


def version_of(name: str) -> str:
    # wrk prints its version and then exits with an error.
    result = subprocess.run([program(name), "--version"], capture_output=True, text=True)
    found = re.search(r"\d+\.\d+\.\d+", result.stdout)
    return found[0] if found else "unknown"
