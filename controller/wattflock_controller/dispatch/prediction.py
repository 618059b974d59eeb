"""Predicts a regulation signal a few seconds ahead, with a linear filter that it learns from the signal itself."""

import math
from collections import deque

import numpy as np

from wattflock_controller.foundation.arrays import Floats

_SAMPLES = 8  # that the filter looks at
_AHEAD = 6  # samples that it predicts
_SHORTEST_STEP_S = 2.0  # no market's signal is faster
_LEARNT_OVER = 900  # samples
_JUDGED_OVER = 100
_FEWEST_SAMPLES = 20
_REFIT_EVERY = 5
_RIDGE = 1e-4
_MUST_GAIN = 0.1  # of the error that holding the last sample would make


class SignalPredictor:
    """Each prediction is checked against what then came. The filter is used only while it beats no prediction."""

    def __init__(self) -> None:
        self.step_s = _SHORTEST_STEP_S
        self._sampled_at = -math.inf
        self._recent = deque[float](maxlen=_SAMPLES + _AHEAD)
        self._pending = deque[tuple[Floats, Floats]](maxlen=_AHEAD)  # inputs, and the changes predicted from them
        self._inputs_squared = np.zeros((_SAMPLES, _SAMPLES))
        self._inputs_by_changes = np.zeros((_SAMPLES, _AHEAD))
        self._weights: Floats = np.zeros((_SAMPLES, _AHEAD))
        self._examples = 0
        self._error = np.zeros(_AHEAD)
        self._error_of_holding = np.zeros(_AHEAD)
        self._changes = np.zeros(_AHEAD)

    def predict(self, value: float, now: float) -> Floats:
        """Takes the present value, from -1 to 1. Returns the value that is expected after each of the next steps."""
        elapsed_s = now - self._sampled_at
        if elapsed_s > 0.95 * _SHORTEST_STEP_S:
            self._sample(value, elapsed_s)
            self._sampled_at = now
        return np.minimum(np.maximum(value + self._changes, -1.0), 1.0)

    def _sample(self, value: float, elapsed_s: float) -> None:
        if elapsed_s > 1.5 * self.step_s:  # the samples before a gap say nothing of those after it
            self._recent.clear()
            self._pending.clear()
        if math.isfinite(elapsed_s):
            self.step_s = elapsed_s
        self._recent.append(value)
        recent = np.array(self._recent)
        self._changes = np.zeros(_AHEAD)
        if len(recent) < _SAMPLES:
            return
        if len(self._pending) == _AHEAD:
            self._learn(*self._pending[0], recent[-_AHEAD:] - recent[-_AHEAD - 1])
        inputs = recent[-_SAMPLES:] - value
        inputs[-1] = value
        changes = np.minimum(np.maximum(inputs @ self._weights, -1 - value), 1 - value)
        self._pending.append((inputs, changes))
        self._changes = changes * (self._error < (1 - _MUST_GAIN) * self._error_of_holding)

    def _learn(self, inputs: Floats, predicted: Floats, changes: Floats) -> None:
        """Least squares, in which old examples fade."""
        if self._weights.any():
            kept = 1 - 1 / _JUDGED_OVER
            self._error = kept * self._error + np.abs(predicted - changes)
            self._error_of_holding = kept * self._error_of_holding + np.abs(changes)
        kept = 1 - 1 / _LEARNT_OVER
        self._inputs_squared = kept * self._inputs_squared + inputs[:, np.newaxis] * inputs
        self._inputs_by_changes = kept * self._inputs_by_changes + inputs[:, np.newaxis] * changes
        self._examples += 1
        if self._examples >= _FEWEST_SAMPLES and self._examples % _REFIT_EVERY == 0:
            self._weights[:] = np.linalg.solve(
                self._inputs_squared + _RIDGE * np.eye(_SAMPLES), self._inputs_by_changes
            )
