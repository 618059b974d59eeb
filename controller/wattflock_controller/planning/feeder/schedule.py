"""One unit's schedule: the most profit (Eq. 1) that its limits, the grid's and the reserve allow."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from wattflock_controller.foundation.arrays import Floats
from wattflock_controller.planning.battery import Battery

from .corridor import Band, Corridor
from .gradient import climb
from .losses import Losses

STEP_SIZES = (0.125, 0.02, 0.003)  # of the capacity. Coarse to fine is faster and closer than any one size


class FeederTerms(NamedTuple):
    """What the feeder means to one unit, in each step."""

    loss_per_w: Floats  # Eq. 2's a
    loss_share: Floats  # its b. Its c is zero, since an idle unit changes nothing
    least_w: Floats  # Eq. 8
    most_w: Floats

    @classmethod
    def none(cls, steps: int) -> "FeederTerms":
        return cls(np.zeros(steps), np.zeros(steps), np.full(steps, -np.inf), np.full(steps, np.inf))

    def lossless(self) -> "FeederTerms":
        return self._replace(loss_per_w=0 * self.loss_per_w, loss_share=0 * self.loss_share)

    def added_loss_w(self, power_w: Floats) -> Floats:
        return (self.loss_per_w * power_w + self.loss_share) * power_w


@dataclass(frozen=True)
class FeederUnit:
    """A battery under its own transformer. Each array has a value for each step."""

    battery: Battery
    hours: Floats
    load_w: Floats
    rating_w: float
    reserve_wh: Floats  # stored, at the step's end
    feeder: FeederTerms
    resistance: Floats | float = 1.0  # over that at which the battery has its stated efficiency

    @property
    def losses(self) -> Losses:
        return Losses.of(self.battery, self.resistance * np.ones(len(self.hours)))

    def soc(self, power_w: Floats) -> Floats:
        gained_wh: Floats = (self.losses.stored_w(power_w) * self.hours).cumsum()
        return self.battery.soc + gained_wh / self.battery.capacity_wh

    def profit(self, power_w: Floats, price_per_mwh: Floats) -> float:
        return -float((power_w + self.feeder.added_loss_w(power_w)) * self.hours @ price_per_mwh) / 1e6

    def given_up(self, power_w: Floats) -> dict[str, Floats]:
        """By how much each limit is missed in each step: in W for the first two, and in Wh for the reserve."""
        missed = {
            "transformer": np.abs(self.load_w + power_w) - self.rating_w,
            "feeder": np.maximum(power_w - self.feeder.most_w, self.feeder.least_w - power_w),
            "reserve": self.reserve_wh - self.battery.capacity_wh * self.soc(power_w),
        }
        return {limit: np.where(by > 1e-6 * self.battery.capacity_wh, by, 0.0) for limit, by in missed.items()}


def plan_unit(
    unit: FeederUnit,
    price_per_mwh: Floats,
    *,
    actual_per_mwh: Floats | None = None,
    min_profit_per_mwh: float = 0.0,
    horizon_hours: float = 24.0,
    replan_hours: float = 1.0,
    step_sizes: Sequence[float] = STEP_SIZES,
) -> Floats:
    """The power in each step, from plans that each look a horizon ahead and aim to end at the first SOC.

    Each plan knows the actual price of its first step alone. What cannot all be had is given up in this order:
    profit, the reserve, the feeder, the transformer. The battery's own limits never are.
    """
    battery, hours, losses = unit.battery, unit.hours, unit.losses
    own_w = np.full(len(hours), -battery.discharge_w), losses.useful_w(np.full(len(hours), battery.charge_w))

    def band_wh(least_w: Floats, most_w: Floats) -> Band:
        return hours * losses.stored_w(least_w.clip(*own_w)), hours * losses.stored_w(most_w.clip(*own_w))

    bands = [
        band_wh(*own_w),
        band_wh(-unit.rating_w - unit.load_w, unit.rating_w - unit.load_w),
        band_wh(unit.feeder.least_w, unit.feeder.most_w),
    ]
    first_wh, min_wh, max_wh = (battery.capacity_wh * soc for soc in (battery.soc, battery.soc_min, battery.soc_max))
    sizes_wh = [battery.capacity_wh * size for size in step_sizes]
    terms = np.column_stack((price_per_mwh, hours, *losses, unit.feeder.loss_per_w, unit.feeder.loss_share)).tolist()
    begins, change_wh, stored_wh, now = hours.cumsum() - hours, np.zeros(len(hours)), first_wh, 0
    while now < len(hours):
        following, end = (
            max(int(begins.searchsorted(begins[now] + ahead - 1e-9)), now + 1)
            for ahead in (min(replan_hours, horizon_hours), horizon_hours)
        )
        own, *wanted = ((least[now:end], most[now:end]) for least, most in bands)
        corridor = Corridor.of(stored_wh, min_wh, max_wh, own, wanted)
        corridor.hold(unit.reserve_wh[now:end], first_wh)
        if actual_per_mwh is not None:
            terms[now][0] = float(actual_per_mwh[now])
        cost = _cost(terms[now:end], min_profit_per_mwh)
        change_wh[now:end] = climb(corridor, corridor.nearest(change_wh[now:end]), cost, sizes_wh)
        stored_wh, now = stored_wh + float(change_wh[now:following].sum()), following
    stored_w = np.divide(change_wh, hours, out=np.zeros(len(hours)), where=np.abs(change_wh) * hours > 1e-9)
    return losses.power_w(stored_w).clip(*own_w)


def _cost(terms: list[list[float]], min_profit_per_mwh: float) -> Callable[[int, float], float]:
    """Eq. 12, negated. Charging the minimum profit on each half of a pair is Eq. 16."""

    def cost(step: int, change_wh: float) -> float:
        price, hours, charging, discharging, loss_per_w, loss_share = terms[step]
        if not hours:
            return 0.0
        root = math.sqrt(abs(1 - 4 * (charging if change_wh > 0 else discharging) * change_wh / hours))
        drawn_wh = 2 * change_wh / (1 + root)
        return price * drawn_wh * (1 + loss_share + loss_per_w * drawn_wh / hours) + min_profit_per_mwh * abs(change_wh)

    return cost


def plan_transformer(
    battery: Battery,
    price_per_mwh: Floats,
    hours: Floats,
    load_w: Floats,
    rating_w: float,
    reserve_wh: Floats,
    *,
    min_profit_per_mwh: float = 0.0,
) -> Floats:
    """The power in each step, as one plan that ends as near to the present SOC as the limits allow."""
    unit = FeederUnit(battery, hours, load_w, rating_w, reserve_wh, FeederTerms.none(len(hours)))
    return plan_unit(
        unit, price_per_mwh, min_profit_per_mwh=min_profit_per_mwh, horizon_hours=math.inf, replan_hours=math.inf
    )
