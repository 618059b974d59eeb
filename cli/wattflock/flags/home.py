"""The flags that describe the home around the device of `wattflock device`."""

import math
from dataclasses import dataclass
from typing import Annotated, Literal

from cyclopts import Parameter

from wattflock_protocols import InputError
from wattflock_simulator.devices import DEVICES
from wattflock_simulator.devices.base import Device
from wattflock_simulator.physics.homes import Home

from .options import within


@Parameter(name="*")
@dataclass(frozen=True, kw_only=True)
class HomeFlags:
    solar_kw: Annotated[float, within(0, 20)] = 0
    """What the panels could give. The sun is steady, unless --solar-rises-to-kw is given."""
    solar_rises_to_kw: Annotated[float | None, within(0, 20)] = None
    """What the panels could give once the sun has risen. It starts from --solar-kw."""
    solar_rise_s: Annotated[float, within(0, above=True)] = 60
    """The seconds that the sun takes to rise."""
    load_kw: Annotated[float | None, within(0, 5)] = None
    """A steady load for the house. Without it, the load wanders around 0.6 kW."""
    owner_mode: Literal["backup", "self-consumption"] = "backup"
    """What the battery does while nobody controls it: keep its charge, or store solar and cover the load."""
    max_export_kw: Annotated[float | None, within(0, 20)] = None
    """A limit on export that the owner has set on the device. 0 is a ban."""
    soc_sag: Annotated[float, within(0, 1)] = 0
    """How far the SOC reads low at full discharge, as a lead-acid battery's does. Try 0.3."""

    def device(self, profile: str, soc: float) -> Device:
        """A simulated device in this home. What the device cannot have is refused."""
        if profile not in DEVICES:
            raise InputError(f"there is no simulated device {profile!r}. There are: {', '.join(DEVICES)}")
        home = Home(
            device=profile,
            soc=soc,
            soc_sag=self.soc_sag,
            solar_peak_w=max(self.sun_w(0), self.sun_w(math.inf)),
            max_export_w=math.inf if self.max_export_kw is None else 1000 * self.max_export_kw,
            mode="backup" if self.owner_mode == "backup" else "self_consumption",
        )
        if home.profile.device_class == "monitor" and (home.solar_peak_w or home.mode != "backup"):
            raise InputError(f"{profile} has no solar input and only a backup mode. Leave out the flags for them")
        device = DEVICES[profile].alone(home)
        if self.max_export_kw and device.physics.max_export_w[device.row] == 0:
            raise InputError(f"the only export limit of {profile} is a ban. Give --max-export-kw 0, or leave it out")
        device.set_sun(self.sun_w(0))
        if self.load_kw is not None:
            device.set_load(1000 * self.load_kw)
        return device

    def sun_w(self, elapsed_s: float) -> float:
        risen_kw = self.solar_kw if self.solar_rises_to_kw is None else self.solar_rises_to_kw
        risen_share = min(elapsed_s / self.solar_rise_s, 1.0)
        return 1000 * (self.solar_kw + risen_share * (risen_kw - self.solar_kw))
