"""A regulation signal with the character of PJM's RegD, for when there is no real one at hand."""

import numpy as np

from wattflock_controller.feeds.signals import Recording

_STEP_S = 2.0
_DAY_S = 86_400
# Fitted to RegD of 22 July 2020: its spread, how long it remembers, and a mileage near 25 an hour.
_SPREAD = 0.69
_NEUTRAL_HZ, _MEMORY_HZ, _SMOOTH_HZ = 1 / 5000, 1 / 1700, 1 / 62


def synthetic_signal(seed: int, duration_s: float = _DAY_S) -> Recording:
    """Filtered noise, clipped at ±1. Up to a day, a longer signal only adds to the end of a shorter one."""
    samples = int(np.ceil(duration_s / _STEP_S))
    made = max(samples, int(_DAY_S / _STEP_S))
    hz = np.fft.rfftfreq(made, _STEP_S)
    gain = hz / np.hypot(hz, _NEUTRAL_HZ) / np.hypot(1, hz / _MEMORY_HZ) / (1 + (hz / _SMOOTH_HZ) ** 2)
    noise = np.fft.irfft(gain * np.fft.rfft(np.random.default_rng(seed).standard_normal(made)), made)
    noise = np.roll(noise, -int(np.abs(noise).argmin()))  # it is periodic, and so can begin where a fleet does: at rest
    values = np.clip(_SPREAD * noise / noise.std(), -1, 1)[: max(samples, 2)]
    return Recording("synthetic", _STEP_S * np.arange(len(values), dtype=np.float64), values)
