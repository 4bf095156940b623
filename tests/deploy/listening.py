"""Any program that serves a port."""

import os
import signal
import subprocess
from contextlib import contextmanager, suppress
from pathlib import Path

from tests.support.machine import is_listening, wait_until


@contextmanager
def listening(command, *, port, env):
    """Runs `command` in the working directory, and gives its address once it listens."""
    log = Path(f"port-{port}.log")
    with log.open("w") as output:
        process = subprocess.Popen(
            list(map(str, command)), env=env, stdout=output, stderr=output, start_new_session=True
        )

    def is_up():
        assert process.poll() is None, log.read_text()
        return is_listening(port)

    try:
        wait_until(is_up, command[0])
        yield f"http://127.0.0.1:{port}"
    finally:
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(process.pid, signal.SIGKILL)  # the group that Popen made
        process.wait()
