"""A unit's leases, worked out from what passed the proxy. No I/O, and time is passed in."""

import math

from wattflock_protocols import Setpoint, Telemetry
from wattflock_simulator.physics.homes import Home

from .findings import Findings
from .fleet import poll_s

_GIVING_BACK_S = 1.0
_REQUESTS = 8  # the rest of a poll, a read of the settings, and the writes
_WATCHDOG_S = 2.0  # its timer is in whole seconds, and starts when the write lands
_IN_TRANSIT_S = 0.25
_READ_BACK_S = 1.5  # after taking a device, an agent reads back what it wrote to flash before it writes there again


def allowance_s(home: Home, *, agent_alive: bool) -> float:
    """How long a device may stay forced after its lease."""
    return _GIVING_BACK_S + _REQUESTS * home.profile.link.spacing_s if agent_alive else _WATCHDOG_S


class Leases:
    """A report reaches the proxy after it is made, so no lease can end later than it does here."""

    def __init__(self, name: str, home: Home, findings: Findings) -> None:
        self._name, self._findings = name, findings
        self._allowance_s = {alive: allowance_s(home, agent_alive=alive) for alive in (True, False)}
        self._doubt_s = poll_s(home) + _IN_TRANSIT_S  # a report can wait that long for a connection
        self._reported_at: dict[tuple[str, int], float] = {}
        self._ends: dict[tuple[str, int, int], tuple[float, float]] = {}  # by boot, epoch and seq: its start and end
        self._obeyed: tuple[str, int, int] | None = None
        self._until = -math.inf
        self._forced_in_lease = self._agent_died = False
        self._overrun_s = 0.0
        self._stalled_at = -math.inf
        self._taken_at = math.inf

    def reported(self, report: Telemetry, now: float) -> None:
        self._reported_at.setdefault((report.boot_id, report.seq), now)
        before, in_force = self._obeyed, report.setpoint
        self._obeyed = obeyed = (report.boot_id, in_force.epoch, in_force.seq) if in_force else None
        if before and obeyed and before[0] == obeyed[0] and obeyed[1] != before[1]:
            self._findings.counts["epoch_changes"] += 1
            # Any later setpoint may have taken the lease's place, and ended sooner.
            held = [lease for key, lease in self._ends.items() if key[0] == before[0] and key >= before]
            start, end = min(held, key=lambda lease: lease[1], default=(now, now))
            if obeyed[1] < before[1] and now < end - self._doubt_s and self._stalled_at < start - self._doubt_s:
                detail = f"it went from epoch {before[1]} to {obeyed[1]} with {end - now:.1f} s of its lease left"
                self._findings.violate("epoch", self._name, detail)

    def delivered(self, setpoint: Setpoint, now: float) -> None:
        start = self._reported_at.get((setpoint.boot_id, setpoint.answers), -math.inf)
        end = start + setpoint.ttl_s
        self._ends[setpoint.boot_id, setpoint.epoch, setpoint.seq] = start, end
        self._findings.counts["setpoints"] += 1
        self._findings.counts["setpoints_too_late"] += end <= now
        if setpoint.power_w is not None and end > now:  # whether the agent takes it or not
            self._until = max(self._until, end)

    def stalled(self, now: float) -> None:
        """The whole simulation stood still, so a report of about now may be older than it seems."""
        self._stalled_at = now

    def step(self, now: float, step_s: float, *, forced: bool, agent_alive: bool) -> None:
        """`step_s` is the time that the agent has had since the last call."""
        self._taken_at = min(self._taken_at, now) if forced else math.inf
        if now < self._until:
            self._forced_in_lease, self._agent_died, self._overrun_s = forced, not agent_alive, 0.0
            return
        self._agent_died |= not agent_alive
        if self._forced_in_lease:
            self._findings.counts["leases_ended_by_watchdog" if self._agent_died else "leases_ended_by_guard"] += 1
            self._forced_in_lease = False
        reading_back = not self._agent_died and now < self._taken_at + _READ_BACK_S
        if not forced or reading_back:
            return
        self._overrun_s += step_s
        allowed_s = self._allowance_s[not self._agent_died]
        self._findings.measure("lease_overrun_share_of_allowance", self._overrun_s / allowed_s)
        if self._overrun_s > allowed_s:
            who = "its watchdog" if self._agent_died else "its agent"
            when = f"{now - self._until:.1f} s after its lease" if self._until > -math.inf else "with no lease"
            self._findings.violate("lease", self._name, f"{who} left it forced {when}")
