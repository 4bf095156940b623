"""Runs the workers on gunicorn, which starts, watches, replaces and stops their processes."""

import logging
import os
import re
import signal
import socket
import sys
import time
from contextlib import suppress
from typing import Any

from gunicorn import glogging
from gunicorn.app.base import BaseApplication
from gunicorn.arbiter import Arbiter
from gunicorn.errors import HaltServer
from gunicorn.workers import base

from bff.log import log_event, log_fault
from bff.server.worker import Worker

HUNG_SECONDS = 30  # a worker with no heartbeat for this long is killed, within two more
CRASH_LOOP_SECONDS = 5.5  # a replacement that dies this soon stops the server

_WORKER_EXIT = re.compile(r"Worker \(pid:(\d+)\) (?:exited with code (\d+)|was sent (SIG\w+))")


def run_gunicorn(worker: Worker, listeners: list[socket.socket], count: int) -> int:
    """Run `count` processes of `worker` until a stop, and return the exit status."""
    options = {
        "bind": [f"fd://{listener.detach()}" for listener in listeners],
        "workers": count,
        "worker_class": _GunicornWorker,
        "logger_class": _Logger,
        "timeout": HUNG_SECONDS,
        "graceful_timeout": worker.stop_seconds,
        "control_socket_disable": True,  # it would write under $HOME, and take commands
        "pre_fork": _Arbiter.assign_slot,
        "child_exit": _Arbiter.free_slot,
    }
    own_pid = os.getpid()
    try:
        _Arbiter(_Application(worker, options)).run()
    except SystemExit as end:
        if os.getpid() != own_pid:
            raise  # a worker is exiting
        return 1 if end.code else 0
    return 0


class _Application(BaseApplication):
    """gunicorn's settings. It reads no file and no `GUNICORN_CMD_ARGS`."""

    def __init__(self, worker: Worker, options: dict[str, Any]) -> None:
        self._worker = worker
        self._options = options
        super().__init__()

    def load_config(self) -> None:
        for name, value in self._options.items():
            if name in self.cfg.settings:  # older releases have no control socket
                self.cfg.set(name, value)

    def load(self) -> Worker:
        return self._worker


class _GunicornWorker(base.Worker):
    """The gunicorn worker class, which runs our event loop on one of the listeners."""

    slot = 0
    crash_loop_until = 0.0

    def init_signals(self) -> None:
        super().init_signals()
        # A terminal sends these to the whole group. The master decides what they mean.
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        signal.signal(signal.SIGHUP, signal.SIG_IGN)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGTERM])

    def run(self) -> None:
        self.notify()
        own = self.sockets[self.slot % len(self.sockets)]
        for other in self.sockets:
            if other is not own:
                other.close()
        has_finished = self.wsgi.run(
            own.sock,
            should_stop=lambda: not self.alive or os.getppid() != self.ppid,
            heartbeat=self._heartbeat,
        )
        if not has_finished:
            sys.exit(1)

    def _heartbeat(self) -> None:
        with suppress(ValueError, OSError):  # a late one finds its file closed, as the worker exits
            self.notify()


class _Arbiter(Arbiter):
    """gunicorn's master, with the signals and exit statuses that `bff serve` documents.

    Each serving worker has a slot, which picks its listener. The master keeps the listeners open,
    so connections wait for a worker's replacement instead of being refused.
    """

    def __init__(self, app: _Application) -> None:
        self._slots: dict[int, _GunicornWorker] = {}
        self._crashed: set[int] = set()
        self._is_stopping = False
        super().__init__(app)

    def init_signals(self) -> None:
        super().init_signals()
        signal.signal(signal.SIGTERM, self._stop_gracefully)
        signal.signal(signal.SIGINT, self._stop_gracefully)  # gunicorn would cut paid calls short
        # These would change the number of workers, or start a second master.
        for number in (signal.SIGTTIN, signal.SIGTTOU, signal.SIGUSR2):
            signal.signal(number, signal.SIG_IGN)

    def _stop_gracefully(self, _: int, frame: object) -> None:
        self._is_stopping = True  # a signal to the whole group may end the workers first
        self.signal(signal.SIGTERM, frame)

    def handle_hup(self) -> None:
        """Replace the workers. gunicorn's reload would ignore a stop until the old ones exit."""
        self._slots.clear()

    def manage_workers(self) -> None:
        if self._is_stopping:
            return
        while len(self._slots) < self.num_workers:
            # Blocked until the worker has its own handler, or an early stop would be lost.
            signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGTERM])
            self.spawn_worker()
            signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGTERM])
        super().manage_workers()  # stops the oldest, which have no slot

    def assign_slot(self, worker: _GunicornWorker) -> None:
        worker.slot = min(set(range(self.num_workers)) - self._slots.keys())
        self._slots[worker.slot] = worker
        if worker.slot in self._crashed:
            self._crashed.remove(worker.slot)
            worker.crash_loop_until = time.monotonic() + CRASH_LOOP_SECONDS

    def free_slot(self, worker: _GunicornWorker) -> None:
        status = self.log.exit_statuses.pop(worker.pid, 0)
        if self._is_stopping or self._slots.get(worker.slot) is not worker:
            if status:
                _log_lost(worker.pid, status, "its requests outlasted the stop, or it failed")
            return
        del self._slots[worker.slot]
        self._crashed.add(worker.slot)
        reason = "it hung, so it was killed" if worker.aborted else "it stopped by itself"
        _log_lost(worker.pid, status, reason)
        if time.monotonic() < worker.crash_loop_until:
            raise HaltServer("A replacement worker died at once.", 1)

    def stop(self, graceful: bool = True) -> None:
        self._is_stopping = True
        super().stop(graceful)
        for pid in self.WORKERS:
            _log_lost(pid, -signal.SIGKILL, "it was killed, since its requests outlasted the stop")
        for pid, status in self.log.exit_statuses.items():  # gunicorn's statuses 3 and 4
            _log_lost(pid, status, "it could not start")
        self.WORKERS.clear()
        self.log.exit_statuses.clear()


class _Logger(glogging.Logger):
    """Keeps gunicorn's text out of the JSON log, and notes how each worker exited.

    gunicorn gives an exit status to its logger only, and to no hook.
    """

    def setup(self, cfg: Any) -> None:
        self.exit_statuses: dict[int, int] = {}

    def error(self, msg: str, *args: Any, **kwargs: Any) -> None:
        if found := _WORKER_EXIT.match(msg % args if args else msg):
            pid, code, name = found.groups()
            self.exit_statuses[int(pid)] = int(code) if code else -signal.Signals[name]
        elif kwargs.get("exc_info"):
            self.exception(msg)

    warning = critical = info = error

    def exception(self, msg: str, *args: Any, **kwargs: Any) -> None:
        if error := sys.exception():
            log_fault(error)


def _log_lost(pid: int, status: int, reason: str) -> None:
    log_event(logging.ERROR, "worker_lost", pid=pid, status=status, reason=reason)
