"""Shows the physics and the wire to the checks."""

import time
from pathlib import Path

import numpy as np

from wattflock_protocols import Setpoint, Telemetry

from .alarms import AlarmChecks
from .clocks import true_time
from .energy import EnergyRecords
from .findings import Findings
from .fleet import CampaignFleet
from .grid import GridChecks
from .leases import Leases
from .limits import LimitChecks
from .load import Wave

# The agents share our event loop. A step that takes longer than this is time that a busy machine took from them.
_LONGEST_STEP_S = 0.1
_STALL_S = 0.25
_WINDOW_S = 10.0
_IN_REACH_S = 3.0  # since a setpoint or an acknowledgement. Even a home that is left alone gets one of those


class Observer:
    def __init__(self, fleet: CampaignFleet, findings: Findings) -> None:
        self.records = EnergyRecords(fleet.names, fleet.physics, findings)
        self.began: float | None = None  # the faults
        self.alarms = AlarmChecks(findings)
        self.wave: Wave | None = None
        self.garbled_until = 0.0  # while messages are lost or late, no controller can hold a rating
        self._grid = GridChecks(fleet.names, fleet.physics, fleet.transformers, fleet.max_export_w, findings)
        self._reached_at = np.full(len(fleet.homes), -np.inf)
        self._fleet, self._findings = fleet, findings
        self._limits = LimitChecks(fleet.names, fleet.physics, findings)
        self._leases = [Leases(name, home, findings) for name, home in zip(fleet.names, fleet.homes, strict=True)]
        self._stepped_at: float | None = None
        self._waited_s = _waited_for_a_core_s()
        self._window = time.monotonic(), self._waited_s  # its start, and the waiting until then
        fleet.booted, fleet.metered = self.records.booted, self.records.metered

    def saw(self, row: int, kind: str, payload: bytes) -> None:
        if kind == "telemetry":
            self._leases[row].reported(Telemetry.decode(payload), time.monotonic())
        elif kind == "setpoint":
            self._leases[row].delivered(Setpoint.decode(payload), time.monotonic())
            self._reached_at[row] = time.monotonic()
        elif kind == "ack":
            self.alarms.done("store metered energy", time.monotonic())
            self._reached_at[row] = time.monotonic()

    def step(self) -> None:
        fleet, now = self._fleet, self._fleet.physics.now
        step_s, self._stepped_at = now - (self._stepped_at or now), now
        self._findings.at_s = now - (self.began or now)
        self._findings.measure("longest_stall_s", step_s)
        waited_s = _waited_for_a_core_s()
        agents_step_s = min(max(step_s - (waited_s - self._waited_s), 0.0), _LONGEST_STEP_S)
        self._waited_s = waited_s
        self._measure_waiting(now)
        self._limits.step()
        in_reach = (self._reached_at > now - _IN_REACH_S) & (now > self.garbled_until)
        self._grid.step(min(step_s, _LONGEST_STEP_S), in_reach)
        self._watch_program(now)
        self.records.step(step_s if step_s > _STALL_S else 0.0)
        for row, (leases, device) in enumerate(zip(self._leases, fleet.devices, strict=True)):
            if step_s > _STALL_S:
                leases.stalled(now)
            leases.step(now, agents_step_s, forced=device.forced, agent_alive=fleet.is_alive(row))

    def _measure_waiting(self, now: float) -> None:
        since, waited_before_s = self._window
        if now >= since + _WINDOW_S:
            self._findings.measure("share_of_time_without_a_core", (self._waited_s - waited_before_s) / (now - since))
            self._window = now, self._waited_s

    def _watch_program(self, now: float) -> None:
        delivered = self._fleet.physics.delivered_w(), true_time()
        if self.wave and self.wave.followed(*delivered) and self.wave.is_near(*delivered):
            self.alarms.done("follow its program", now)


def _waited_for_a_core_s() -> float:
    """How long this thread has been ready while other processes ran. It stays 0 if the kernel does not count that."""
    try:
        return int(Path("/proc/thread-self/schedstat").read_bytes().split()[1]) / 1e9
    except OSError:
        return 0.0
