"""The device's SOC, checked against metered energy. No I/O, and time is passed in.

Two things go wrong with a SOC reading. It can stick, as when a battery's data cable fails, and then it would let us
drain the battery. And a device that works it out from voltage, as with lead-acid, reads low under load and high on
charge. Each release would then make the battery look usable again, and taking turns would spend the write budget.
"""

import math
from typing import NamedTuple

from wattflock_agent.devices.driver import Reading
from wattflock_protocols import Info

_STEP = 0.01  # most devices give SOC in whole percent
_MOVED = 0.015  # a reading that flickers between two neighbours has not moved
_STUCK_AFTER = 0.08  # of the capacity, metered while the reading did not move
_UNSAVED = 0.025  # a reading that works moves before this much is metered, so only a larger count is saved at once
_SAVED_EACH = 0.005
_SAG_SHOWS_WITHIN_S = 180.0
_LEAST_SAG = 0.025  # a smaller jump may be rounding
_SAG_KEPT_S = 86_400.0
_LONGEST_GAP_S = 300.0


class SocRange(NamedTuple):
    """The SOC to keep above the reserve, and the SOC to keep below the ceiling."""

    low: float
    high: float


class _Turn(NamedTuple):
    """The moment before the battery began or ended a charge or a discharge."""

    at: float
    unexplained: float  # the reading, less all the energy counted so far
    ways: tuple[int, int]  # before and after: 1 is charging, -1 discharging, and 0 resting


class SocCheck:
    def __init__(self, info: Info) -> None:
        self.stuck = False
        self.unexplained_rise = 0.0  # what the reading has gained lately, beyond the energy that was metered
        self._info = info
        self._noise_w = max(0.01 * max(info.max_charge_w, info.max_discharge_w), 40.0)
        self._soc: float | None = None
        self._anchor: float | None = None  # the reading when it last moved
        self._counted = 0.0  # the SOC then, plus the energy since
        self._total = 0.0  # all the energy since the start, as a share of the capacity
        self._power_w = 0.0
        self._read_at = -math.inf
        self._crashed = False
        self._count_error = 0.0  # the most that the count can be off by
        self._just_forgot = False
        self._saved_doubt = 0.0
        self._way = 0
        self._turn: _Turn | None = None
        self._sags = {-1: (0.0, -math.inf), 1: (0.0, -math.inf)}  # by way: how far the reading jumps, and when it did

    @property
    def memory(self) -> list[float] | None:
        """What a restart must not forget, or each restart would allow a stuck battery to be drained further."""
        return None if self._anchor is None else [self._anchor, round(self._counted, 4), round(self._count_error, 4)]

    def recall(self, memory: list[float] | None, *, crashed: bool = False) -> None:
        """With `crashed`, the agent died in control, so some of the energy that it had counted was never saved."""
        if memory:
            self._anchor, self._counted, self._count_error = memory
        self._crashed = crashed

    def must_be_saved(self) -> bool:
        """Whether a crash now would forget more than `recall` allows for. The caller then saves `memory`."""
        doubt = 0.0 if self._anchor is None else abs(self._anchor - self._counted)
        if doubt < _UNSAVED:
            self._saved_doubt = 0.0
        grew = doubt > _UNSAVED and self._saved_doubt + _SAVED_EACH < doubt and self._saved_doubt <= _STUCK_AFTER
        due = grew or self._just_forgot
        self._just_forgot = False
        if grew:
            self._saved_doubt = doubt
        return due

    def observe(self, reading: Reading, now: float, *, told_to_discharge: bool = False) -> None:
        if reading.soc is None:
            return
        power_w = reading.power_w or 0.0
        if abs(power_w) < self._noise_w and not told_to_discharge:  # a sensor's offset would add up over days
            power_w = 0.0
        elapsed_s = now - self._read_at
        metered = reading.power_w is not None and elapsed_s <= _LONGEST_GAP_S
        stored = self._stored((self._power_w + power_w) / 2, elapsed_s) if metered else 0.0
        if metered and self._soc is not None:
            self._watch_sag(reading.soc, power_w, stored, now)
            forgotten = math.exp(-elapsed_s / 3600)
            self.unexplained_rise = forgotten * self.unexplained_rise + reading.soc - self._soc - stored
        if metered and abs(power_w - self._power_w) > 2 * self._noise_w:  # it may have changed at any time in the poll
            self._add_count_error(abs(self._stored(power_w, elapsed_s) - self._stored(self._power_w, elapsed_s)) / 2)
        self._total += stored
        self._count(reading.soc, stored)
        if self._crashed:
            self._add_count_error(_UNSAVED)
            self._just_forgot = True
            self._crashed = False
        self._soc = reading.soc
        self._power_w = power_w
        self._read_at = now

    def range(self, now: float) -> SocRange | None:
        if self._soc is None:
            return None
        # While the battery is already going that way, the reading includes the sag.
        low = self._soc - (0.0 if self._way < 0 else self._sag(-1, now))
        high = self._soc + (0.0 if self._way > 0 else self._sag(1, now))
        return SocRange(min(low, self._counted - self._count_error), max(high, self._counted + self._count_error))

    def _stored(self, power_w: float, elapsed_s: float) -> float:
        info = self._info
        stored_w = power_w * info.charge_efficiency if power_w > 0 else power_w / info.discharge_efficiency
        return stored_w * elapsed_s / 3600 / info.capacity_wh

    def _add_count_error(self, error: float) -> None:
        self._count_error = min(self._count_error + error, _STUCK_AFTER)

    def _count(self, soc: float, stored: float) -> None:
        if self._anchor is None or abs(soc - self._anchor) >= _MOVED:
            # A reading that has just changed is at the edge of its step, unless one poll's energy took it further.
            came_from = 0.0 if self._anchor is None else math.copysign(_STEP / 2, self._anchor - soc)
            self._anchor = soc
            self._counted = soc + min(max(came_from + stored, -_STEP / 2), _STEP / 2)
            self._count_error = 0.0
            self.stuck = False
            return
        # A full battery takes a float current for days, and an empty one may go on giving a little.
        self._counted = min(max(self._counted + stored, 0.0), 1.0)
        self.stuck = self.stuck or abs(self._counted - soc) > _STUCK_AFTER

    def _watch_sag(self, soc: float, power_w: float, stored: float, now: float) -> None:
        assert self._soc is not None
        way = 0 if abs(power_w) < 2 * self._noise_w else int(math.copysign(1, power_w))
        if way != self._way:
            self._turn = _Turn(now, self._soc - self._total, (self._way, way))
            self._way = way
        if self._turn is None or now > self._turn.at + _SAG_SHOWS_WITHIN_S:
            return
        if abs(self._counted - self._soc) > _LEAST_SAG:  # a reading that was stuck may now jump for another reason
            self._turn = None
            return
        before, after = self._turn.ways
        jump = soc - self._total - stored - self._turn.unexplained
        with_the_voltage = jump if after > before else -jump
        sagging_way = -1 if -1 in (before, after) else 1
        if with_the_voltage > max(_LEAST_SAG, self._sag(sagging_way, now)):
            self._sags[sagging_way] = with_the_voltage, now

    def _sag(self, way: int, now: float) -> float:
        sag, seen_at = self._sags[way]
        return sag if now < seen_at + _SAG_KEPT_S else 0.0
