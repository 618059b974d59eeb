"""Values that come out later than they went in, by a delay that each home has for itself."""

import math

import numpy as np

from wattflock_controller.foundation.arrays import Floats

TICK_S = 0.25  # delays are rounded to this


class DelayLine:
    def __init__(self, delay_s: Floats, values: Floats, now: float) -> None:
        """`values` has a column for each home, and is taken to have held for ever."""
        self._ticks = np.rint(delay_s / TICK_S).astype(np.intp)
        self._homes = np.arange(len(delay_s))
        self._ring = np.repeat(values[np.newaxis], self._ticks.max() + 1, axis=0)
        self._tick = _tick_of(now)

    def put(self, values: Floats, now: float) -> None:
        """The values from `now` on."""
        length, tick = len(self._ring), _tick_of(now)
        before = self._ring[self._tick % length].copy()
        for passed in range(max(self._tick + 1, tick - length), tick):
            self._ring[passed % length] = before
        self._ring[tick % length] = values
        self._tick = tick

    def delayed(self) -> Floats:
        """What comes out at the time of the last `put`."""
        return self._ring[(self._tick - self._ticks) % len(self._ring), ..., self._homes].T


def _tick_of(now: float) -> int:
    return math.floor(now / TICK_S + 1e-6)
