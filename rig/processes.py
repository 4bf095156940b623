"""A program that we start, together with any workers that it starts in turn."""

import os
import re
import signal
import subprocess
from contextlib import suppress
from pathlib import Path

from rig.machine import ROOT

INHERITED = ("PATH", "HOME", "LANG", "LD_LIBRARY_PATH", "SYSTEMROOT", "TMPDIR")
STOP_SECONDS = 10


def environment(settings):
    """`settings` and little else, so that no real key or proxy of the developer's gets in."""
    inherited = {name: os.environ[name] for name in INHERITED if name in os.environ}
    return inherited | {"PYTHONPATH": str(ROOT)} | {k: str(v) for k, v in settings.items()}


def start_group(command, *, log, **options):
    with log.open("a") as output:
        return subprocess.Popen(
            list(map(str, command)), stdout=output, stderr=output, start_new_session=True, **options
        )


def stop_group(process):
    """Send SIGTERM, and kill the group if it does not stop."""
    process.terminate()
    with suppress(subprocess.TimeoutExpired):
        process.wait(STOP_SECONDS)
    kill_group(process)


def kill_group(process):
    with suppress(ProcessLookupError, PermissionError):
        os.killpg(process.pid, signal.SIGKILL)  # the group that `start_group` made
    process.wait()


def workers_of(process):
    listing = subprocess.check_output(["ps", "-Ao", "pid=,ppid="], text=True)
    rows = [line.split() for line in listing.splitlines()]
    return [int(pid) for pid, parent in rows if int(parent) == process.pid]


def resident_megabytes(pid, *, peak=False):
    """Resident memory on Linux, in millions of bytes. It is 0 for a process that has ended."""
    found = re.search(rf"{'VmHWM' if peak else 'VmRSS'}:\s*(\d+) kB", _from_proc(pid, "status"))
    return int(found[1]) * 1024 / 1e6 if found else 0.0


def cpu_seconds(pid):
    """User and system time so far, on Linux."""
    ticks = _from_proc(pid, "stat").rpartition(")")[2].split()[11:13]
    return sum(map(int, ticks)) / os.sysconf("SC_CLK_TCK")


def _from_proc(pid, name):
    try:
        return Path(f"/proc/{pid}/{name}").read_text()
    except (FileNotFoundError, ProcessLookupError):
        return ""
