"""Where a regulation signal comes from. Values keep the market's sign: +1 asks for full discharge."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from wattflock_controller.foundation.arrays import Floats
from wattflock_protocols import BadMessageError, Signal

STALE_AFTER_S = 10.0
RAMP_S = 30.0  # once a signal is stale, the target fades to nothing over this time


class Sample(NamedTuple):
    value: float
    stale_at: float


class SignalSource(Protocol):
    def latest(self, now: float) -> Sample | None:
        """The newest value by `now`, or None before the first."""


@dataclass(frozen=True)
class Recording:
    """A signal to replay. A gap in it goes stale, as it would have live."""

    name: str
    time_s: Floats
    values: Floats

    @cached_property
    def step_s(self) -> float:
        return float(np.median(np.diff(self.time_s)))

    @property
    def duration_s(self) -> float:
        return float(self.time_s[-1] - self.time_s[0]) + self.step_s

    @cached_property
    def missing_s(self) -> float:
        steps = np.diff(self.time_s)
        return float((steps[steps > 1.5 * self.step_s] - self.step_s).sum())

    def starting_at(self, start: float) -> "Recording":
        return Recording(self.name, self.time_s - self.time_s[0] + start, self.values)

    def latest(self, now: float) -> Sample | None:
        index = int(self.time_s.searchsorted(now + 1e-6)) - 1
        if index < 0:
            return None
        good_for_s = max(STALE_AFTER_S, 2 * self.step_s)
        return Sample(float(self.values[index]), float(self.time_s[index]) + good_for_s)


class LiveSignal:
    """The last value heard on the signal topic."""

    def __init__(self, stale_after_s: float = STALE_AFTER_S) -> None:
        self._stale_after_s = stale_after_s
        self._sample: Sample | None = None
        self._seq: int | None = None

    def hear(self, signal: Signal, now: float) -> None:
        # Once the signal is stale any seq will do, so that a publisher can restart its count.
        fresh = self._sample is not None and now < self._sample.stale_at
        if fresh and signal.seq is not None and self._seq is not None and signal.seq <= self._seq:
            raise BadMessageError("out_of_order", f"signal {signal.seq} came after {self._seq}")
        self._sample = Sample(signal.value, now + self._stale_after_s)
        self._seq = signal.seq

    def latest(self, now: float) -> Sample | None:
        return self._sample
