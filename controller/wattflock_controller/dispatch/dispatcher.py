"""The decisions of one controller, with what it learns of its units from cycle to cycle."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .cycle import decide
from .leases import with_report_pace, worth_sending
from .limits import GridConstraints
from .response import ResponseLearner
from .scope import ScopedTarget
from .settings import Dispatch
from .table import FleetTable, Setpoints
from .target import IDLE, Target
from .turns import SteppedDelay


class Dispatcher:
    def __init__(self, settings: Dispatch) -> None:
        self._settings = settings
        self._responses = ResponseLearner(settings.cycle_s)
        self._stepped_delay = SteppedDelay()
        self._regulating = False

    def setpoints(
        self, table: FleetTable, target: Target, now: float, constraints: GridConstraints | None = None
    ) -> Setpoints:
        """The messages for this cycle, with one target for all units. Call `commit` once they have been sent."""
        return self.setpoints_by_scope(table, [ScopedTarget(table.in_scope, target)], now, constraints)

    def setpoints_by_scope(
        self, table: FleetTable, targets: Sequence[ScopedTarget], now: float, constraints: GridConstraints | None
    ) -> Setpoints:
        """The same for several targets, highest priority first. The units of none of them go back to their owners."""
        regulating = [target.regulating for _, target in targets if target and target.regulating]
        self._regulating = bool(regulating)
        if regulating:
            self._responses.update(table, now)
        else:
            self._responses.stop(table)
        if any(each.take_turns for each in regulating):
            self._stepped_delay.update(table, now)
        setpoints = worth_sending(table, self._decide(table, targets, now, constraints), now, self._settings)
        program_runs = any(target is None or target.power_w is not None for _, target in targets)
        return with_report_pace(table, setpoints, now, self._settings, program_runs=program_runs)

    def _decide(
        self, table: FleetTable, targets: Sequence[ScopedTarget], now: float, constraints: GridConstraints | None
    ) -> Setpoints:
        if not targets:
            return decide(table, IDLE, now, self._settings, constraints)
        if targets[0].target and targets[0].units.all():
            return decide(table, targets[0].target, now, self._settings, constraints)

        # Each decision sees those before it as done, so that two programs do not take the same room under a rating.
        table = table.copy()
        others = ~np.logical_or.reduce([units for units, _ in targets])
        decided = []
        # The quick units of a lower priority give way, so a higher one sees them as at rest.
        at_work = [units for units, target in targets if target and target.power_w is not None]
        giving_way = np.logical_or.reduce([np.zeros(len(table), bool), *at_work])
        giving_way &= table.usable(now) & table.continuous & (table.command_spacing_s == 0)
        for units, target in (*targets, ScopedTarget(others, IDLE)):
            giving_way &= ~units
            if target is not None:
                sent_w, power_w = np.where(giving_way, 0.0, (table.sent_w, table.power_w))
                seen = replace(table.within(units), sent_w=sent_w, power_w=power_w)
                setpoints = decide(seen, target, now, self._settings, constraints)
                assert setpoints.reasons is not None
                setpoints = setpoints._replace(reasons=np.where(units, setpoints.reasons, table.reason))
                decided.append(setpoints := setpoints.of(units[setpoints.rows]))
                table.commit(setpoints, now)
                table.in_force_w[setpoints.rows] = setpoints.power_w
        rows, power_w, ttl_s = (np.concatenate([setpoints[column] for setpoints in decided]) for column in range(3))
        return Setpoints(rows, power_w, ttl_s, table.for_grid[rows], reasons=table.reason)

    def commit(self, table: FleetTable, setpoints: Setpoints, now: float) -> None:
        table.commit(setpoints, now)
        if self._regulating:
            self._responses.commanded(table, now)
