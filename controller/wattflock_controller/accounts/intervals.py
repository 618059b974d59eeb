"""One unit's metered intervals, and which of them may be paid."""

from typing import NamedTuple

import numpy as np

from wattflock_controller.dispatch.table import OVER_RATING
from wattflock_controller.foundation.arrays import Flags, Floats

POLL_SLACK_S = 10
_ARRIVES_WITHIN_S = 60
_ROUNDING_WH = 1
_NOISE = 0.01  # of the larger rating, so that a unit with none in one direction may still show a little


class Intervals(NamedTuple):
    """One unit's, in order."""

    start_s: Floats
    received_s: Floats
    duration_s: Floats
    clock_trusted: Floats
    charged_wh: Floats  # under a lease
    discharged_wh: Floats  # under a lease
    all_charged_wh: Floats  # with a lease or without
    all_discharged_wh: Floats
    soc: Floats
    capacity_wh: Floats
    max_charge_w: Floats
    max_discharge_w: Floats
    # NaN where the agent did not know them.
    baseline_charged_wh: Floats
    baseline_discharged_wh: Floats
    imported_wh: Floats
    exported_wh: Floats
    baseline_imported_wh: Floats
    baseline_exported_wh: Floats
    paid_until_s: float = -np.inf  # by intervals that began before these

    @property
    def has_baseline(self) -> Flags:
        return ~np.isnan(self.baseline_charged_wh + self.baseline_discharged_wh)

    @property
    def has_meter_flows(self) -> Flags:
        return ~np.isnan(self.imported_wh + self.exported_wh + self.baseline_imported_wh + self.baseline_exported_wh)

    @property
    def more_charged_wh(self) -> Floats:
        """What the fleet added. With no baseline, that is taken to be all that was charged under a lease."""
        return np.where(self.has_baseline, self.all_charged_wh - self.baseline_charged_wh, self.charged_wh)

    @property
    def more_discharged_wh(self) -> Floats:
        return np.where(self.has_baseline, self.all_discharged_wh - self.baseline_discharged_wh, self.discharged_wh)

    @property
    def moved_wh(self) -> Floats:
        """The work that the unit did for the fleet. Holding back a battery that would have moved is work too."""
        return np.abs(self.more_charged_wh) + np.abs(self.more_discharged_wh)

    def payable(self) -> Flags:
        # An interval that arrived just as it says it ended has a right clock, whatever its agent knew.
        end_s = self.start_s + self.duration_s
        timed = (self.clock_trusted > 0) | (np.abs(self.received_s - end_s) <= _ARRIVES_WITHIN_S)
        # No time is paid for twice, however many intervals claim it.
        taken_until_s = np.maximum.accumulate(np.append(self.paid_until_s, np.where(timed, end_s, -np.inf)))[:-1]
        own_s = np.maximum(end_s - np.maximum(self.start_s, taken_until_s), 0.0)
        spare_s = own_s - needed_s(self.charged_wh, self.discharged_wh, self.max_charge_w, self.max_discharge_w)
        # Energy is counted at polls, so some of the interval before may fall into this one.
        rated: Flags = spare_s + np.append(0.0, spare_s * timed)[:-1].clip(0, POLL_SLACK_S) >= 0
        within_total = (
            self.charged_wh + self.discharged_wh <= self.all_charged_wh + self.all_discharged_wh + _ROUNDING_WH
        )
        return timed & rated & within_total & self._baseline_is_possible(own_s)

    def _baseline_is_possible(self, own_s: Floats) -> Flags:
        """A change can be no larger than a swing from one rating to the other, and the meter must show no more."""
        swing_w = OVER_RATING * (self.max_charge_w + self.max_discharge_w)
        most_wh = swing_w * (own_s + POLL_SLACK_S * (own_s > 0)) / 3600 + _ROUNDING_WH
        at_meter_wh = np.abs(self.imported_wh - self.baseline_imported_wh)
        at_meter_wh += np.abs(self.exported_wh - self.baseline_exported_wh)
        possible: Flags = ~self.has_baseline | ~((self.moved_wh > most_wh) | (at_meter_wh > most_wh))
        return possible

    def mean(self, column: Floats) -> float:
        return float(np.average(column, weights=self.duration_s + 1e-9))


def needed_s(
    charged_wh: Floats | float,
    discharged_wh: Floats | float,
    max_charge_w: Floats | float,
    max_discharge_w: Floats | float,
) -> Floats:
    """The least time in which a unit of these ratings could have moved that energy."""
    noise_w = _NOISE * np.maximum(max_charge_w, max_discharge_w) + 1e-9
    hours = charged_wh / (OVER_RATING * max_charge_w + noise_w) + discharged_wh / (
        OVER_RATING * max_discharge_w + noise_w
    )
    return np.multiply(3600, hours)
