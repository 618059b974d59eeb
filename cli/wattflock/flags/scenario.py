"""The flags that `demo` and `simulate` share."""

import logging
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from cyclopts import Parameter

from wattflock_controller.dispatch import Scheme
from wattflock_controller.dispatch.settings import Dispatch
from wattflock_controller.feeds.signal_file import read_signal
from wattflock_protocols import InputError
from wattflock_simulator.fleet.regulation_run import RegulationRun
from wattflock_simulator.physics.homes import Home, assigned_w
from wattflock_simulator.physics.signal import synthetic_signal

from .options import within

if TYPE_CHECKING:
    from wattflock_simulator.scenarios.scenario import Scenario

_log = logging.getLogger(__name__)


@Parameter(name="*")
@dataclass(frozen=True, kw_only=True)
class ScenarioFlags:
    scenario: str | None = None
    """`pakistan`, `solar-suburb` or a .toml file. It gives the homes and the programs, in place of regulation."""
    homes: Annotated[int, within(0, 1e6), Parameter(alias="--units")] = 200
    """How many homes to simulate."""
    signal: Path | None = None
    """A regulation signal to replay, in PJM's layout or as time and value. Without it, a synthetic one."""
    select: str | None = None
    """One column or day of the signal file."""
    duration: Annotated[float | None, within(0, 366 * 86_400, above=True)] = None
    """Seconds to run. Without it, the whole signal; the synthetic one lasts a day."""
    scheme: Scheme = "level"
    """How the target is split."""
    cycle: Annotated[float, within(0.05, 15)] = 2.0
    """Seconds between setpoints."""
    assigned: Annotated[float, within(0, 1, above=True)] = 0.7
    """The share of the continuous units' power that a full signal asks for."""
    seed: Annotated[int, within(0)] = 1
    """Picks the homes and the synthetic signal."""
    trace: Path | None = None
    """Write a CSV with a row for each cycle."""

    def prepared_scenario(self) -> "Scenario | None":
        if self.scenario is None:
            return None
        from wattflock_simulator.scenarios.format import read_scenario
        from wattflock_simulator.scenarios.scenario import prepare

        for name in ("homes", "signal", "select", "scheme", "cycle", "assigned"):
            if getattr(self, name) != getattr(ScenarioFlags(), name):
                raise InputError(f"--{name} cannot be used with --scenario. Change the scenario's file in its place")
        return prepare(read_scenario(self.scenario), self.seed)

    def regulation_run(self, homes: list[Home]) -> RegulationRun:
        if self.signal is None:
            signal = synthetic_signal(self.seed, self.duration or 86_400)
        else:
            signal = read_signal(self.signal, self.select)
            if self.trace and self.trace.exists() and self.trace.samefile(self.signal):
                raise InputError(f"--trace would overwrite the signal {self.signal}. Give it another name")
            if signal.missing_s:
                _log.warning("%s lacks %.0f s of values. In a long gap the fleet idles", self.signal, signal.missing_s)
        settings = Dispatch(cycle_s=self.cycle, scheme=self.scheme)
        duration_s = self.duration or signal.duration_s
        return RegulationRun(homes, signal, duration_s, assigned_w(homes, self.assigned), settings, self.seed)
