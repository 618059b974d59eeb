"""A battery as a voltage source behind a resistor (Eq. 3, 4)."""

from typing import NamedTuple

import numpy as np

from wattflock_controller.foundation.arrays import Floats
from wattflock_controller.planning.battery import Battery


class Losses(NamedTuple):
    """R / V² in each step, in 1/W: the loss is that times the square of the power."""

    charging: Floats
    discharging: Floats

    @classmethod
    def of(cls, battery: Battery, resistance: Floats) -> "Losses":
        """Where `resistance` is 1, the battery has its stated efficiency at full power."""
        return cls(
            resistance * (1 - battery.charge_efficiency) / (battery.charge_w or 1),
            resistance * (1 / battery.discharge_efficiency - 1) / (battery.discharge_w or 1),
        )

    def useful_w(self, power_w: Floats) -> Floats:
        """Past the power at which half is lost, charging harder would store less."""
        return np.minimum(power_w, 0.5 / np.maximum(self.charging, 1e-30))

    def stored_w(self, power_w: Floats) -> Floats:
        return power_w - np.where(power_w > 0, self.charging, self.discharging) * power_w**2

    def power_w(self, stored_w: Floats) -> Floats:
        loss = np.where(stored_w > 0, self.charging, self.discharging)
        root: Floats = np.sqrt(np.maximum(1 - 4 * loss * stored_w, 0))
        return 2 * stored_w / (1 + root)


def resistance_at(celsius: Floats, doubling_c: float) -> Floats:
    """As a multiple of that at 25 °C. The paper gives no curve, so ours doubles with each `doubling_c` of cooling."""
    return np.exp2(np.clip((25 - celsius) / doubling_c, -10, 10))
