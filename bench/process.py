"""A server process that the benchmark starts, watches and stops."""

import os
import re
import signal
import subprocess
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from bench.errors import InvalidRun
from bench.machine import HOST, is_listening, program, wait_until

STOP_SECONDS = 10


@dataclass(frozen=True)
class Server:
    process: subprocess.Popen[bytes]
    port: int
    log: Path

    @property
    def url(self) -> str:
        return f"http://{HOST}:{self.port}"

    def workers(self) -> list[int]:
        """The processes that answer requests: a supervisor's children, or else the one process."""
        children = [
            int(pid)
            for thread in Path(f"/proc/{self.process.pid}/task").iterdir()
            for pid in _read(thread / "children").split()
            if "resource_tracker" not in _read(Path(f"/proc/{pid}/cmdline"))
        ]
        return children or [self.process.pid]

    def worker_megabytes(self, *, peak: bool = False) -> float:
        return max(resident_megabytes(pid, peak=peak) for pid in self.workers())

    def cpu_seconds(self) -> float:
        """What the workers have used so far, in user and system time."""
        stats = [_read(Path(f"/proc/{pid}/stat")).rpartition(")")[2] for pid in self.workers()]
        ticks = sum(int(field) for stat in stats for field in stat.split()[11:13])
        return ticks / os.sysconf("SC_CLK_TCK")

    def kill(self) -> None:
        with suppress(ProcessLookupError):
            os.killpg(self.process.pid, signal.SIGKILL)  # the group that `running` made
        self.process.wait()


def resident_megabytes(pid: int, *, peak: bool = False) -> float:
    """In millions of bytes, and 0 for a process that has ended."""
    field = "VmHWM" if peak else "VmRSS"
    found = re.search(rf"{field}:\s*(\d+) kB", _read(Path(f"/proc/{pid}/status")))
    return int(found[1]) * 1024 / 1e6 if found else 0.0


def environment(settings: Mapping[str, str]) -> dict[str, str]:
    """`settings` and little else, so that no real key or proxy of the developer's gets in."""
    inherited = ("PATH", "HOME", "LANG", "TMPDIR", "LD_LIBRARY_PATH")
    return {name: os.environ[name] for name in inherited if name in os.environ} | dict(settings)


@contextmanager
def running(
    command: Sequence[str],
    *,
    port: int,
    cwd: Path,
    log: Path,
    settings: Mapping[str, str] | None = None,
    core: int | None = None,
) -> Iterator[Server]:
    """Run `command`, which must listen on `port`, for the length of a `with` block."""
    pinning = [] if core is None else [program("taskset"), "--cpu-list", str(core)]
    with log.open("ab") as output:
        process = subprocess.Popen(
            [*pinning, *command],
            cwd=cwd,
            env=environment(settings or {}),
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=output,
            start_new_session=True,
        )
    server = Server(process, port, log)
    try:
        wait_until(lambda: is_listening(port) or process.poll() is not None, log.stem)
        if process.poll() is not None:
            raise InvalidRun(f"{log.stem} did not start:\n{log.read_text()[-2000:]}")
        yield server
    finally:
        if process.poll() is None:
            process.terminate()
            with suppress(subprocess.TimeoutExpired):
                process.wait(STOP_SECONDS)
            server.kill()


def _read(path: Path) -> str:
    """A file under /proc, which goes away with its thread or process."""
    try:
        return path.read_text()
    except (FileNotFoundError, ProcessLookupError):
        return ""
