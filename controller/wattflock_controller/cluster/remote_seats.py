"""The coordinator's arithmetic: its own units and the other seats' summaries in, a part for each seat out."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Literal, Self

import numpy as np

from wattflock_controller.dispatch.curve import Curve, Part, share
from wattflock_controller.dispatch.pools import with_pools
from wattflock_controller.dispatch.scope import WHOLE_FLEET, Scope
from wattflock_controller.dispatch.settings import Dispatch
from wattflock_controller.dispatch.table import FleetTable
from wattflock_controller.dispatch.target import Basis, Regulating

from .messages import ScopeSummary, SeatSummary
from .peers import Peers
from .seats import COORDINATOR
from .settings import ClusterSettings


def patience_s(cluster: ClusterSettings, settings: Dispatch) -> float:
    """How long a seat that hears no orders holds its last part: enough for a standby to take over."""
    return cluster.lease_s + settings.lease_s


@dataclass(frozen=True)
class RemoteSeats:
    """The other seats, in one cycle. A controller that is alone has none."""

    heard: Mapping[int, ScopeSummary] = field(default_factory=dict)
    silent: Mapping[int, ScopeSummary] = field(default_factory=dict)
    silent_w: float = 0.0  # a silent controller may be cut off and still at work, and if it is dead its units run on
    silent_for_s: float = 0.0  # for how much longer its units' leases may run
    still_running: Mapping[int, Literal["all", "stepped"]] = field(default_factory=dict)  # of each silent seat's units

    @classmethod
    def of(cls, peers: Peers, seats: int, cluster: ClusterSettings, settings: Dispatch, now: float) -> Self:
        heard, silent, silent_w, silent_for_s = {}, {}, 0.0, 0.0
        still_running: dict[int, Literal["all", "stepped"]] = {}
        for seat, last in peers.holders.items():
            if (summary := last.report.summary) is None or seat >= seats or seat == COORDINATOR:
                continue
            if peers.fresh(last, now):
                heard[seat] = summary
                continue
            silent[seat] = summary
            longest_s = settings.stepped_lease_s if summary.curve.stepped_w else 0.0
            silent_for_s = max(silent_for_s, last.at + patience_s(cluster, settings) + longest_s - now)
            if now < last.at + patience_s(cluster, settings) + 2 * settings.cycle_s:
                still_running[seat] = "all"
                # It may or may not have had its last orders. The larger guess cannot make the others give too much.
                silent_w += max(summary.holding_w, peers.parts.get(seat, Part(0, 0)).power_w, key=abs)
            elif now < last.at + settings.stepped_lease_s:
                still_running[seat] = "stepped"
                silent_w += summary.curve.stepped_w
        return cls(heard, silent, silent_w, silent_for_s, still_running)

    def within(self, scope: Scope) -> Self | None:
        """For the units of one program. None while a seat has yet to summarise those units."""
        if scope == WHOLE_FLEET:
            return self
        by_seat = {seat: _by_scope(summary) for seat, summary in self.heard.items()}
        if any(scopes is not None and scope.key not in scopes for scopes in by_seat.values()):
            return None
        heard = {seat: scopes[scope.key] for seat, scopes in by_seat.items() if scopes}
        silent = {seat: last for seat, summary in self.silent.items() if (last := _last_of(scope, summary))}
        silent_w = sum(
            summary.holding_w if self.still_running[seat] == "all" else summary.curve.stepped_w
            for seat, summary in silent.items()
            if seat in self.still_running
        )
        return replace(self, heard=heard, silent=silent, silent_w=silent_w)

    def whole(self, table: FleetTable, now: float) -> FleetTable:
        heard, silent = ([summary.all_pools for summary in seats.values()] for seats in (self.heard, self.silent))
        return with_pools(table, heard, silent, now, self.silent_for_s)

    def share(self, own: Curve, power_w: float, sustained_w: float, basis: Basis = "battery") -> dict[int, Part]:
        """A seat whose controller is too old to know baselines gets no part of a `grid` target."""
        able = {seat: summary for seat, summary in self.heard.items() if basis == "battery" or summary.newer_pools}
        curves = [own, *(summary.curve for summary in able.values())]
        sustained_w -= sum(summary.curve.stepped_w for summary in self.silent.values()) if self.silent_w else 0.0
        return dict(zip((COORDINATOR, *able), share(curves, power_w - self.silent_w, sustained_w), strict=True))

    def share_regulating(self, own: Curve, regulating: Regulating) -> dict[int, Regulating]:
        """The expected moves go by the power that each seat can steer, and the turns by its stepped units' power."""
        curves = {COORDINATOR: own} | {seat: summary.curve for seat, summary in self.heard.items()}
        stepped_w = np.array([np.ptp(curve.stepped_range_w) for curve in curves.values()]) + 1e-9
        turns_w = (regulating.turns_w or 0.0) * stepped_w / stepped_w.sum()
        steered_w = np.array([curve.charge.power_w[-1] + curve.discharge.power_w[-1] for curve in curves.values()])
        steered_w += 2 * turns_w + 1e-9
        return {
            seat: regulating._replace(
                outlook_w=tuple(share * w for w in regulating.outlook_w), turns_w=regulating.turns_w and own_turns_w
            )
            for seat, share, own_turns_w in zip(
                curves, (steered_w / steered_w.sum()).tolist(), turns_w.tolist(), strict=True
            )
        }

    @property
    def own_targets_w(self) -> float:
        return sum(summary.own_target_w for summary in self.heard.values())

    @property
    def seats(self) -> list[SeatSummary]:
        """The whole summaries of those that are heard."""
        return [summary for summary in self.heard.values() if isinstance(summary, SeatSummary)]


def _by_scope(summary: ScopeSummary) -> Mapping[str, ScopeSummary] | None:
    return summary.by_scope if isinstance(summary, SeatSummary) else None


def _last_of(scope: Scope, summary: ScopeSummary) -> ScopeSummary | None:
    """A silent seat does not know that a program has lost or gained groups, and goes on with those that it had."""
    scopes = _by_scope(summary) or {}
    same_program = (each for key, each in scopes.items() if key.startswith(Scope(scope.groups).key))
    return scopes.get(scope.key) or next(same_program, summary if scope.groups is None else None)
