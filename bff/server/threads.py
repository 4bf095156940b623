"""The pool of threads that runs the app."""

import threading
from collections import deque
from collections.abc import Callable

from bff.log import log_fault

IDLE_SECONDS = 60


class ThreadPool:
    """Runs jobs in order, on as few threads as keep them moving.

    Only one thread at a time is being woken. It reaches the queue when the running ones release
    the GIL, and wakes the next if jobs remain. So a job that blocks holds up no other, and a burst
    of quick ones does not wake a thread each, to fight over the GIL.
    """

    def __init__(self, max_threads: int) -> None:
        self._unstarted = max_threads
        self._jobs: deque[Callable[[], object]] = deque()
        self._idle: list[threading.Lock] = []  # what each idle thread waits on; the last goes first
        self._is_waking = False
        self._lock = threading.Lock()

    def run(self, job: Callable[[], object]) -> None:
        self._jobs.append(job)
        if not self._is_waking:
            self.wake_one()

    def wake_one(self) -> None:
        """Wake or start a thread, if a job is waiting and none is being woken."""
        with self._lock:
            if self._is_waking or not self._jobs or not (self._idle or self._unstarted):
                return
            self._is_waking = True
            if self._idle:
                self._idle.pop().release()
                return
            self._unstarted -= 1
        try:
            threading.Thread(target=self._work, name="bff-request", daemon=True).start()
        except RuntimeError:  # the system allows no more, so the job waits for a running one
            with self._lock:
                self._unstarted += 1
                self._is_waking = False

    def _work(self) -> None:
        wakeup = threading.Lock()
        wakeup.acquire()
        while True:
            self._is_waking = False
            self._run_jobs()
            while not self._become_idle(wakeup):
                self._run_jobs()
            if not wakeup.acquire(timeout=IDLE_SECONDS) and self._retire(wakeup):
                return

    def _run_jobs(self) -> None:
        while True:
            try:
                job = self._jobs.popleft()
            except IndexError:
                return
            if self._jobs and not self._is_waking:
                self.wake_one()
            try:
                job()
            except BaseException as error:  # noqa: BLE001
                log_fault(error)

    def _become_idle(self, wakeup: threading.Lock) -> bool:
        with self._lock:
            if self._jobs:
                return False
            self._idle.append(wakeup)
            return True

    def _retire(self, wakeup: threading.Lock) -> bool:
        with self._lock:
            if wakeup.acquire(blocking=False):  # woken just as it timed out
                return False
            self._idle.remove(wakeup)
            self._unstarted += 1
            return True
