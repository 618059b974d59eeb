"""A site's load: from its meter or its agents, and in the windows on which its demand is charged."""

import math
from collections import defaultdict, deque
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from wattflock_controller.dispatch._table import FleetTable

AGENTS = ""  # as a site's name: the sum of what the agents report
KEPT_DAYS = 62

_SILENT_AFTER_S = 30.0
_MOST_METERS = 20_000
_KEPT_WINDOWS = KEPT_DAYS * 96
_MEASURED_SHARE = 0.5  # of a window, for it to be remembered
_SMOOTHING_CYCLES = 5


class Window(NamedTuple):
    site: str
    start_s: float
    span_s: float
    load_w: float  # without the fleet
    grid_w: float  # with it


class Sites:
    def __init__(self, past: Iterable[Window] = (), keep: Callable[[Window], None] = lambda _: None) -> None:
        self.windows = defaultdict[str, deque[Window]](lambda: deque(maxlen=_KEPT_WINDOWS))
        self._keep = keep
        self._meters: dict[str, tuple[float, float]] = {}
        for window in past:
            self.windows[window.site].append(window)

    def hear(self, site: str, power_w: float, now: float) -> None:
        self._meters.pop(site, None)
        self._meters[site] = power_w, now
        if len(self._meters) > _MOST_METERS:
            del self._meters[next(iter(self._meters))]

    def meters_w(self, now: float) -> dict[str, float]:
        return {site: power_w for site, (power_w, heard_at) in self._meters.items() if now - heard_at < _SILENT_AFTER_S}

    def grid_w(self, site: str, table: FleetTable, now: float) -> float | None:
        """What the site draws, with the fleet. None if it is silent."""
        if site != AGENTS:
            power_w, heard_at = self._meters.get(site, (0.0, -math.inf))
            return power_w if now - heard_at < _SILENT_AFTER_S else None
        # A house whose agent has gone silent still draws power, so its last load counts while most are heard.
        known, online = ~np.isnan(table.load_w) & table.in_service, table.online(now)
        if 2 * (known & online).sum() <= known.sum():
            return None
        battery_w = np.nansum(table.power_w[online & ~table.power_cut])
        return float(np.nansum(table.load_w[~table.power_cut & (known | online)]) + battery_w)

    def add(self, window: Window) -> None:
        self.windows[window.site].append(window)
        self._keep(window)

    def since(self, site: str, start_s: float) -> list[Window]:
        return [window for window in self.windows[site] if window.start_s >= start_s]


class Demand:
    """The window that is open. Time before the first reading is unknown, and counts neither for nor against it."""

    def __init__(self, site: str, window_s: float, sites: Sites) -> None:
        self.load_w: float | None = None  # the last known
        self.grid_w = 0.0
        self.silent = False
        self.step_s = 0.0
        self.start_s = -math.inf
        self._site, self._window_s, self._sites = site, window_s, sites
        self._at_s = self._counted_s = self._measured_s = self._grid_ws = self._load_ws = 0.0

    def update(self, table: FleetTable, now: float, wall_s: float) -> None:
        self.step_s = min(max(wall_s - self._at_s, 0.0), _SILENT_AFTER_S) if self.load_w is not None else 0.0
        self._at_s, start_s = wall_s, wall_s // self._window_s * self._window_s
        if start_s != self.start_s:
            self._count(max(self.step_s - (wall_s - start_s), 0.0))
            self._close(start_s)
        self._count(min(self.step_s, wall_s - start_s))

        fleet_w, grid_w = table.measured_w(now), self._sites.grid_w(self._site, table, now)
        self.silent = grid_w is None
        if grid_w is not None:
            # The meter and the units report at different moments. Unsmoothed, that would make the fleet oscillate.
            before_w = grid_w - fleet_w if self.load_w is None else self.load_w
            self.load_w, self.grid_w = before_w + (grid_w - fleet_w - before_w) / _SMOOTHING_CYCLES, grid_w
        elif self.load_w is not None:
            self.grid_w = self.load_w + fleet_w

    @property
    def mean_w(self) -> float:
        return self._grid_ws / self._counted_s if self._counted_s else self.grid_w

    def excess_ws(self, threshold_w: float) -> float:
        return self._grid_ws - threshold_w * self._counted_s

    def _count(self, span_s: float) -> None:
        self._counted_s += span_s
        self._measured_s += span_s * (not self.silent)
        self._grid_ws += span_s * self.grid_w
        self._load_ws += span_s * (self.load_w or 0.0)

    def _close(self, next_start_s: float) -> None:
        if self._measured_s >= _MEASURED_SHARE * self._window_s:
            self._sites.add(
                Window(self._site, self.start_s, self._window_s, self._load_ws / self._counted_s, self.mean_w)
            )
        self.start_s = next_start_s
        self._counted_s = self._measured_s = self._grid_ws = self._load_ws = 0.0
