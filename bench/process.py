"""A server process that the benchmark starts, watches and stops."""

import subprocess
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from bench.errors import InvalidRun
from bench.machine import HOST
from rig.machine import is_listening, program, wait_until
from rig.processes import (
    cpu_seconds,
    environment,
    resident_megabytes,
    start_group,
    stop_group,
    workers_of,
)


@dataclass(frozen=True)
class Server:
    process: subprocess.Popen[bytes]
    port: int
    log: Path

    @property
    def url(self) -> str:
        return f"http://{HOST}:{self.port}"

    def workers(self) -> list[int]:
        """The processes that answer requests: a master's children, or else the one process."""
        return workers_of(self.process) or [self.process.pid]

    def worker_megabytes(self, *, peak: bool = False) -> float:
        return max(resident_megabytes(pid, peak=peak) for pid in self.workers())

    def cpu_seconds(self) -> float:
        return sum(map(cpu_seconds, self.workers()))


@contextmanager
def running(
    command: Sequence[object],
    *,
    port: int,
    cwd: Path,
    log: Path,
    settings: Mapping[str, str] | None = None,
    core: int | None = None,
) -> Iterator[Server]:
    """Run `command`, which must listen on `port`, for the length of a `with` block."""
    pinning = [] if core is None else [program("taskset"), "--cpu-list", str(core)]
    process = start_group(
        [*pinning, *command],
        log=log,
        cwd=cwd,
        env=environment(settings or {}),
        stdin=subprocess.DEVNULL,
    )
    try:
        wait_until(lambda: is_listening(port) or process.poll() is not None, log.stem, 180)
        if process.poll() is not None:
            raise InvalidRun(f"{log.stem} did not start:\n{log.read_text()[-2000:]}")
        yield Server(process, port, log)
    finally:
        stop_group(process)
