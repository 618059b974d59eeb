"""A model of what a device does by itself, and what can be learnt of that while the fleet leaves it alone. No I/O."""

from dataclasses import dataclass

from wattflock_protocols import Info
from wattflock_protocols.messages import OwnerMode

_TAPER_FROM_SOC = 0.9
_CLEARLY_ABOVE = 0.15  # the reserve. A battery in self-consumption would not rest there
_SOC_STEP = 0.01
_CLEAR_CHARGE = 10  # times the noise


@dataclass
class Habits:
    """The settings of the owner's mode, which no driver reads. They start as the usual ones, and are then learnt."""

    mode: OwnerMode | None  # None until it is known
    charges_below: float  # the SOC under which it charges from the grid
    covers_above: float  # the SOC over which it covers the load, in self-consumption
    recharge_w: float
    rest_w: float = 0.0  # a float current, or the offset of its sensor


class OwnersMode:
    def __init__(self, info: Info, mode: OwnerMode | None, mode_soc: float | None = None) -> None:
        self._mode_soc = mode_soc
        self.noise_w = max(0.02 * max(info.max_charge_w, info.max_discharge_w), 40.0)
        self._info = info
        self.is_configured = mode is not None
        self.habits = self._usual_habits(mode)

    def recall(self, habits: Habits) -> None:
        if habits.mode == self.habits.mode or not self.is_configured:
            self.habits = habits

    def power_w(self, soc: float, demand_w: float, hours: float) -> float:
        """The battery's mean power over `hours`. `demand_w` is the home's load less its solar."""
        info, habits = self._info, self.habits
        if habits.mode == "idle":
            return 0.0
        w_per_soc = info.capacity_wh / max(hours, 1e-6)
        most_w = min(self._taper(soc) * info.max_charge_w, (1 - soc) * w_per_soc / info.charge_efficiency)
        if soc < habits.charges_below:
            least_w = min(habits.recharge_w, (habits.charges_below - soc) * w_per_soc / info.charge_efficiency)
        elif habits.mode == "self_consumption":
            spare_w = max(soc - habits.covers_above, 0.0) * w_per_soc * info.discharge_efficiency
            least_w = -min(spare_w, info.max_discharge_w)
        else:
            least_w = 0.0
        return min(max(-demand_w, least_w), most_w)

    def learn(self, soc: float, demand_w: float | None, power_w: float) -> None:
        """From the steady powers of a battery that is with its owner and has the grid."""
        needs_power = demand_w is None or demand_w > 2 * self.noise_w
        covers = power_w < -self.noise_w
        rests = abs(power_w) <= self.noise_w
        charges_from_grid = power_w > max(-(demand_w or 0.0), 0.0) + self.noise_w
        if not self.is_configured and demand_w is not None:
            holds_back = needs_power and not covers and soc > self._info.soc_min + _CLEARLY_ABOVE
            if covers and self.habits.mode != "self_consumption":
                self.habits = self._usual_habits("self_consumption")
            elif holds_back and self.habits.mode is None:
                self.habits = self._usual_habits("backup")

        habits = self.habits
        if charges_from_grid and soc < _TAPER_FROM_SOC:
            habits.recharge_w = power_w
            if soc > habits.charges_below + 2 * _SOC_STEP:
                habits.charges_below = 1.0 if habits.mode == "backup" else soc
        elif rests:
            # Near full, a charge that has tapered looks like rest.
            if self._taper(soc) * self._info.max_charge_w > _CLEAR_CHARGE * self.noise_w:
                habits.charges_below = min(habits.charges_below, soc - _SOC_STEP)
            if needs_power:
                habits.covers_above = max(habits.covers_above, soc)  # it also rests lower down, if the fleet left it
                habits.rest_w += 0.05 * (power_w - habits.rest_w)
        elif covers:
            habits.covers_above = min(habits.covers_above, soc)

    def _usual_habits(self, mode: OwnerMode | None) -> Habits:
        charges_below = (1.0 if self._mode_soc is None else self._mode_soc) if mode == "backup" else 0.0
        covers_above = self._info.soc_min if self._mode_soc is None else self._mode_soc
        return Habits(mode, charges_below, covers_above, 0.3 * self._info.max_charge_w)

    @staticmethod
    def _taper(soc: float) -> float:
        return min((1 - soc) / (1 - _TAPER_FROM_SOC), 1.0)
