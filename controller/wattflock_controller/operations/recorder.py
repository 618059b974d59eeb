"""The last few minutes, kept in memory so that the control room works while the database does not."""

from collections import deque
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from wattflock_controller.accounts import score_pjm_2025
from wattflock_controller.accounts.alignment import Correction
from wattflock_controller.accounts.fairness import Use
from wattflock_controller.dispatch.scope import ScopedTarget
from wattflock_controller.dispatch.table import FleetTable
from wattflock_controller.dispatch.target import Target
from wattflock_controller.foundation.arrays import Floats
from wattflock_controller.grid.recovery import RecoveryStatus
from wattflock_controller.grid.state import Loading
from wattflock_controller.services.programs import Program
from wattflock_controller.services.sites import SiteState
from wattflock_controller.telemetry.inbox import Unit

from .snapshot import FleetSnapshot, ProgramCycle, Totals, UnitPowers, add_up

_FLEET_CYCLES = 900  # half an hour at 2 s, which is PJM's scoring period
_UNIT_CYCLES = 150
_FEWEST_SCORED_CYCLES = 15


class Recorder:
    def __init__(self) -> None:
        self._recent = deque[Totals](maxlen=_FLEET_CYCLES)
        self._recent_site = deque[SiteState | None](maxlen=_FLEET_CYCLES)
        self._recent_units = deque[UnitPowers](maxlen=_UNIT_CYCLES)
        self._scored = deque[tuple[float, float, float, float]](maxlen=_FLEET_CYCLES)
        self._cycles_at = deque[float](maxlen=_FLEET_CYCLES)  # beside `_recent`
        self._use_w = np.zeros(0)
        self._program_id: int | None = None

    def count_for(self, program_id: int | None) -> None:
        """The score and the fairness begin anew with each program."""
        if program_id is None or program_id != self._program_id:
            self._scored.clear()
            self._use_w = np.zeros(0)
            self._program_id = program_id

    def record(
        self,
        table: FleetTable,
        units: list[Unit],
        program: Program | None,
        target: Target,
        now: float,
        wall_s: float,
        site: SiteState | None = None,
        loading: Loading | None = None,
        with_others: Callable[[FleetTable, float], FleetTable] = lambda table, _: table,
        remote_use: Iterable[Use] = (),
        recovery: RecoveryStatus | None = None,
        programs: Sequence[ProgramCycle] = (),
        targets: Sequence[ScopedTarget] = (),
    ) -> FleetSnapshot:
        whole = with_others(table := table.copy(), now)
        totals = add_up(whole, target, now, wall_s)
        if programs:  # each has its own units and its own basis
            totals = totals._replace(delivered_w=sum(program.delivered_w for program in programs))
        self._recent.append(totals)
        self._cycles_at.append(now)
        self._recent_site.append(site)
        setpoint_w = np.where(table.leased(now), table.sent_w, np.nan).astype(np.float32)
        power_w = np.where(table.online(now), table.power_w, np.nan).astype(np.float32)
        self._recent_units.append(UnitPowers(wall_s, setpoint_w, power_w))
        score, use = self._score(totals, now), self._use(table, now)
        return FleetSnapshot(
            now,
            table,
            whole,
            list(units),
            program,
            target,
            score,
            Use.added([Use.of(use), *remote_use]),
            tuple(self._recent),
            tuple(self._recent_units),
            tuple(self._recent_site),
            loading,
            recovery,
            programs,
            targets,
        )

    def correct(self, corrections: Iterable[Correction], now: float, cycle_s: float) -> list[Totals]:
        """Adds each correction to the cycle that it is for. Returns those cycles as they are now."""
        corrected = {}
        for age_s, power_w in corrections:
            for back, cycle_at in enumerate(reversed(self._cycles_at), 1):
                if cycle_at < now - age_s + cycle_s / 2:
                    if cycle_at > now - age_s - cycle_s / 2 and self._recent[-back].assigned_w:
                        corrected[back] = self._add_to_cycle(back, power_w)
                    break
        return list(corrected.values())

    def _add_to_cycle(self, back: int, power_w: float) -> Totals:
        totals = self._recent[-back]
        totals = totals._replace(delivered_w=totals.delivered_w + power_w)
        self._recent[-back] = totals
        if back <= len(self._scored) and self._scored[-back][0] == self._cycles_at[-back]:
            at, signal_w, response_w, assigned_w = self._scored[-back]
            self._scored[-back] = at, signal_w, response_w + power_w, assigned_w
        return totals

    def _use(self, table: FleetTable, now: float) -> Floats:
        """Throughput over capacity since the program began, of the continuous units that can be used now."""
        self._use_w = np.pad(self._use_w, (0, len(table) - len(self._use_w)))
        self._use_w += np.where(
            table.online(now) & ~np.isnan(table.in_force_w), np.abs(np.nan_to_num(table.power_w)), 0
        )
        return (self._use_w / table.capacity_wh)[table.usable(now) & table.continuous]

    def _score(self, totals: Totals, now: float) -> float | None:
        if totals.target_w is not None and totals.assigned_w:
            base_w, asked_w = totals.base_w, totals.target_w - totals.grid_limit_w
            self._scored.append((now, asked_w - base_w, totals.delivered_w - base_w, totals.assigned_w))
        return score_pjm_2025(*np.array(self._scored).T) if len(self._scored) >= _FEWEST_SCORED_CYCLES else None
