"""The flags that describe one battery, or a fleet as one."""

import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

from wattflock_controller.feeds.fleet_file import read_fleet
from wattflock_controller.planning import Battery
from wattflock_protocols import InputError

from .options import within


@Parameter(name="*")
@dataclass(frozen=True, kw_only=True)
class BatteryFlags:
    kwh: Annotated[float | None, within(0, 1e12, above=True)] = None
    """The battery's capacity."""
    kw: Annotated[float | None, within(0, 1e12)] = None
    """The battery's power, for both charge and discharge."""
    fleet: Path | None = None
    """A fleet file, taken as one battery, in place of --kwh and --kw. Any other flag overrides it."""
    round_trip: Annotated[float | None, within(0, 1, above=True)] = None
    """The efficiency, split evenly between charge and discharge. Without it, 0.9."""
    soc: Annotated[float | None, within(0, 1)] = None
    """The SOC at the start. Without it, 0.5."""
    soc_min: Annotated[float | None, within(0, 1)] = None
    """The lowest SOC allowed. Without it, 0."""
    soc_max: Annotated[float | None, within(0, 1)] = None
    """The highest SOC allowed. Without it, 1."""
    taper_from: Annotated[float | None, within(0, 1)] = None
    """The SOC above which the charging power falls, to a tenth when full. 0.9 is usual. Without it, it never falls."""

    def battery(self) -> Battery:
        if not self.fleet and (self.kwh is None or self.kw is None):
            raise InputError("give --kwh and --kw, or --fleet")
        one_way = self.round_trip and math.sqrt(self.round_trip)
        power_w, capacity_wh = (None if thousands is None else 1000 * thousands for thousands in (self.kw, self.kwh))
        given = {
            "capacity_wh": capacity_wh,
            "charge_w": power_w,
            "discharge_w": power_w,
            "soc": self.soc,
            "soc_min": self.soc_min,
            "soc_max": self.soc_max,
            "taper_from_soc": self.taper_from,
            "charge_efficiency": one_way,
            "discharge_efficiency": one_way,
        }
        base = Battery.of_fleet(read_fleet(self.fleet)[1]) if self.fleet else _USUAL
        values = vars(base) | {name: value for name, value in given.items() if value is not None}
        if values["soc_min"] > values["soc_max"]:
            raise InputError("--soc-min is above --soc-max")
        return replace(base, **values)


_USUAL = Battery(
    capacity_wh=1,
    charge_w=0,
    discharge_w=0,
    soc=0.5,
    charge_efficiency=math.sqrt(0.9),
    discharge_efficiency=math.sqrt(0.9),
)
