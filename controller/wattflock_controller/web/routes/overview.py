"""The fleet as a whole, from the last cycle."""

import time
from datetime import UTC, datetime
from typing import Annotated

import numpy as np
from fastapi import APIRouter, Query
from pydantic import BaseModel, Field

from wattflock_controller.cluster.peers import Peers
from wattflock_controller.dispatch.target import Basis
from wattflock_controller.foundation.arrays import Flags, Floats
from wattflock_controller.foundation.clock import utc_now
from wattflock_controller.links.base import LinkState
from wattflock_controller.operations.conditions import AlarmKind
from wattflock_controller.operations.snapshot import UnitState
from wattflock_controller.services.sites import SiteState
from wattflock_controller.web.context import Context
from wattflock_controller.web.schemas import AlarmOut, ProgramOut, Role, known, moment, role_of

router = APIRouter(tags=["Overview"])

_OWN_TROUBLE: set[AlarmKind] = {"broker", "database", "registry", "planner", "program_failed", "late_cycles"}


class SiteOut(BaseModel):
    load_w: float = Field(description="Without the fleet")
    grid_w: float = Field(description="With it")
    threshold_w: float = Field(description="The plan's, or the billing period's peak if that is higher")
    window_w: float = Field(description="The mean of `grid_w` so far in this demand window")
    peak_w: float = Field(description="The billing period's highest window")
    homes_counted: int | None = Field(default=None, description="With no meter: the homes that report their load")
    homes: int | None = Field(default=None, description="With no meter: all the homes in service")

    @classmethod
    def of(cls, site: SiteState) -> "SiteOut":
        return cls(**site._asdict() | (site.coverage._asdict() if site.coverage else {}))


class RecoveryOut(BaseModel):
    limit_w: float = Field(description="On the recharge")
    recharge_w: float = Field(description="What the recovering units now take from the grid")
    missing_wh: float
    units_waiting: int
    units_recharging: int


class SharesOut(BaseModel):
    """They add up to the power that the fleet can give of its target."""

    safety_w: float
    grid_limit_w: float
    commitment_w: float
    earnings_w: float


class ControllerOut(BaseModel):
    name: str
    role: Role = Field(description="When it was last heard")
    seat: int | None
    epoch: int
    url: str
    silent: bool
    heard_s_ago: float
    groups: int
    units: int
    units_online: int
    cycle_took_s: float
    problems: list[AlarmKind] = Field(description="Its own, and not its units'")


class LinkOut(BaseModel):
    name: str
    title: str = Field(description="Of its kind")
    summary: str
    problem: str | None
    worked_at: datetime | None
    notes: list[str] = Field(description="Such as what it has set aside, and why")

    @classmethod
    def of(cls, name: str, title: str, state: LinkState) -> "LinkOut":
        worked_at = None if state.worked_at_s is None else datetime.fromtimestamp(state.worked_at_s, UTC)
        notes = list(state.notes)
        return cls(
            name=name, title=title, summary=state.summary, problem=state.problem, worked_at=worked_at, notes=notes
        )


class Status(BaseModel):
    time: datetime = Field(description="Of the last cycle, which all the figures are from")
    age_s: float
    cycle_s: float
    target_w: float | None = Field(description="null while the fleet is idle")
    basis: Basis = Field(description="Of the target, and of the delivered and the offered power")
    delivered_w: float = Field(
        description="The sum of the last reports of the units that hold a lease. On the `grid` basis, `grid_change_w`"
    )
    grid_change_w: float | None = Field(description="Power less baseline, over all online units that have a baseline")
    unconfirmed_units: int = Field(description="Those that may still be running a withdrawn or an unseen command")
    unconfirmed_w: float | None = Field(description="Those commands' sum, if known. It is not part of `delivered_w`")
    unconfirmed_until: datetime | None = Field(description="When the last of their leases ends")
    timezone: str = Field(description="The fleet's, in which the control room shows every time")
    batteries_w: float | None = Field(description="The power of all online units, with a lease or without")
    baseline_error_w: float | None = Field(description="The baselines' measured error, added over `units_checked`")
    units_checked: int = Field(description="The units whose baseline can be checked now, since the fleet has no effect")
    units_without_baseline: int = Field(description="Of the online units that can be controlled")
    recovery: RecoveryOut | None = Field(description="While a recharge is being spread out")
    base_w: float
    shares: SharesOut
    site: SiteOut | None = Field(description="While a peak program runs and knows the load")
    score: float | None = Field(description="pjm-2025, over the running regulation's last 900 cycles")
    jain: float | None = Field(description="How evenly the continuous units have been used in this program; 1 is even")
    entropy: float | None
    up_w: float = Field(description="The discharge on offer")
    down_w: float = Field(description="The charge on offer")
    stored_wh: float
    above_reserve_wh: float
    soc_histogram: list[int] = Field(description="Online units in each tenth of SOC")
    units: dict[UnitState, int]
    units_online: int
    running: ProgramOut | None = Field(description="Of the highest priority")
    all_running: list[ProgramOut] = Field(description="With those that are displaced")
    next: ProgramOut | None
    emergency_stop_by: str | None
    alarms: list[AlarmOut] = Field(description="Those that have not both cleared and been acknowledged")
    signals: list[str]
    prices: list[str]
    loads: list[str]
    links: list[LinkOut] = Field(description="To grid operators and markets")
    demo: bool
    controllers: list[ControllerOut] = Field(description="In a cluster, all that were heard in the last hour")


class Recent(BaseModel):
    """Columns, with times in seconds since 1970."""

    time_s: list[float]
    target_w: list[float | None]
    delivered_w: list[float | None]
    grid_change_w: list[float | None]
    load_w: list[float | None]
    grid_w: list[float | None]
    threshold_w: list[float | None]
    unconfirmed_units: list[int]
    units_online: list[int]


@router.get("/status")
async def status(context: Context) -> Status:
    """The state of the whole fleet at the last cycle."""
    controller, wall = context.controller, utc_now()
    snapshot, operator_state = controller.snapshot, controller.operator_state
    table, totals = snapshot.whole, snapshot.totals
    online = table.online(snapshot.now)
    controllable = table.continuous | table.stepped
    has_soc = online & ~np.isnan(table.soc)
    in_force, ahead = operator_state.program_list.in_force(wall), operator_state.program_list.ahead(wall)
    running = sorted((p for p in ahead if p.state(wall) == "running"), key=lambda program: -program.priority)
    following = next((program for program in ahead if program.state(wall) == "scheduled"), None)
    unconfirmed = ~np.isnan(table.unconfirmed_for_s)
    longest_s = table.unconfirmed_for_s.max(where=unconfirmed, initial=0.0)
    return Status(
        time=moment(1000 * totals.time_s),
        age_s=round(time.monotonic() - snapshot.now, 2),
        cycle_s=controller.settings.cycle_s,
        target_w=totals.target_w,
        basis=snapshot.target.basis,
        delivered_w=totals.delivered_w,
        grid_change_w=totals.grid_change_w,
        unconfirmed_units=totals.unconfirmed_units,
        unconfirmed_w=known(table.unconfirmed_w.sum(where=unconfirmed)),
        unconfirmed_until=moment(1000 * (totals.time_s + longest_s)) if longest_s else None,
        timezone=operator_state.timezone,
        batteries_w=_sum_of_known(table.power_w, online),
        baseline_error_w=_sum_of_known(table.baseline_error_w, online),
        units_checked=table.units.sum(where=online & ~np.isnan(table.baseline_error_w)),
        units_without_baseline=table.units.sum(where=online & controllable & np.isnan(table.baseline_w)),
        recovery=RecoveryOut(**snapshot.recovery._asdict()) if snapshot.recovery else None,
        base_w=totals.base_w,
        shares=SharesOut(**snapshot.target.shares._asdict()),
        site=SiteOut.of(site) if (site := snapshot.recent_site[-1]) else None,
        score=snapshot.score,
        jain=snapshot.use.jain,
        entropy=snapshot.use.entropy,
        up_w=totals.up_w,
        down_w=totals.down_w,
        stored_wh=totals.stored_wh,
        above_reserve_wh=(table.capacity_wh * np.maximum(table.soc - table.floor_soc, 0)).sum(where=has_soc),
        soc_histogram=np.histogram(table.soc[has_soc] + 1e-9, 10, (0, 1 + 1e-9), weights=table.units[has_soc])[
            0
        ].tolist(),
        units=snapshot.count_states(),
        units_online=totals.units_online,
        running=ProgramOut.of(running[0], in_force) if running else None,
        all_running=[ProgramOut.of(program, in_force) for program in running],
        next=ProgramOut.of(following, in_force) if following else None,
        emergency_stop_by=operator_state.stopped_by,
        alarms=list(map(AlarmOut.of, operator_state.alarms())),
        signals=controller.runner.catalog.signals,
        prices=list(controller.runner.catalog.prices),
        loads=list(controller.runner.catalog.loads),
        links=[LinkOut.of(name, title, health.state) for name, (title, health) in controller.links.items()],
        demo=context.drills is not None,
        controllers=_controllers(controller.cluster.peers) if controller.cluster else [],
    )


def _sum_of_known(powers_w: Floats, among: Flags) -> float | None:
    among = among & ~np.isnan(powers_w)
    return float(powers_w.sum(where=among)) if among.any() else None


def _controllers(peers: Peers) -> list[ControllerOut]:
    now = time.monotonic()
    return [
        ControllerOut(
            **heard.report.model_dump(exclude={"summary", "conditions", "newer_conditions"}),
            role=role_of(heard.report.seat),
            silent=not peers.fresh(heard, now),
            heard_s_ago=round(now - heard.at, 1),
            problems=sorted({kind for kind, _, _ in heard.report.all_conditions()} & _OWN_TROUBLE),
        )
        for _, heard in sorted(peers.members.items())
    ]


@router.get("/recent")
async def recent(context: Context, cycles: Annotated[int, Query(ge=1, le=900)] = 300) -> Recent:
    """The target and the delivered power of the last cycles. They come from memory, so they need no database."""
    snapshot = context.controller.snapshot
    rows, sites = snapshot.recent[-cycles:], snapshot.recent_site[-cycles:]
    return Recent(
        time_s=[round(row.time_s, 2) for row in rows],
        target_w=[known(row.target_w) for row in rows],
        delivered_w=[known(row.delivered_w) for row in rows],
        grid_change_w=[known(row.grid_change_w) for row in rows],
        load_w=[known(site.load_w) if site else None for site in sites],
        grid_w=[known(site.grid_w) if site else None for site in sites],
        threshold_w=[known(site.threshold_w) if site else None for site in sites],
        unconfirmed_units=[row.unconfirmed_units for row in rows],
        units_online=[row.units_online for row in rows],
    )
