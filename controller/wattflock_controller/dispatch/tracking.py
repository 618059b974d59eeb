"""How far each unit's measured power is from what it was told, and what that means for the next setpoint.

There is no integrator. Every estimate comes from a unit's last reports alone, so nothing winds up; and each
errs on the small side, so that making up for a unit does not become over-delivery.
"""

from collections.abc import Sequence

import numpy as np

from wattflock_controller.foundation.arrays import Flags, Floats

_TOLERATED = 0.1  # of the setpoint
_NOISE = 0.02  # of the rating
_PROBE = 0.1  # of the rating: how much more than it gives a laggard is asked for, to see if it has recovered
_TRUST_RETURNS_S = 600.0


def nearest_commanded_w(
    measured_w: Floats, setpoint_w: Floats, previous_setpoint_w: Floats, modelled_w: Sequence[Floats] = ()
) -> Floats:
    """The power nearest to the measured one that an obedient unit could show. NaN if there is no telling.

    A poll can catch a unit at any point on its way from one setpoint to the next. A slow unit may still be further
    behind, where its model says.
    """
    low = np.minimum(setpoint_w, previous_setpoint_w)
    high = np.maximum(setpoint_w, previous_setpoint_w)
    for power_w in modelled_w:
        low = np.where(power_w < low, power_w, low)
        high = np.where(power_w > high, power_w, high)
    return np.minimum(np.maximum(measured_w, low), high)


def lasting_error_w(error_w: Floats, previous_error_w: Floats) -> Floats:
    """The error that should still be there once the next setpoint has acted, about two reports on.

    One seen only once counts for nothing. One that is fading, as a slow unit's does, goes on fading.
    """
    ratio = np.divide(error_w, previous_error_w, out=np.zeros_like(error_w), where=previous_error_w != 0)
    fading: Floats = np.minimum(np.maximum(ratio, 0.0), 1.0)
    return previous_error_w * fading * fading * fading


def follows(error_w: Floats, commanded_w: Floats, rating_w: Floats) -> Flags:
    return np.abs(error_w) <= _TOLERATED * np.abs(commanded_w) + _NOISE * rating_w


def falls_short(lasting_w: Floats, commanded_w: Floats, rating_w: Floats) -> Flags:
    return ~follows(lasting_w, commanded_w, rating_w) & (lasting_w * commanded_w < 0)


def trusted_w(before_w: Floats, gives_w: Floats, short: Flags, rating_w: Floats, elapsed_s: Floats) -> Floats:
    """The most that a unit is asked for in one direction. Without this, a laggard would recover into over-delivery.

    The trust doubles when the unit gives all of it. It also comes back with time, since a cold battery warms up.
    """
    gives_w = np.fmax(gives_w, 0.0)
    proven = gives_w >= before_w - _NOISE * rating_w
    regained_w = before_w + rating_w * np.minimum(elapsed_s / _TRUST_RETURNS_S, 1.0)
    after_w = np.where(proven, 2 * before_w, np.where(short, gives_w + _PROBE * rating_w, regained_w))
    return np.where(after_w < rating_w, after_w, np.inf)


def expected_error_w(asked_w: Floats, commanded_w: Floats, lasting_w: Floats) -> Floats:
    """The error to expect at a new setpoint. A unit that fell short will fall less short if asked for less."""
    direction: Floats = np.sign(commanded_w)
    shortfall = np.minimum(np.maximum(-lasting_w * direction, 0.0), np.abs(commanded_w))
    relief: Floats = np.minimum(np.maximum((commanded_w - asked_w) * direction, 0.0), shortfall)
    return lasting_w + relief * direction
