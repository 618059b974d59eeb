"""A plan that is made in another process, while the last good one stays in force."""

import math
from collections.abc import Callable
from concurrent.futures import Future
from typing import Generic, TypeVar

from wattflock_controller.foundation.worker_pool import WorkerPool

_Plan = TypeVar("_Plan")


class Planner(Generic[_Plan]):
    def __init__(self, workers: WorkerPool, every_s: float, retry_s: float = 5.0) -> None:
        self.problem: str | None = None
        self._workers = workers
        self._every_s, self._retry_s = every_s, retry_s
        self.plan: _Plan | None = None
        self._solving: Future[_Plan] | None = None
        self._due_at = -math.inf
        self._inputs: tuple[object, ...] = ()

    def latest(
        self, now: float, inputs: tuple[object, ...], prepare: Callable[[], Callable[[], _Plan]]
    ) -> _Plan | None:
        """A new one is begun when it is due, or when any of `inputs` is another object. `prepare` gives the job."""
        try:
            if self._solving and self._solving.done():
                solved, self._solving = self._solving, None
                self.plan, self.problem = solved.result(), None
            changed = list(map(id, inputs)) != list(map(id, self._inputs))
            if not self._solving and (now >= self._due_at or changed):
                self._due_at, self._inputs = now + self._every_s, inputs
                self._solving = self._workers.submit(prepare())
        except Exception as error:  # whatever goes wrong in a planner, dispatch goes on
            self.problem, self._due_at = str(error) or type(error).__name__, now + self._retry_s
        return self.plan
