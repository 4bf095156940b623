"""The machine under the benchmark: its cores, and how to describe it."""

import os
import platform
import re
import subprocess
from importlib.metadata import version
from pathlib import Path
from typing import NamedTuple

from bench.errors import InvalidRun
from rig.machine import program

HOST = "127.0.0.1"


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


def hardware() -> str:
    model = re.search(r"model name\s*: (.+)", Path("/proc/cpuinfo").read_text())
    gibibytes = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2**30
    return (
        f"{model[1] if model else 'Unnamed processor'} ({platform.machine()}), "
        f"{os.cpu_count()} cores, {gibibytes:.0f} GiB, Linux {platform.release().split('-')[0]}"
    )


def gateway_versions() -> dict[str, str]:
    packages = ("sign-gateway", "flask", "gunicorn", "uvloop", "httptools", "requests", "urllib3")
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
