"""Shows the physics and the wire to the checks."""

import time

from wattflock_protocols import Setpoint, Telemetry

from .energy import EnergyRecords
from .findings import Findings
from .fleet import CampaignFleet
from .leases import Leases
from .limits import LimitChecks

# The agents share our event loop. A step that takes longer than this is time that a busy machine took from them.
_LONGEST_STEP_S = 0.1
_STALL_S = 0.25


class Observer:
    def __init__(self, fleet: CampaignFleet, findings: Findings) -> None:
        self.records = EnergyRecords(fleet.names, fleet.physics, findings)
        self.began: float | None = None  # the faults
        self._fleet, self._findings = fleet, findings
        self._limits = LimitChecks(fleet.names, fleet.physics, findings)
        self._leases = [Leases(name, home, findings) for name, home in zip(fleet.names, fleet.homes, strict=True)]
        self._stepped_at: float | None = None
        fleet.booted, fleet.metered = self.records.booted, self.records.metered

    def saw(self, row: int, kind: str, payload: bytes) -> None:
        if kind == "telemetry":
            self._leases[row].reported(Telemetry.decode(payload), time.monotonic())
        elif kind == "setpoint":
            self._leases[row].delivered(Setpoint.decode(payload), time.monotonic())

    def step(self) -> None:
        fleet, now = self._fleet, self._fleet.physics.now
        step_s, self._stepped_at = now - (self._stepped_at or now), now
        self._findings.at_s = now - (self.began or now)
        self._findings.measure("longest_stall_s", step_s)
        self._limits.step()
        self.records.step(step_s if step_s > _STALL_S else 0.0)
        for row, (leases, device) in enumerate(zip(self._leases, fleet.devices, strict=True)):
            if step_s > _STALL_S:
                leases.stalled(now)
            leases.step(now, min(step_s, _LONGEST_STEP_S), forced=device.forced, agent_alive=fleet.is_alive(row))
