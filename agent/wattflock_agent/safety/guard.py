"""The guard: what the device may be told, whatever the controller says. No I/O, and time is passed in."""

import math
from collections import deque
from dataclasses import dataclass
from typing import NamedTuple

from wattflock_agent.devices.driver import Reading
from wattflock_protocols import BadMessageError, Info, InForce, Setpoint

from .fill import Fill
from .solar import SOLAR_NEEDS_BATTERY

# Most devices give SOC in whole percent, so a reading at the limit may already be half a percent past it.
SOC_MARGIN = 0.005
# Power tapers so that a limit is not crossed in this many polls: the age of a reading when it is given up.
STALE_AFTER_POLLS = 3
# Once the sun has ended a lease, the unit stays with its owner for this long, or each cloud would cost a write.
SOLAR_PAUSE_S = 600.0

LEASE_EXPIRED = "lease expired"
NOT_CONTROLLABLE = "not controllable"
CHARGE_REFUSED = "charge refused"
FILLING = "filling"

_AT_REST_W = 50.0


@dataclass(frozen=True)
class Drive:
    power_w: float
    until: float
    reserve_soc: float


@dataclass(frozen=True)
class Release:
    reason: str


class Offer(NamedTuple):
    charge_w: float = 0.0
    discharge_w: float = 0.0
    levels_w: tuple[float, ...] = ()
    hold_s: float = 0.0
    unavailable: str | None = None


class HomeLimits(NamedTuple):
    """What the sun, the export limit and the check of the SOC leave. Powers are positive when charging."""

    low_soc: float = math.inf  # it counts against the reserve, if it is under the reading
    high_soc: float = -math.inf  # it counts against the ceiling, if it is over the reading
    least_w: float = -math.inf
    most_w: float = math.inf
    unavailable: str | None = None
    limited_by: str | None = None
    counted_solar_w: float = 0.0  # solar that a command counts on. If the sun goes, the battery gives it instead


_NO_LIMITS = HomeLimits()


class _Lease(NamedTuple):
    setpoint: Setpoint
    until: float


class Guard:
    def __init__(
        self,
        info: Info,
        boot_id: str,
        *,
        has_failsafe_or_consent: bool = True,
        settle_s: float = 3.0,
        solar_pause_s: float = SOLAR_PAUSE_S,
    ) -> None:
        """Without `has_failsafe_or_consent`, the device is never left in a state that would not recharge it."""
        self._info = info
        self._boot_id = boot_id
        self._solar_pause_s = solar_pause_s
        self._has_failsafe_or_consent = has_failsafe_or_consent
        self._horizon_h = (STALE_AFTER_POLLS * info.poll_s + settle_s) / 3600
        self._reports: deque[tuple[int, float]] = deque(maxlen=256)
        self._reading = Reading()
        self._home = _NO_LIMITS
        self._read_at = -math.inf
        self._paused_until = -math.inf
        self._veto: str | None = None
        self._frozen_until = -math.inf
        self._may_charge = True
        self._fill: Fill | None = None
        self._newest: _Lease | None = None  # kept after it ends, to tell what is older
        self._revoked: str | None = "no setpoint"
        self._power_w: float | None = None
        self._answered_w = 0.0  # the setpoint that a stepped unit's level was chosen for
        self._changed_at = -math.inf

    # What comes in.

    def observe(self, reading: Reading, now: float, home: HomeLimits = _NO_LIMITS) -> None:
        self._reading = reading
        self._home = home
        self._read_at = now

    def restrict(self, veto: str | None, frozen_until: float = -math.inf, *, may_charge: bool = True) -> None:
        """`veto` is a reason to stay with the owner. Until `frozen_until`, only giving back is affordable."""
        self._veto, self._frozen_until = veto, frozen_until
        self._may_charge = may_charge

    def follow_owner(self, info: Info, *, filling: bool) -> None:
        """`info` has the owner's present limits. With `filling`, the battery charges for its owner, with no lease."""
        self._info = info
        if filling != (self._fill is not None):
            self._fill = Fill(info.soc_max, self._solar_pause_s) if filling else None
            self._revoked = self._revoked or FILLING

    def never_applied(self) -> None:
        """The device refused the last decision, so the next one need not wait for the command spacing."""
        self._power_w = None
        self._changed_at = -math.inf

    def report(self, now: float) -> int:
        """Number a telemetry message. A lease that answers it runs from now."""
        seq = self._reports[-1][0] + 1 if self._reports else 1
        self._reports.append((seq, now))
        return seq

    def accept(self, setpoint: Setpoint, now: float) -> None:
        """Take a setpoint as the lease, or raise BadMessageError."""
        reported_at = next((at for seq, at in reversed(self._reports) if seq == setpoint.answers), None)
        if setpoint.boot_id != self._boot_id or reported_at is None:
            raise BadMessageError("out_of_order", "it answers no recent report of this boot")
        until = reported_at + min(setpoint.ttl_s, self._info.max_lease_s)
        if until <= now:
            raise BadMessageError("out_of_order", "its lease ended before it arrived")
        if self._newest:
            newest = self._newest.setpoint
            # Once a lease is over, a lower epoch may speak (a restored backup), but a replay still may not.
            fresh_start = now >= self._newest.until and setpoint.answers > newest.answers
            if (setpoint.epoch, setpoint.seq) <= (newest.epoch, newest.seq) and not fresh_start:
                raise BadMessageError("out_of_order", "it is no newer than the last one")
        if setpoint.power_w is None and setpoint.report_s and self._revoked:
            until = max(self._newest.until if self._newest else now, now)  # it only sets the pace, and is no lease
        self._newest = _Lease(setpoint, until)
        self._revoked = "released by the controller" if setpoint.power_w is None else None

    # What goes out.

    def decide(self, now: float) -> Drive | Release:
        decision = self._for_owner(self._fill, now) if self._fill else self._decision(now)
        power_w = decision.power_w if isinstance(decision, Drive) else None
        if self._power_w is not None and decision == Release(SOLAR_NEEDS_BATTERY):
            self._paused_until = now + self._solar_pause_s
        if power_w != self._power_w:
            self._power_w, self._changed_at = power_w, now
        return decision

    def next_change(self, now: float) -> float:
        """When the decision may next change with no new input."""
        if self._revoked or self._newest is None:
            return math.inf
        stale_at = self._read_at + STALE_AFTER_POLLS * self._info.poll_s
        return min((at for at in (self._newest.until, self._held_until(), stale_at) if at > now), default=now)

    def in_force(self, now: float) -> InForce | None:
        if self._power_w is None or self._newest is None or self._fill:
            return None
        setpoint, until = self._newest
        if setpoint.power_w is None:
            return None
        remaining_s = round(max(until - now, 0.0), 2)
        return InForce(power_w=setpoint.power_w, epoch=setpoint.epoch, seq=setpoint.seq, remaining_s=remaining_s)

    def offer(self, now: float) -> Offer:
        if reason := self._unavailable(now) or (FILLING if self._fill else None):
            return Offer(unavailable=reason)
        charge_w, discharge_w = self._range_w(self._horizon_h)
        if self._info.device_class == "continuous":
            return Offer(charge_w, discharge_w)
        hold_s = min(max(self._held_until() - now, 0.0), 86_400.0)
        return Offer(charge_w, discharge_w, self._levels_w(), hold_s)

    # The rules.

    def _decision(self, now: float) -> Drive | Release:
        if not self._revoked and self._newest:
            # A lease does not outlive what broke it: after a power cut, the controller must ask again.
            self._revoked = LEASE_EXPIRED if now >= self._newest.until else self._unavailable(now)
        if self._revoked:
            return Release(self._revoked)
        assert self._newest is not None
        setpoint, until = self._newest
        assert setpoint.power_w is not None
        return self._towards(setpoint.power_w, until, now)

    def _for_owner(self, fill: Fill, now: float) -> Drive | Release:
        reason = self._unavailable(now)
        decision = Release(reason) if reason else self._fill_step(fill, now)
        self._revoked = FILLING
        ends_a_command = isinstance(decision, Release) and self._power_w is not None and self._power_w >= 0
        if ends_a_command and reason in (None, SOLAR_NEEDS_BATTERY):  # after a power cut, it goes on at once
            fill.pause(now)
            if self._power_w and decision != Release(SOLAR_NEEDS_BATTERY):
                fill.charge_ended(self._reading.soc or 0.0)
        return decision

    def _fill_step(self, fill: Fill, now: float) -> Drive | Release:
        """A full stepped unit is given back, since its own settings may top it up. If they drain it, it is held."""
        info, until = self._info, self._read_at + self._info.max_lease_s
        if now < fill.paused_until:
            return Release(FILLING)
        if fill.is_full(self._reading.soc or 0.0):
            is_drained = (self._reading.power_w or 0.0) < -_AT_REST_W
            return self._towards(0.0, until, now) if is_drained or self._power_w == 0 else Release(FILLING)
        decision = self._towards(info.max_charge_w, until, now)
        if isinstance(decision, Release) or decision.power_w > 0:
            return decision
        return decision if decision.power_w == 0 and info.device_class == "continuous" else Release(FILLING)

    def _towards(self, wanted_w: float, until: float, now: float) -> Drive | Release:
        if self._info.device_class == "continuous":
            power_w = self._continuous_w(wanted_w, now)
        elif wanted_w > 0 and self._power_w is None and not self._may_charge:
            return Release(CHARGE_REFUSED)  # holding still in its place would rule out a discharge for a long time
        elif (level_w := self._stepped_w(wanted_w, now)) is not None:
            power_w = level_w
        else:
            sun_forbids = max(self._power_w or wanted_w, 0.0) > self._home.most_w and wanted_w >= 0
            self._revoked = SOLAR_NEEDS_BATTERY if sun_forbids else "no level is safe to hold"
            return Release(self._revoked)
        if power_w <= self._home.counted_solar_w and (reason := self.must_recharge()):
            return Release(reason)
        if self._info.device_class == "continuous" and power_w > self._home.most_w:
            return Release(SOLAR_NEEDS_BATTERY)
        return Drive(power_w, until, self._reserve_soc())

    def _continuous_w(self, wanted_w: float, now: float) -> float:
        if self._power_w is not None and now < self._held_until():
            wanted_w = self._power_w
        charge_w, discharge_w = self._range_w(self._horizon_h)
        return min(max(wanted_w, -discharge_w), charge_w) + 0.0

    def _stepped_w(self, wanted_w: float, now: float) -> float | None:
        """Any negative power means "carry the house". A level, once taken, keeps the number it had then."""
        present_w = self._power_w
        if now >= self._held_until() and _asks_for_a_change(wanted_w, self._answered_w, present_w):
            levels = self._levels_w()
            same_way = [level for level in levels if level * wanted_w > 0] or [0.0] * (0.0 in levels)
            present_w = min(same_way, key=lambda level: abs(level - wanted_w), default=None)
            self._answered_w = wanted_w
        if present_w is None:
            return None
        charge_w, discharge_w = self._range_w(self._horizon_h)
        if present_w >= 0:
            safe = present_w <= min(charge_w, self._home.most_w)
        else:
            safe = max(self._reading.net_load_w, 1.0) <= discharge_w
        return present_w if safe else None

    def _levels_w(self) -> tuple[float, ...]:
        """Only levels that there is energy to hold until the next change is allowed."""
        charge_w, discharge_w = self._range_w(max(self._info.command_spacing_s / 3600, self._horizon_h))
        load_w = self._reading.net_load_w
        levels = [-load_w] if 0 < load_w <= discharge_w else []
        levels += [] if self.must_recharge() or self._home.most_w < 0 else [0.0]
        return (*levels, *(step for step in self._reading.charge_steps_w if step <= charge_w))

    def _range_w(self, hours: float) -> tuple[float, float]:
        """The most that can be charged and discharged for that long."""
        info, home, soc = self._info, self._home, self._reading.soc
        assert soc is not None
        room_soc = info.soc_max - max(soc, home.high_soc) - SOC_MARGIN
        spare_soc = min(soc, home.low_soc) - self._reserve_soc() - SOC_MARGIN
        room_wh = room_soc * info.capacity_wh / info.charge_efficiency
        spare_wh = spare_soc * info.capacity_wh * info.discharge_efficiency
        charge_w = max(min(room_wh / hours, info.max_charge_w, home.most_w), 0.0)
        discharge_w = max(min(spare_wh / hours, info.max_discharge_w, -home.least_w), 0.0)
        charge_w = charge_w if self._may_charge else 0.0
        return charge_w, (discharge_w if self._has_failsafe_or_consent else 0.0)

    def _reserve_soc(self) -> float:
        raised = self._newest.setpoint.reserve_soc if self._newest and not self._revoked else None
        return max(self._info.soc_min, raised or 0.0)

    def must_recharge(self) -> str | None:
        """Why the battery may not be held still, which would stop the owner's settings from recharging it."""
        if (self._reading.soc or 0.0) < self._info.soc_min - 1e-9:
            return "below the reserve"
        return None if self._has_failsafe_or_consent else "no failsafe, and no consent"

    def _held_until(self) -> float:
        return max(self._changed_at + self._info.command_spacing_s, self._frozen_until)

    def _unavailable(self, now: float) -> str | None:
        reading = self._reading
        if now - self._read_at >= STALE_AFTER_POLLS * self._info.poll_s - 1e-9:
            return "device unreachable"
        if not reading.grid_present:
            return "grid state unknown" if reading.grid_present is None else "power cut"
        if reading.faults:
            return "device fault"
        if self._info.device_class == "monitor":
            return "monitor only"
        if reading.uncontrollable:
            return NOT_CONTROLLABLE
        if reading.soc is None:
            return "soc unknown"
        paused = SOLAR_NEEDS_BATTERY if now < self._paused_until else None
        return self._veto or self._home.unavailable or paused


def _asks_for_a_change(wanted_w: float, answered_w: float, present_w: float | None) -> bool:
    """Levels drift with the load and the battery's voltage, which is no reason to wear the flash."""
    return present_w is None or (wanted_w != answered_w and max(wanted_w, present_w) >= 0)
