"""The owner of a gateway's background threads and open connections."""

import math
import os
import threading
import time
import weakref
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack, suppress

from bff.log import log_fault

Callback = Callable[[], object]

MAX_WAIT_SECONDS = 2  # a waiting thread looks this often for whether its gateway was discarded

_this_thread = threading.local()


def in_background() -> bool:
    """Whether this is a task's thread, which no request is waiting for."""
    return hasattr(_this_thread, "is_task")


class Task:
    """A method that runs on a background thread when it is scheduled. See `Lifecycle.task`.

    The thread exists only while a run is due, so an app that is set up and then forked has none.
    A method that should repeat schedules its task again.
    """

    def __init__(self, name: str, method: Callback, *, must_finish: bool) -> None:
        self._name = name
        self._must_finish = must_finish
        # Held weakly, so that the task ends when its gateway is discarded.
        self._method = (lambda: method) if must_finish else weakref.WeakMethod(method)
        self._reset()

    def _reset(self) -> None:
        # Never held while a thread waits or starts, so it works if gevent patches after the fork.
        self._lock = threading.Lock()
        self._wake = threading.Event()
        self._thread: threading.Thread | None = None
        self._due = math.inf
        self._is_stopped = False
        self.is_last_run = False  # true in the run that `close`, or the process's exit, makes

    def schedule(self, seconds: float = 0) -> None:
        """Run the method within this many seconds. An earlier run that is due stays due."""
        due = time.monotonic() + seconds
        if due >= self._due and self._thread:
            return
        with self._lock:
            self._due = min(self._due, due)
            thread = None
            if self._thread is None and not self._is_stopped:
                self._wake = threading.Event()
                thread = self._thread = threading.Thread(
                    target=self._loop, name=f"bff-{self._name}", daemon=not self._must_finish
                )
        if thread is None:
            self._wake.set()
            return
        try:
            thread.start()
        except RuntimeError:  # Python is exiting, and starts no more threads
            self._thread = None

    def _loop(self) -> None:
        _this_thread.is_task = True
        while self._wait_until_due():
            # At exit it runs once more, or a store that is down would keep the process alive.
            self.is_last_run = not threading.main_thread().is_alive()
            self._run()
            if self.is_last_run:
                with self._lock:
                    self._due = math.inf

    def _wait_until_due(self) -> bool:
        """False if no run is due, in which case the thread ends."""
        while True:
            self._wake.clear()
            with self._lock:
                if self._is_stopped or self._due == math.inf or self._method() is None:
                    self._thread = None
                    return False
                seconds = self._due - time.monotonic()
                if seconds <= 0:
                    self._due = math.inf
                    return True
            self._wake.wait(min(seconds, MAX_WAIT_SECONDS))

    def _run(self) -> None:
        try:
            if method := self._method():
                method()
        except Exception as error:  # noqa: BLE001
            log_fault(error, task=self._name)

    def _stop(self) -> None:
        with self._lock:
            self._is_stopped, thread = True, self._thread
        self._wake.set()
        if thread:
            with suppress(RuntimeError):  # it is this thread, or has yet to start
                thread.join()

    def _finish(self) -> None:
        if self._must_finish and self._due < math.inf:
            self._due, self.is_last_run = math.inf, True
            self._run()
            self.is_last_run = False

    def _allow_restart(self) -> None:
        with self._lock:
            self._due, self._is_stopped = math.inf, False


class Lifecycle:
    """Starts one gateway's background threads, prepares its parts for a fork, and closes them.

    Threads and connections are opened on first use, so a gateway still works after `close`.
    """

    def __init__(self) -> None:
        self._tasks: list[Task] = []
        self._on_close: list[Callback] = []
        self._in_child: list[Callback] = []
        self._around_fork: list[Callable[[], AbstractContextManager[object]]] = []
        self._closing = threading.Lock()
        self._pid = os.getpid()
        with _registry_lock:
            _registry.add(self)

    def task(self, name: str, method: Callback, *, must_finish: bool = False) -> Task:
        """A task for a bound method. With `must_finish`, `close` and exit wait for a due run."""
        self._tasks.append(Task(name, method, must_finish=must_finish))
        return self._tasks[-1]

    def on_close(self, callback: Callback) -> None:
        """Call this in `close`, after the tasks have stopped."""
        self._on_close.append(callback)

    def in_child(self, callback: Callback) -> None:
        """Call this in a forked child, to drop what belongs to the parent."""
        self._in_child.append(callback)

    def around_fork(self, guard: Callable[[], AbstractContextManager[object]]) -> None:
        """Enter this before a fork, and leave it afterwards in both processes."""
        self._around_fork.append(guard)

    def check_for_fork(self) -> None:
        """Reset the parts if this is a new process. uWSGI forks without telling Python."""
        if self._pid != os.getpid():
            self._pid, self._closing = os.getpid(), threading.Lock()
            for task in self._tasks:
                task._reset()
            for callback in self._in_child:
                callback()

    def close_connections(self) -> None:
        """Close the connections only, and leave the tasks as they are."""
        for callback in self._on_close:
            callback()

    def close(self) -> None:
        """Stop the threads, write what is pending and close the connections."""
        with self._closing:
            for task in self._tasks:
                task._stop()
            for task in reversed(self._tasks):  # a part may schedule those that it was built on
                task._finish()
            self.close_connections()
            for task in self._tasks:
                task._allow_restart()


_registry: weakref.WeakSet[Lifecycle] = weakref.WeakSet()
_registry_lock = threading.RLock()
_fork_guards = ExitStack()


def all_lifecycles() -> list[Lifecycle]:
    """This process's lifecycles that have not been garbage-collected."""
    with _registry_lock:
        return list(_registry)


def _before_fork() -> None:
    _registry_lock.acquire()  # one fork at a time
    for lifecycle in all_lifecycles():
        for guard in lifecycle._around_fork:
            _fork_guards.enter_context(guard())


def _after_fork_in_parent() -> None:
    _fork_guards.close()
    _registry_lock.release()


def _after_fork_in_child() -> None:
    global _registry_lock
    _fork_guards.close()
    _registry_lock = threading.RLock()
    for lifecycle in all_lifecycles():
        lifecycle.check_for_fork()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_before_fork,
        after_in_parent=_after_fork_in_parent,
        after_in_child=_after_fork_in_child,
    )
