"""The decisions of one controller, with what it learns of its units from cycle to cycle."""

from .cycle import decide
from .leases import with_report_pace, worth_sending
from .limits import GridConstraints
from .response import ResponseLearner
from .settings import Dispatch
from .table import FleetTable, Setpoints
from .target import Target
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
        """The messages for this cycle. Call `commit` once they have been sent."""
        self._regulating = target.regulating is not None
        if target.regulating is None:
            self._responses.stop(table)
        else:
            self._responses.update(table, now)
            if target.regulating.take_turns:
                self._stepped_delay.update(table, now)
        setpoints = worth_sending(table, decide(table, target, now, self._settings, constraints), now, self._settings)
        return with_report_pace(table, setpoints, now, self._settings, program_runs=target.power_w is not None)

    def commit(self, table: FleetTable, setpoints: Setpoints, now: float) -> None:
        table.commit(setpoints, now)
        if self._regulating:
            self._responses.commanded(table, now)
