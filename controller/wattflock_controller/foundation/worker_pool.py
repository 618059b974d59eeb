"""Another process for slow work, such as solving a plan or reading an upload, so that it cannot delay a cycle."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Future, ProcessPoolExecutor
from typing import TypeVar

_T = TypeVar("_T")


class WorkerPool:
    """Its processes start with the first job, and never outlive ours."""

    def __init__(self) -> None:
        self._pool = self._new_pool()

    def submit(self, job: Callable[[], _T]) -> Future[_T]:
        """The job and its result must be picklable."""
        try:
            return self._pool.submit(job)
        except BrokenExecutor:  # a worker was killed, perhaps for want of memory
            self._pool = self._new_pool()
            return self._pool.submit(job)

    def close(self) -> None:
        workers = list((self._pool._processes or {}).values())
        self._pool.shutdown(wait=False, cancel_futures=True)
        for worker in workers:  # or a long solve would hold up our exit
            worker.kill()

    def _new_pool(self) -> ProcessPoolExecutor:
        return ProcessPoolExecutor(2, multiprocessing.get_context("spawn"), initializer=_settle_in)


def _settle_in() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    os.nice(10)

    def die_with_parent() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=die_with_parent, daemon=True).start()
