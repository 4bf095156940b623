"""Starts the server: on gunicorn, or in this process where gunicorn does not run."""

import logging
import signal
from collections.abc import Callable

from bff.log import ensure_logging, log_event
from bff.server.listening import Address, listeners
from bff.server.site import Site
from bff.server.worker import Worker


def serve(
    load_site: Callable[[], Site],
    address: Address,
    *,
    workers: int,
    threads: int,
    stop_seconds: int,
) -> int:
    """Serve until SIGINT or SIGTERM, and return the exit status. SIGHUP replaces the workers.

    Each worker calls `load_site`. Raises `ListenError`.
    """
    ensure_logging()
    worker = Worker(load_site, threads, stop_seconds)
    try:
        from bff.server.processes import run_gunicorn
    except ImportError:  # as on Windows
        if workers > 1:
            message = f"gunicorn does not run here, so one worker serves in place of {workers}."
            log_event(logging.WARNING, "settings", message=message)
        return _serve_in_this_process(worker, address)
    return run_gunicorn(worker, listeners(address, workers), workers)


def _serve_in_this_process(worker: Worker, address: Address) -> int:
    signals: list[int] = []
    for name in ("SIGINT", "SIGTERM", "SIGBREAK"):
        if hasattr(signal, name):
            signal.signal(getattr(signal, name), lambda number, _: signals.append(number))
    [listener] = listeners(address, 1)
    worker.run(listener, should_stop=lambda: bool(signals), heartbeat=lambda: None)
    return 0
