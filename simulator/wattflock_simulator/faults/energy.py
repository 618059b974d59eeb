"""Energy three ways: as the batteries moved it, as the agents metered it, and as the database has it."""

from collections import Counter
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
from sqlalchemy import Engine, select

from wattflock_controller.store import schema
from wattflock_protocols import Interval
from wattflock_simulator.physics.batteries import Physics

from .findings import Findings
from .fleet import poll_s

_TOLERANCE = 0.05  # of what was moved that way
_NOISE = 0.005  # of the rating, all the time: a reading of a battery at rest is not zero


class Entry(NamedTuple):
    unit: str
    journal_id: str
    counter: int
    charged_wh: float
    discharged_wh: float
    leased_charged_wh: float
    leased_discharged_wh: float


def stored(engine: Engine) -> list[Entry]:
    with engine.connect() as connection:
        return [Entry(*row) for row in connection.execute(select(*(schema.intervals.c[f] for f in Entry._fields)))]


class EnergyRecords:
    """What a killed agent had not yet closed as an interval is left out, on both sides."""

    def __init__(self, names: Sequence[str], physics: Physics, findings: Findings) -> None:
        self.entries: list[Entry] = []
        self._names, self._physics, self._findings = names, physics, findings
        self._now, self._power_w = physics.now, physics.power_w
        self._open_wh, self._true_wh, self._metered_wh = np.zeros((3, len(names), 2))
        self._blind_s = np.zeros(len(names))  # for which no meter can be held to account
        self._metered_s = np.zeros(len(names))

    def step(self, stalled_s: float = 0.0) -> None:
        physics = self._physics
        moved_wh = (self._power_w + physics.power_w) / 2 * (physics.now - self._now) / 3600
        self._open_wh += np.maximum(np.outer(moved_wh, (1, -1)), 0)
        self._blind_s += stalled_s
        self._now, self._power_w = physics.now, physics.power_w

    def booted(self, row: int) -> None:
        self._open_wh[row] = 0
        self._blind_s[row] += poll_s(self._physics.homes[row])  # an interval ends at its last reading

    def metered(self, row: int, journal_id: str, interval: Interval) -> None:
        self.entries.append(Entry(self._names[row], journal_id, **interval.model_dump(include=set(Entry._fields))))
        self._metered_wh[row] += interval.charged_wh, interval.discharged_wh
        self._metered_s[row] += interval.duration_s
        self._true_wh[row] += self._open_wh[row]
        self._open_wh[row] = 0

    def audit(self, due: Collection[Entry], rows: Collection[Entry]) -> None:
        """`rows` must have each entry that is `due`, and may have any later one, once."""
        findings = self._findings
        findings.counts["intervals_stored"] += len(rows)
        for entry in sorted(set(due) - set(rows)):
            findings.violate("energy", entry.unit, f"the database lacks {entry}")
        for entry in Counter(rows) - Counter(self.entries):
            findings.violate("energy", entry.unit, f"the database has {entry} more often than it was metered")
        for row, home in enumerate(self._physics.homes):
            if home.profile.device_class == "monitor":  # which does not show its power
                continue
            slack_wh = home.max_discharge_w * (self._blind_s[row] + _NOISE * self._metered_s[row]) / 3600
            for way, metered_wh, true_wh in zip(("in", "out"), self._metered_wh[row], self._true_wh[row], strict=True):
                share = abs(metered_wh - true_wh) / (_TOLERANCE * true_wh + slack_wh or 1.0)
                findings.measure("meter_error_share_of_allowance", share)
                if share > 1:
                    detail = f"it metered {metered_wh:.2f} Wh {way}, and the battery moved {true_wh:.2f} Wh"
                    findings.violate("energy", self._names[row], detail)
        findings.counts["metered_wh"] += round(float(self._metered_wh.sum()))
