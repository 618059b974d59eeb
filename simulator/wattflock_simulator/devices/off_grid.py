"""What off-grid inverters share. They stand between the grid and the house, and can never export."""

from collections.abc import Mapping
from typing import ClassVar

from .base import Device

_BROWNOUT_V = 150.0  # too low for the inverter to use


class OffGridInverter(Device):
    own_faults: ClassVar[Mapping[str, str]] = {"no-battery": "disconnect_battery", "brownout": "brown_out"}
    first_input_share: ClassVar[float] = 0.6  # of the panels. The rest are on the second solar input

    has_battery = True
    _cut_v = 0.0  # what is left on the grid's terminals in a power cut

    def install(self, utility_charge_a: float) -> None:
        self.physics.max_export_w[self.row] = 0.0
        self.rests_full(utility_charge_a)

    def disconnect_battery(self) -> None:
        self.sync()
        self.has_battery = False
        self.physics.strength[self.row] = 0.0
        self.sync()

    def brown_out(self) -> None:
        """The grid's voltage falls so far that the inverter leaves the grid, and the inverter still shows it."""
        self._cut_v = _BROWNOUT_V
        self.set_grid(False)

    @property
    def battery_v(self) -> float:
        return super().battery_v if self.has_battery else 0.0

    @property
    def grid_v(self) -> float:
        return 230.0 if self.grid_present else self._cut_v

    @property
    def grid_hz(self) -> float:
        return 50.0 if self.grid_v else 0.0

    def solar_inputs_w(self) -> tuple[float, float]:
        """The DC power of each solar input."""
        solar_w = self.solar_dc_w()
        return self.first_input_share * solar_w, (1 - self.first_input_share) * solar_w

    def owners_priority(self, *, utility_first: int, solar_first: int, battery_first: int) -> int:
        """The output priority that gives the owner's mode. Under utility first, solar could only charge the battery."""
        if self.home.mode == "self_consumption":
            return battery_first
        return solar_first if self.home.solar_peak_w else utility_first
