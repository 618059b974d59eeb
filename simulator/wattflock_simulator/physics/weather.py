"""Synthetic sunshine: a clear day from 06:00 to 18:00, and clouds that pass over each roof."""

import math

import numpy as np

from wattflock_controller.foundation.arrays import Floats

_SUNRISE_H = 6.0
_SUNSET_H = 18.0
_CLOUD_MEMORY_S = 900.0
_UNDER_CLOUD = 0.3  # of the clear sky's power


class Weather:
    def __init__(self, roofs: int, midnight: float, cloudiness: float = 0.3, seed: int = 0) -> None:
        """`midnight` is any local midnight, on the physics' clock. `cloudiness` is the share of time under cloud."""
        self._midnight = midnight
        self._cloudiness = cloudiness
        self._rng = np.random.default_rng(seed)
        self._clouded = self._rng.random(roofs) < cloudiness
        self._at: float | None = None

    def __call__(self, now: float) -> Floats:
        """The share of its peak power that each roof could give. A cloud's edge changes it at once."""
        elapsed_s = 0.0 if self._at is None else now - self._at
        self._at = now
        changes = self._rng.random(len(self._clouded)) > math.exp(-elapsed_s / _CLOUD_MEMORY_S)
        self._clouded = np.where(changes, self._rng.random(len(changes)) < self._cloudiness, self._clouded)
        hour = (now - self._midnight) / 3600 % 24
        is_day = _SUNRISE_H < hour < _SUNSET_H
        clear_sky = math.sin(math.pi * (hour - _SUNRISE_H) / (_SUNSET_H - _SUNRISE_H)) if is_day else 0.0
        return clear_sky * np.where(self._clouded, _UNDER_CLOUD, 1.0)
