"""What the agent learns of the home from its readings, and what that leaves to the guard. Time is passed in."""

import math
from dataclasses import replace
from datetime import datetime
from typing import Any

from wattflock_agent.devices.driver import Nameplate, Reading
from wattflock_protocols import Info

from .advice import SOC_STUCK
from .guard import HomeLimits
from .owner import Owner
from .soc_check import SocCheck
from .solar import SolarCheck, SolarConfig


class HomeMonitor:
    def __init__(
        self,
        info: Info,
        nameplate: Nameplate,
        owner: Owner,
        solar: SolarConfig,
        learnt: dict[str, Any],
        *,
        crashed: bool = False,
    ) -> None:
        """`learnt` is what the property of that name gave before the last restart. `crashed` is as in SocCheck."""
        self.limits = HomeLimits()
        self._watched = info.device_class != "monitor"  # a monitor's capacity may be unknown
        self._fixes_ac_port = nameplate.fixes_ac_port
        self._soc = SocCheck(info)
        self._soc.recall(learnt.get("soc"), crashed=crashed)
        self._solar = SolarCheck(solar, info, nameplate, learnt.get("panels", False))
        self._saved_panels = self._solar.panels_seen
        self.follow_owner(owner)

    def follow_owner(self, owner: Owner) -> None:
        """A new limit on export counts from the next reading."""
        self._solar.owners_max_export_w = math.inf if owner.max_export_kw is None else 1000 * owner.max_export_kw

    @property
    def learnt(self) -> dict[str, Any]:
        return {"soc": self._soc.memory, "panels": self._solar.panels_seen}

    def learnt_something_urgent(self) -> bool:
        """Whether a crash before the next metered interval would forget something that keeps a promise."""
        found_panels = self._solar.panels_seen != self._saved_panels
        self._saved_panels = self._solar.panels_seen
        return self._soc.must_be_saved() or found_panels

    @property
    def soc_stuck(self) -> bool:
        return self._soc.stuck

    def observe(
        self,
        reading: Reading,
        commanded_w: float | None,
        local_time: datetime | None,
        now: float,
        *,
        following: bool = True,
    ) -> Reading:
        """Updates `limits`, and returns the reading without whatever in it cannot be believed."""
        if self._solar.hides_battery(local_time):
            reading = replace(reading, power_w=None)
        if not self._watched:
            return reading
        self._soc.observe(reading, now, told_to_discharge=(commanded_w or 0.0) < 0)
        self._solar.observe(reading, local_time, self._soc.unexplained_rise)
        self._solar.follow_sun(reading, commanded_w is not None, now)
        charges_less = commanded_w is not None and commanded_w > max(reading.power_w or 0.0, 0.0)
        self._solar.follow_battery(reading, charges_less and not following, now)
        self._solar.look_for_panels(reading, commanded_w is not None, local_time, now)
        low_soc, high_soc = self._soc.range(now) or (math.inf, -math.inf)
        room = self._solar.room(reading, local_time, high_soc)
        self.limits = HomeLimits(
            low_soc=low_soc,
            high_soc=high_soc,
            least_w=room.least_w,
            most_w=room.most_w,
            unavailable=room.unavailable or (SOC_STUCK if self._soc.stuck else None),
            limited_by=room.limited_by,
            counted_solar_w=max(reading.solar_w or 0.0, 0.0) if self._fixes_ac_port else 0.0,
        )
        return reading
