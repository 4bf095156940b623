"""What is needed from the machine: programs, ports and outside data."""

import itertools
import os
import shutil
import socket
import threading
import time
from pathlib import Path
from unittest import SkipTest

ROOT = Path(__file__).resolve().parents[1]
PORTS_A_PROCESS = 500


class Missing(SkipTest):
    """This machine lacks something. A test skips, and a benchmark stops."""


def program(name):
    """The path of a program. Raises `Missing`."""
    path = shutil.which(name, path=os.pathsep.join([os.environ["PATH"], "/usr/sbin"]))
    if path is None:
        raise Missing(f"{name} is not installed")
    return path


def shared_file(name):
    """A data file kept beside the checkout. Raises `Missing`."""
    path = ROOT.parent / "shared" / name
    if not path.exists():
        raise Missing(f"../shared/{name} is absent")
    return path


def free_port():
    """A port that neither the kernel nor a test running beside this one will take."""
    with _port_lock:
        return next(_ports)


def _own_ports():
    """Yield ports from a block below the kernel's range, reserved by holding its first UDP port."""
    for first in range(20_000, 32_000, PORTS_A_PROCESS):
        with socket.socket(type=socket.SOCK_DGRAM) as mark:
            if _binds(mark, first):
                for port in itertools.cycle(range(first, first + PORTS_A_PROCESS)):
                    with socket.socket() as trial:
                        is_free = _binds(trial, port)
                    if is_free:
                        yield port
    raise Missing("every block of ports is taken")


def _binds(sock, port):
    try:
        sock.bind(("127.0.0.1", port))
    except OSError:
        return False
    return True


_ports, _port_lock = _own_ports(), threading.Lock()


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def wait_until(condition, what="the condition", seconds=60, *, saw=None):
    """Poll until `condition()` is true, and return its value. The time limit only stops a hang.

    On giving up, it reports what `saw()` gives, such as a count or a server's log.
    """
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        if time.monotonic() > deadline:
            raise AssertionError(f"gave up waiting for {what}; saw {saw() if saw else repr(value)}")
        time.sleep(0.02)
    return value
