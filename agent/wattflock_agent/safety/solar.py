"""The room that the sun and the export limit leave to a command. No I/O, and time is passed in.

An inverter throws solar power away when it has nowhere to put it, and its solar reading then shows only what it kept.
So a command always leaves some headroom. More sun shows up there, and the next poll makes room for it.
"""

import math
from collections import deque
from datetime import datetime
from typing import Annotated, NamedTuple

from pydantic import Field

from wattflock_agent.devices.driver import Nameplate, Reading
from wattflock_protocols import Info
from wattflock_protocols.config import Section

from .owner import Hours

SOLAR_NEEDS_BATTERY = "solar needs the battery"
SOLAR_NOT_MEASURED = "solar cannot be measured"
EXPORT_NOT_MEASURED = "export cannot be measured"

_SUN_ABOVE_W = 20.0
_PANELS_ABOVE_W = 150.0  # inputs with nothing on them show less than this
_PANELS_AFTER_POLLS = 3
_PANELS_BY_RISE = 0.04  # of SOC, that no metered energy explains
_FILLED_SHARE = 0.7
_HEADROOM_GROWTH = 3
_DIP_S = 10.0
_SEEN_TO_TAKE_FOR_S = 900.0
_LOOK_AFTER_S = 900.0
_LOOK_FOR_S = 60.0
# A battery takes less and less between these two SOCs. The figures are cautious, since few devices state them.
_TAKES_ALL_BELOW = 0.85
_TAKES_NONE_ABOVE = 0.97


class SolarConfig(Section):
    panels: bool | None = None  # on this inverter. None: the agent finds out
    ac_port_kw: Annotated[float, Field(gt=0, le=1e5)] | None = None  # for a device that does not state it
    daylight_hours: Hours = Field(default="05:00-21:00", validate_default=True)


class SolarRoom(NamedTuple):
    """Bounds on the battery's power, which is positive when charging."""

    least_w: float = -math.inf  # any less would export too much, or leave no room for solar at the AC port
    most_w: float = math.inf  # any more would leave no room for solar in the battery
    unavailable: str | None = None
    limited_by: str | None = None  # why it offers no discharge, where that needs the owner's attention


class SolarCheck:
    def __init__(self, config: SolarConfig, info: Info, nameplate: Nameplate, panels_seen: bool) -> None:
        self.panels_seen = panels_seen
        self.owners_max_export_w = math.inf
        self._config = config
        self._info = info
        self._nameplate = nameplate
        self._headroom_w = max(0.04 * info.max_discharge_w, 100.0)
        self._extra_headroom_w = 0.0
        self._recent_solar: deque[tuple[float, float]] = deque()  # times and powers
        self._seen_to_take_w = math.inf
        self._seen_until = -math.inf
        stated_port_w = nameplate.ac_port_w or 1000 * (config.ac_port_kw or 0.0)
        self._port_w = stated_port_w or nameplate.max_discharge_w or info.max_discharge_w
        self._sunny_polls = 0
        self._blind_since = math.inf
        self._held_at = -math.inf
        self._looking_until = -math.inf
        self._looking = False
        self._soc: float | None = None

    def observe(self, reading: Reading, local_time: datetime | None, unexplained_rise: float) -> None:
        """Learns that there are panels, from their power or from a SOC that rises with nothing to explain it."""
        sunny = (reading.solar_w or 0.0) > _PANELS_ABOVE_W or reading.unmeasured_solar
        self._sunny_polls = self._sunny_polls + 1 if sunny else 0
        # A SOC that stands still through a discharge may just be stuck, unless it is full and cannot rise.
        moved = reading.soc != self._soc or (reading.soc or 0.0) >= _TAKES_NONE_ABOVE
        self._soc = reading.soc
        rises_by_day = moved and unexplained_rise > _PANELS_BY_RISE and self._may_be_day(local_time)
        if self._sunny_polls >= _PANELS_AFTER_POLLS or (self._nameplate.power_includes_solar and rises_by_day):
            self.panels_seen = True

    def follow_sun(self, reading: Reading, held: bool, now: float) -> None:
        """Sun that has filled the headroom may be much stronger than it reads, so the headroom grows until it fits."""
        if reading.solar_w is None:
            return
        # Solar dips for a moment when a command closes the AC port faster than the battery follows. That is no new sun.
        recent = self._recent_solar
        while len(recent) > 1 and recent[0][0] < now - _DIP_S:
            recent.popleft()
        rise_w = reading.solar_w - max((solar_w for _, solar_w in recent), default=reading.solar_w)
        recent.append((now, reading.solar_w))
        headroom_w = self._headroom_w + self._extra_headroom_w
        filled = held and rise_w > _FILLED_SHARE * headroom_w
        self._extra_headroom_w = _HEADROOM_GROWTH * headroom_w if filled else 0.0

    def follow_battery(self, reading: Reading, charge_falls_short: bool, now: float) -> None:
        """A battery that is cold, or fuller than it reads, takes less than its SOC suggests."""
        if charge_falls_short and reading.power_w is not None:
            self._seen_to_take_w = max(reading.power_w / 2, 0.0)  # it takes less still as it fills
            self._seen_until = now + _SEEN_TO_TAKE_FOR_S
        elif now >= self._seen_until:
            self._seen_to_take_w = math.inf

    def look_for_panels(self, reading: Reading, held: bool, local_time: datetime | None, now: float) -> None:
        """A full battery under control shows no sign of panels, so the device is let go now and then to find out."""
        unknown = self._config.panels is None and not self.panels_seen
        full = (reading.soc or 0.0) >= _TAKES_NONE_ABOVE
        hidden = self._nameplate.power_includes_solar and unknown and full and self._may_be_day(local_time)
        if held:
            self._held_at = now
        has_looked = now >= self._held_at + _LOOK_FOR_S / 2  # a short break between two leases shows nothing
        self._blind_since = min(self._blind_since, now) if hidden and not has_looked else math.inf
        gives_power = (reading.power_w or 0.0) < -_PANELS_ABOVE_W  # from panels, or else its SOC will soon fall
        if (held and now >= self._blind_since + _LOOK_AFTER_S) or (self._looking and gives_power):
            self._looking_until = now + _LOOK_FOR_S
        self._looking = hidden and now < self._looking_until

    def hides_battery(self, local_time: datetime | None) -> bool:
        """Whether the device's one power reading may now be part solar, so that the battery's power is unknown."""
        return self._nameplate.power_includes_solar and self._sun_is_possible(local_time)

    def room(self, reading: Reading, local_time: datetime | None, high_soc: float = 0.0) -> SolarRoom:
        """`high_soc` is how full the battery may be, if that is more than it reads."""
        solar_w = reading.solar_w or 0.0
        shining = solar_w > _SUN_ABOVE_W
        daylight = shining or self._sun_is_possible(local_time)
        if self._looking or (daylight and (reading.solar_w is None or self._nameplate.power_includes_solar)):
            return SolarRoom(unavailable=SOLAR_NOT_MEASURED)

        most_w = math.inf
        stepped = self._info.device_class == "stepped"
        if daylight and (stepped or self._nameplate.fixes_ac_port):  # so any more sun can go only into the battery
            most_w = self._battery_takes_w(max(reading.soc or 0.0, high_soc)) - self._headroom_w
        if stepped:  # it never exports from its battery, and solar charges on top of its level
            return SolarRoom(most_w=most_w - solar_w)

        least_w = solar_w - self._port_w + self._headroom_w if daylight else -math.inf
        if reading.port_limit_w is not None:
            least_w = max(least_w, solar_w - reading.port_limit_w + self._headroom_w * daylight)
        limited_by = None
        devices_max_export_w = math.inf if reading.max_export_w is None else reading.max_export_w
        max_export_w = min(self.owners_max_export_w, devices_max_export_w)
        if math.isfinite(max_export_w):
            demand_w = reading.demand_w
            if demand_w is None and daylight:
                return SolarRoom(unavailable=EXPORT_NOT_MEASURED)
            if demand_w is None:
                least_w, limited_by = 0.0, EXPORT_NOT_MEASURED
            else:
                shining = shining or self._may_cut_unseen_solar(reading, local_time)
                least_w = max(least_w, -demand_w - max_export_w + self._export_headroom_w(reading, shining))
                if not shining and demand_w + max_export_w > -self._headroom_w:  # resting harms nothing
                    least_w = min(least_w, 0.0)
        if least_w > min(most_w, 0.0):
            return SolarRoom(unavailable=SOLAR_NEEDS_BATTERY)
        # The extra headroom is only a guess, so it may bring the battery to rest, but it never ends a lease.
        least_w = min(least_w + self._extra_headroom_w, 0.0)
        most_w = max(most_w - self._extra_headroom_w, min(most_w, 0.0))
        return SolarRoom(least_w, most_w, limited_by=limited_by)

    def _may_cut_unseen_solar(self, reading: Reading, local_time: datetime | None) -> bool:
        """Whether the device's export limit may be holding back panels that show only at the meter."""
        unseen = reading.solar_w is None and reading.grid_w is not None and self._config.panels is not False
        return unseen and reading.max_export_w is not None and self._may_be_day(local_time)

    def _export_headroom_w(self, reading: Reading, shining: bool) -> float:
        """A device that holds a limit itself does so by cutting solar. Otherwise only the readings' noise counts."""
        cuts_solar = shining and reading.max_export_w is not None
        return self._headroom_w if cuts_solar else self._headroom_w / 4

    def _battery_takes_w(self, soc: float) -> float:
        share = (_TAKES_NONE_ABOVE - soc) / (_TAKES_NONE_ABOVE - _TAKES_ALL_BELOW)
        return min(self._info.max_charge_w * min(max(share, 0.0), 1.0), self._seen_to_take_w)

    def _sun_is_possible(self, local_time: datetime | None) -> bool:
        has_panels = self.panels_seen if self._config.panels is None else self._config.panels
        return has_panels and self._may_be_day(local_time)

    def _may_be_day(self, local_time: datetime | None) -> bool:
        """With no trusted clock, any hour may be."""
        return local_time is None or self._config.daylight_hours.cover(local_time.time())
