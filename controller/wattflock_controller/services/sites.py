"""A site's load: from its meter or its agents, and in the windows on which its demand is charged."""

import math
from collections import defaultdict, deque
from collections.abc import Callable, Iterable
from datetime import datetime, tzinfo
from typing import NamedTuple

import numpy as np

from wattflock_controller.dispatch.table import FleetTable
from wattflock_controller.dispatch.target import Basis

AGENTS = ""  # as a site's name: the sum of what the agents report
KEPT_DAYS = 62

_SILENT_AFTER_S = 30.0
_MOST_METERS = 20_000
_LEAP = 3  # times the last reading
_SMOOTHING_CYCLES = 5
_KEEP_EVERY_S = 30.0


class Window(NamedTuple):
    site: str
    start_s: float
    span_s: float
    measured_s: float
    load_w: float  # without the fleet
    grid_w: float  # with it

    @property
    def billed_w(self) -> float:
        """At least."""
        return self.grid_w * min(self.measured_s / self.span_s, 1.0)


class Coverage(NamedTuple):
    """How many of a site's homes are in the sum of what the agents report."""

    homes_counted: int
    homes: int

    @classmethod
    def of(cls, table: FleetTable) -> "Coverage":
        counted = table.in_service & ~np.isnan(table.net_load_w)
        expected = table.in_service & ~table.awaited
        return cls(int(table.units.sum(where=counted)), int(table.units.sum(where=counted | expected)))


class SiteState(NamedTuple):
    """A site under peak shaving, as the operator sees it."""

    load_w: float
    grid_w: float
    threshold_w: float
    window_w: float
    peak_w: float
    coverage: Coverage | None = None  # if the site has no meter


class MeterReading(NamedTuple):
    power_w: float
    heard_at: float


class Sites:
    def __init__(self, past: Iterable[Window] = (), keep: Callable[[Window], None] = lambda _: None) -> None:
        self.windows = defaultdict[str, deque[Window]](deque)
        self._keep = keep
        self._meters: dict[str, tuple[MeterReading, float]] = {}  # what is believed, and what was last heard
        for window in past:
            self.windows[window.site].append(window)

    def hear(self, site: str, power_w: float, now: float) -> None:
        """A leap counts only once the next reading bears it out, so that one wild value cannot set a month's peak."""
        last, previous_w = self._meters.pop(site, (None, power_w))
        doubted = last and abs(power_w) > _LEAP * max(abs(last.power_w), abs(previous_w))
        self._meters[site] = last if last and doubted else MeterReading(power_w, now), power_w
        if len(self._meters) > _MOST_METERS:
            del self._meters[next(iter(self._meters))]

    def meters_w(self, since: float) -> dict[str, float]:
        return {site: last.power_w for site, (last, _) in self._meters.items() if last.heard_at > since}

    def reading(self, site: str, table: FleetTable, now: float) -> MeterReading | None:
        """What the site draws, with the fleet. None if it is silent."""
        if site != AGENTS:
            last, _ = self._meters.get(site, (None, 0.0))
            return last if last and now - last.heard_at < _SILENT_AFTER_S else None
        # A house whose agent has gone silent still draws power, so its last load counts while most are heard.
        known, online = ~np.isnan(table.net_load_w) & table.in_service, table.online(now)
        if 2 * table.units.sum(where=known & online) <= table.units.sum(where=known):
            return None
        battery_w = np.nansum(table.power_w[online & ~table.power_cut])
        homes_w = np.nansum(table.net_load_w[~table.power_cut & (known | online)])
        return MeterReading(float(homes_w + battery_w), now)

    def add(self, window: Window) -> None:
        """It replaces an earlier state of itself."""
        windows = self.windows[window.site]
        if windows and windows[-1].start_s == window.start_s:
            windows.pop()
        windows.append(window)
        while windows[0].start_s < window.start_s - KEPT_DAYS * 86_400:
            windows.popleft()
        self._keep(window)

    def since(self, site: str, start_s: float) -> list[Window]:
        return [window for window in self.windows[site] if window.start_s >= start_s]


class Demand:
    """The window that is open. Time before it was first measured counts neither for nor against it."""

    def __init__(self, site: str, window_s: float, zone: tzinfo, sites: Sites, basis: Basis = "battery") -> None:
        self._basis = basis
        self.load_w: float | None = None  # the last known
        self.grid_w = 0.0
        self.silent = False
        self.step_s = 0.0
        self.start_s = -math.inf
        self._site, self._window_s, self._zone, self._sites = site, window_s, zone, sites
        self._heard_at = self._kept_at = -math.inf
        self._at_s = self._counted_s = self._measured_s = self._grid_ws = self._load_ws = 0.0

    def update(self, table: FleetTable, now: float, wall_s: float) -> None:
        first = self.load_w is None
        self.step_s, self._at_s = 0.0 if first else min(max(wall_s - self._at_s, 0.0), _SILENT_AFTER_S), wall_s
        local = datetime.fromtimestamp(wall_s // 1, self._zone)
        start_s = wall_s // 1 - (60 * local.minute + local.second) % self._window_s
        if start_s != self.start_s:
            self._count(max(self.step_s - (wall_s - start_s), 0.0))
            self._keep(now)
            self._open(start_s)
        self._count(min(self.step_s, wall_s - start_s))
        if now >= self._kept_at + _KEEP_EVERY_S:
            self._keep(now)
        fleet_w = table.delivered_w(now, self._basis)
        if self._site != AGENTS:  # a meter also sees the units that run on unseen, and dispatch counts them too
            fleet_w += float(np.nansum(table.unconfirmed_w[table.in_scope]))
        self._read(self._sites.reading(self._site, table, now), fleet_w)
        if first and self.load_w is not None and self._counted_s:  # after a restart, during which nothing shaved
            self._count(max(wall_s - start_s - self._counted_s, 0.0), measured=False)

    @property
    def mean_w(self) -> float:
        return self._grid_ws / self._counted_s if self._counted_s else self.grid_w

    def excess_ws(self, threshold_w: float) -> float:
        return self._grid_ws - threshold_w * self._counted_s

    def _read(self, reading: MeterReading | None, fleet_w: float) -> None:
        self.silent = reading is None
        if reading and reading.heard_at > self._heard_at:
            # The meter and the units report at different moments. Unsmoothed, that would make the fleet oscillate.
            weight = min((reading.heard_at - self._heard_at) / (_SMOOTHING_CYCLES * max(self.step_s, 1e-3)), 0.5)
            before_w = reading.power_w - fleet_w if self.load_w is None else self.load_w
            self.load_w = before_w + weight * (reading.power_w - fleet_w - before_w)
            self.grid_w, self._heard_at = reading
        elif self.load_w is not None:
            self.grid_w = self.load_w + fleet_w

    def _count(self, span_s: float, *, measured: bool = True) -> None:
        self._counted_s += span_s
        self._measured_s += span_s * (measured and not self.silent)
        self._grid_ws += span_s * self.grid_w
        self._load_ws += span_s * (self.load_w or 0.0)

    def _keep(self, now: float) -> None:
        self._kept_at = now
        if self._measured_s:
            means_w = self._load_ws / self._counted_s, self.mean_w
            self._sites.add(Window(self._site, self.start_s, self._window_s, self._measured_s, *means_w))

    def _open(self, start_s: float) -> None:
        """With whatever is stored of it."""
        self.start_s = start_s
        begun = [past for past in self._sites.since(self._site, start_s) if past.start_s == start_s]
        *_, measured_s, load_w, grid_w = begun[0] if begun else Window("", 0, 0, 0, 0, 0)
        self._counted_s = self._measured_s = measured_s
        self._load_ws, self._grid_ws = load_w * measured_s, grid_w * measured_s
