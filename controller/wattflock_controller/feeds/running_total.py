"""A meter's register, which counts up, told from the energy of each interval."""

from typing import Literal

import numpy as np

from wattflock_controller.foundation.arrays import Flags, Floats

from .layouts import words_of

_WORDS = {"cumulative", "cumul", "cumulated", "register", "counter", "lifetime", "index", "zählerstand", "odometer"}
_WORDS |= {"accumulated", "zaehlerstand", "meterstand"}
_DOUBTFUL_WORDS = {"reading", "readings"}  # which some meters also call the energy of an interval
_DAY_S = 86_400
_RESET_BELOW = 0.5  # of the reading before. A smaller fall is an error of the meter or its logger


def is_running_total(title: str, stamps_s: Floats, values: Floats, *, is_energy: bool) -> bool | Literal["unsure"]:
    """Without `is_energy` the column has no unit."""
    steps = np.diff(values)
    rises, falls = int((steps > 0).sum()), steps < 0
    if not rises or values.min() < 0:
        return False
    resets = falls & (values[1:] < _RESET_BELOW * values[:-1])
    days = (stamps_s[-1] - stamps_s[0]) / _DAY_S
    never_falls = not falls.any()
    counts_up = (falls & ~resets).sum() <= 0.01 * rises and resets.sum() <= min(days + 1, rises / 6)
    dwarfs_its_steps = np.median(values) > 100 * np.quantile(np.abs(steps), 0.95, method="lower").clip(
        steps[steps > 0].min()
    )
    words = words_of(title)
    if not is_energy:
        return "unsure" if counts_up and (words & _WORDS or (dwarfs_its_steps and rises >= 5)) else False
    if counts_up and (words & _WORDS or (dwarfs_its_steps and rises >= 2) or (days >= 1 and rises >= 24)):
        return True
    if never_falls and rises >= 2 and words & _DOUBTFUL_WORDS:
        return "unsure"
    # A register of net energy also falls, and a short file may be either.
    stays_high = np.median(values) > 1000 * np.abs(steps).max()
    return "unsure" if stays_high or (never_falls and dwarfs_its_steps) or (counts_up and rises >= 5) else False


def differenced(stamps_s: Floats, values: Floats) -> tuple[Floats, Floats, Floats, int]:
    """The start, the length and the energy of each interval between two readings, and how many are not known."""
    kept = ~_dropouts(values)
    stamps_s, values = stamps_s[kept], values[kept]
    steps = np.round(np.diff(values), 9)
    falls = steps < 0
    # Where it often falls by a little, it counts net energy. Otherwise a fall is a reset, which hides some energy.
    is_net = (falls & (values[1:] >= _RESET_BELOW * values[:-1])).mean() > 0.02
    known = ~falls | (is_net & (values[1:] >= _RESET_BELOW * values[:-1]))
    return stamps_s[:-1][known], np.diff(stamps_s)[known], steps[known], int((~known).sum())


def _dropouts(values: Floats) -> Flags:
    """A logger writes 0 when it cannot read the meter, and the register then goes on from where it was."""
    places = np.flatnonzero(values)
    dropped = np.zeros(len(values), bool)
    if not len(places):
        return dropped
    usual_step = np.quantile(np.abs(np.diff(values[places])), 0.95) if len(places) > 1 else 0.0
    for before, after in zip([-1, *places], [*places, len(values)], strict=True):
        if after - before > 1 and after < len(values):
            dropped[before + 1 : after] = values[after] > 100 * usual_step or (
                before >= 0 and values[after] >= values[before] > 3 * usual_step
            )
    return dropped
