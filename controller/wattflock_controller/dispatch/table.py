"""The fleet table: all that the controller knows, as numpy columns with a row a unit.

Times are seconds on the controller's monotonic clock. NaN is unknown, or "none".
"""

from dataclasses import dataclass, field, fields, replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from wattflock_controller.foundation.arrays import Flags, Floats, Rows
from wattflock_protocols import Info

from .fleet import Fleet
from .target import Basis
from .tracking import falls_short, lasting_error_w, nearest_commanded_w, trusted_w

# A report may be lost, or a little late, without its unit counting as silent.
SILENT_AFTER_POLLS = 2.5
OVER_RATING = 1.1  # a report may pass a rating by this factor, which a device's own metering can add
_SETTLING_POLLS = 2
_LONGEST_AWAITED_S = 30.0
_SHORT_BY = 0.03
_IN_TRANSIT_S = 1.0  # a report made sooner than this after a setpoint may not show that setpoint yet
_QUICK_S = 1.0  # of dead time and lag together
_USUAL_OVER_S = 86_400.0

_RATINGS = (
    "capacity_wh",
    "max_charge_w",
    "max_discharge_w",
    "charge_efficiency",
    "discharge_efficiency",
    "soc_min",
    "soc_max",
    "poll_s",
    "max_lease_s",
    "command_spacing_s",
    "writes_per_day",
    "max_report_s",
)


class Reports(NamedTuple):
    """A batch of telemetry."""

    heard_at: Floats
    soc: Floats
    power_w: Floats
    available_charge_w: Floats
    available_discharge_w: Floats
    offered: Flags
    in_force_w: Floats


class Setpoints(NamedTuple):
    """One cycle's setpoints. A power of NaN gives the unit back."""

    rows: Rows
    power_w: Floats
    ttl_s: Floats
    for_grid: Flags | None = None
    report_s: Floats | None = None  # NaN asks for every poll
    reasons: Rows | None = None  # for every row of the table, and not only for `rows`

    def of(self, wanted: Flags) -> "Setpoints":
        columns = {name: column for name, column in self._asdict().items() if name != "reasons"}
        return self._replace(**{name: column[wanted] for name, column in columns.items() if column is not None})


def _first_above(levels_w: list[float], load_w: float) -> float:
    return next((level_w for level_w in levels_w if level_w > load_w), levels_w[-1])


def _column(blank: float | bool | None = np.nan) -> Any:
    return field(default_factory=lambda: np.full(0, blank), metadata={"blank": blank})


@dataclass
class FleetTable:
    units: Rows = _column(1)  # more than one only in a row that pools another controller's

    # From `info`.
    capacity_wh: Floats = _column()
    max_charge_w: Floats = _column()
    max_discharge_w: Floats = _column()
    charge_efficiency: Floats = _column()
    discharge_efficiency: Floats = _column()
    soc_min: Floats = _column()
    soc_max: Floats = _column()
    poll_s: Floats = _column()
    max_lease_s: Floats = _column()
    command_spacing_s: Floats = _column()
    rating_w: Floats = _column()
    continuous: Flags = _column(False)
    stepped: Flags = _column(False)
    writes_per_day: Floats = _column()
    max_report_s: Floats = _column()
    keeps_backup: Floats = _column(0.0)  # 1 if its owner's mode is backup

    # From the last `telemetry`.
    heard_at: Floats = _column(-np.inf)
    first_heard_at: Floats = _column(np.inf)
    report_delay_s: Floats = _column(0.0)  # how much longer than usual it was on its way
    report_s: Floats = _column(0.0)  # the longest time until the next one, if that is longer than a poll
    link_late_s: Floats = _column(0.0)  # the most by which its reports have lately been overdue
    confirmed_until: Floats = _column(-np.inf)  # the end of the lease that the unit itself knows of
    unreleased_w: Floats = _column(0.0)  # the last command to a device that its agent has lost
    unreleased_until: Floats = _column(-np.inf)
    last_baseline_w: Floats = _column(0.0)  # the last that was known
    soc: Floats = _column()
    power_w: Floats = _column()
    available_charge_w: Floats = _column(0.0)
    available_discharge_w: Floats = _column(0.0)
    offered: Flags = _column(False)
    in_force_w: Floats = _column()
    load_w: Floats = _column()
    solar_w: Floats = _column()
    net_load_w: Floats = _column()  # what the home would draw with its battery at rest: its load less its solar
    baseline_w: Floats = _column()  # what its battery would be doing if the fleet had never touched it
    baseline_soc: Floats = _column()
    baseline_error_w: Floats = _column()  # while it can be measured
    released_w: Floats = _column()  # what its battery would do now if it were with its owner
    change_w: Floats = _column()  # `power_w` less `baseline_w`: what the fleet changes at this home's meter
    lease_epoch: Floats = _column()

    # From a stepped unit's last `telemetry`.
    levels_w: NDArray[np.object_] = _column(None)  # a sorted tuple each, looked at only to change a level
    lowest_w: Floats = _column(0.0)
    highest_w: Floats = _column(0.0)
    step_w: Floats = _column(0.0)  # the widest gap between its levels
    hold_until: Floats = _column(-np.inf)
    writes_left: Floats = _column()
    can_rest: Flags = _column(False)
    turn_charge_w: Floats = _column(0.0)  # the level at which it charges in regulation
    usual_charge_w: Floats = _column(0.0)  # the same at its usual load, and when its battery has room
    usual_carry_w: Floats = _column(0.0)  # what carrying its house gives, as a mean over the last day
    levels_heard_s: Floats = _column(0.0)  # the time that this mean covers

    # How well the unit follows: see the tracking module.
    commanded_w: Floats = _column(0.0)
    last_error_w: Floats = _column(0.0)
    lasting_error_w: Floats = _column(0.0)
    trusted_charge_w: Floats = _column(np.inf)
    trusted_discharge_w: Floats = _column(np.inf)

    # How quickly it follows: see the response module. The powers are known only during regulation.
    response_learnt: Flags = _column(False)
    dead_time_s: Floats = _column(0.0)
    lag_s: Floats = _column(0.5)
    heading_w: Floats = _column()  # its power one dead time from now, which no new setpoint can change
    model_w: Floats = _column()  # its power now
    next_model_w: Floats = _column()  # its power at the next cycle, if its setpoint stays

    # For the operator: what the last `telemetry` says is wrong, and whether the unit may be used.
    power_cut: Flags = _column(False)
    faulty: Flags = _column(False)
    not_following: Flags = _column(False)
    in_service: Flags = _column(True)
    opted_out: Flags = _column(False)
    in_scope: Flags = _column(True)  # false only in a view of some groups

    # A command that it may still be running, though it has been withdrawn or no report shows it. Otherwise NaN.
    unconfirmed_for_s: Floats = _column()
    unconfirmed_w: Floats = _column()  # also NaN if it came from an earlier controller
    may_run_w: Floats = _column()
    may_run_until: Floats = _column(-np.inf)
    commanded_at: Floats = _column(-np.inf)

    awaited: Flags = _column(False)  # known from the database, and with no time yet to report
    asked_at: Floats = _column(-np.inf)  # when it was last asked for a report

    # Its place in the grid.
    node: Rows = _column(0)
    group: Rows = _column(0)
    reserve_soc: Floats = _column(0.0)  # counts only where it is above the owner's
    late_for_outage: Flags = _column(False)  # a stepped unit whose owner's charging current would not fill it in time
    owner_w: Floats = _column(0.0)  # its power when it was last left to its owner
    owner_at: Floats = _column(-np.inf)

    # From the last setpoint sent.
    for_grid: Flags = _column(False)  # it holds a rating or a reserve, or waits to recharge, and is not a program's
    reason: Rows = _column(0)  # see the reasons module
    sent_w: Floats = _column()
    lease_until: Floats = _column(-np.inf)
    changed_at: Floats = _column(-np.inf)
    answered_heard_at: Floats = _column(-np.inf)  # when the report came that it answers

    def __len__(self) -> int:
        return len(self.soc)

    def copy(self) -> "FleetTable":
        return FleetTable(**{name: column.copy() for name, column in vars(self).items()})

    def grown(self, rows: int) -> "FleetTable":
        """A copy, with blank rows added."""
        blanks = {column.name: np.full(rows, column.metadata["blank"]) for column in fields(self)}
        return FleetTable(**{name: np.concatenate((column, blanks[name])) for name, column in vars(self).items()})

    def describe(self, infos: dict[int, Info]) -> None:
        """Take ratings by row, and grow to fit."""
        if (added := max(infos, default=-1) + 1 - len(self)) > 0:
            vars(self).update(vars(self.grown(added)))
        rows = list(infos)
        for name in _RATINGS:
            getattr(self, name)[rows] = np.array([getattr(info, name) for info in infos.values()], np.float64)
        self.keeps_backup[rows] = [
            info.mode == "backup" or (info.mode is None and info.device_class == "stepped") for info in infos.values()
        ]
        self.rating_w = np.maximum(self.max_charge_w, self.max_discharge_w)
        for name in ("continuous", "stepped"):
            of_class = getattr(self, name)
            now_is = [info.device_class == name for info in infos.values()]
            # What a unit reported as one class says nothing of it as another.
            self.heard_at[rows] = np.where(of_class[rows] == now_is, self.heard_at[rows], -np.inf)
            of_class[rows] = now_is

    def record_levels(
        self, row: int, levels_w: tuple[float, ...], hold_until: float, steps_w: tuple[float, ...] = ()
    ) -> None:
        """`steps_w` are all the device's charge levels, whether or not the battery has room for them now."""
        reachable = sorted({0.0, *levels_w})  # a unit that is given back counts as 0
        self.levels_w[row] = tuple(sorted(levels_w))
        self.lowest_w[row] = reachable[0]
        self.highest_w[row] = reachable[-1]
        self.step_w[row] = max((high - low for low, high in pairwise(reachable)), default=0.0)
        self.hold_until[row] = hold_until
        self.can_rest[row] = 0.0 in levels_w
        # A write moves more power at a higher level. A level near the house's load keeps the fleet's steps small.
        self.turn_charge_w[row] = _first_above(reachable, -reachable[0])
        steps = sorted(w for w in steps_w if w <= self.max_charge_w[row]) or reachable
        self.usual_charge_w[row] = _first_above(steps, self.usual_carry_w[row] or -reachable[0])

    def average_levels(self, rows: Rows, elapsed_s: Floats) -> None:
        """Takes the stepped units' new levels into `usual_carry_w`. A unit that is not on offer keeps its mean."""
        elapsed_s = np.clip(elapsed_s, 1.0, 600.0) * self.offered[rows]
        self.levels_heard_s[rows] = np.minimum(self.levels_heard_s[rows] + elapsed_s, _USUAL_OVER_S)
        weight = elapsed_s / np.maximum(self.levels_heard_s[rows], 1.0)
        self.usual_carry_w[rows] += weight * (-self.lowest_w[rows] - self.usual_carry_w[rows])

    def record(self, rows: Rows | slice, reports: Reports) -> None:
        self._judge(rows, reports)
        self.first_heard_at[rows] = np.minimum(self.first_heard_at[rows], reports.heard_at)
        with_owner = np.isnan(reports.in_force_w) & np.isnan(self.sent_w[rows])
        self.owner_w[rows] = np.where(with_owner, np.nan_to_num(reports.power_w), self.owner_w[rows])
        self.owner_at[rows] = np.where(with_owner, reports.heard_at, self.owner_at[rows])
        for name, values in zip(Reports._fields, reports, strict=True):
            getattr(self, name)[rows] = values

    def _judge(self, rows: Rows | slice, reports: Reports) -> None:
        """Compares each report with what its unit was told."""
        rating_w = self.rating_w[rows]
        trusted = {1: self.trusted_charge_w, -1: self.trusted_discharge_w}
        # A unit that is already derated is judged against its setpoint alone, even while its power is changing.
        derated = np.where(reports.in_force_w > 0, trusted[1][rows], trusted[-1][rows]) < rating_w
        coming_from_w = np.where(derated, reports.in_force_w, self.in_force_w[rows])
        slow = self.dead_time_s[rows] + self.lag_s[rows] > _QUICK_S
        modelled_w = [
            np.where(slow, column[rows], np.nan) for column in (self.model_w, self.next_model_w) if slow.any()
        ]
        commanded_w = nearest_commanded_w(reports.power_w, reports.in_force_w, coming_from_w, modelled_w)
        judged = ~np.isnan(commanded_w)
        error_w = np.where(judged, reports.power_w - commanded_w, 0.0)
        commanded_w = np.where(judged, commanded_w, 0.0)
        lasting_w = lasting_error_w(error_w, self.last_error_w[rows])
        self.commanded_w[rows] = commanded_w
        self.lasting_error_w[rows] = lasting_w
        self.last_error_w[rows] = error_w

        short = falls_short(lasting_w, commanded_w, rating_w)
        for way, column in trusted.items():
            if short.any() or np.isfinite(column[rows]).any():
                elapsed_s = reports.heard_at - self.heard_at[rows]
                short_that_way = short & (way * commanded_w > 0)
                column[rows] = trusted_w(column[rows], way * reports.power_w, short_that_way, rating_w, elapsed_s)

    def commit(self, setpoints: Setpoints, now: float) -> None:
        """Note what was sent. A lease runs from the report that it answers."""
        rows = setpoints.rows
        changed = setpoints.power_w != self.sent_w[rows]
        changed &= ~(np.isnan(setpoints.power_w) & np.isnan(self.sent_w[rows]) & np.isnan(self.in_force_w[rows]))
        self.answered_heard_at[rows] = self.heard_at[rows]
        self.changed_at[rows[changed]] = now
        self.sent_w[rows] = setpoints.power_w
        self.for_grid[rows] = False if setpoints.for_grid is None else setpoints.for_grid & ~np.isnan(setpoints.power_w)
        self.lease_until[rows] = self.heard_at[rows] + setpoints.ttl_s
        leased = rows[~np.isnan(setpoints.power_w)]
        self.may_run_w[leased] = self.sent_w[leased]
        self.may_run_until[leased] = np.maximum(self.may_run_until[leased], self.lease_until[leased])
        self.commanded_at[leased] = now
        if setpoints.reasons is not None:
            self.reason = setpoints.reasons

    def await_unheard(self, listening_for_s: float) -> None:
        patience_s = np.minimum(SILENT_AFTER_POLLS * self.poll_s, _LONGEST_AWAITED_S)
        self.awaited = np.isneginf(self.heard_at) & self.in_service & (listening_for_s < patience_s)

    def online(self, now: float) -> Flags:
        return now < self.silent_at

    @property
    def silent_at(self) -> Floats:
        """When each unit counts as silent, unless it reports again."""
        return self.heard_at + np.maximum(2 * self.report_s + self.poll_s, SILENT_AFTER_POLLS * self.poll_s)

    @property
    def measured_at(self) -> Floats:
        return self.heard_at - self.report_delay_s

    def unreleased(self, now: float) -> Flags:
        """The units whose agents have lost their devices, which may still be running their last commands."""
        return (self.unreleased_until > now) & (self.in_service | ~self.in_scope)

    def note_unconfirmed(self, now: float) -> None:
        """Call it after new reports. A command is over only when a report shows that, or when its lease has ended."""
        in_force = ~np.isnan(self.in_force_w)
        shown_over = ~in_force & (self.measured_at > self.commanded_at + _IN_TRANSIT_S)
        self.may_run_until = np.where(shown_over, -np.inf, np.maximum(self.may_run_until, self.confirmed_until))
        withdrawn = np.isnan(self.sent_w)
        self.may_run_w = np.where(in_force & withdrawn, self.in_force_w, self.may_run_w)
        unseen = ~self.online(now) | np.isnan(self.power_w) | (withdrawn & (self.heard_at < self.changed_at))
        unreleased = self.unreleased(now)
        until = np.where(unreleased, self.unreleased_until, np.where(unseen, self.may_run_until, -np.inf))
        self.unconfirmed_for_s = np.where(until > now, until - now, np.nan)
        self.unconfirmed_w = np.where(unreleased, self.unreleased_w, np.where(until > now, self.may_run_w, np.nan))

    def usable(self, now: float) -> Flags:
        return self.online(now) & self.offered & self.in_service

    def leased(self, now: float) -> Flags:
        return (self.lease_until > now) & ~np.isnan(self.sent_w)

    def mostly_leased_above(self, epoch: int, now: float) -> bool:
        """Whether most of the units that hold a lease report a higher epoch than this one.

        One unit alone is not believed, since its owner can make it say anything.
        """
        epochs = self.lease_epoch[self.online(now) & ~np.isnan(self.lease_epoch)]
        return bool((epochs > epoch).sum() > max(len(epochs) / 2, 1))

    def settling(self) -> Flags:
        """The stepped units whose last change no report can show yet."""
        return self.stepped & (self.heard_at < self.changed_at + _SETTLING_POLLS * self.poll_s)

    def grid_draw_w(self, now: float) -> Floats:
        """What each battery takes from the grid, or is about to."""
        online = self.online(now)
        leased = self.leased(now)
        following = self.continuous & leased & ~np.isnan(self.in_force_w)
        use_expected = np.where(online, self.settling() | following, leased)
        expected_w = np.where(leased, self.sent_w, self.owner_w)
        reported_w = np.nan_to_num(self.power_w) * online
        draw_w = np.where(self.unreleased(now), self.unreleased_w, np.where(use_expected, expected_w, reported_w))
        return draw_w * ~self.power_cut

    @property
    def floor_soc(self) -> Floats:
        """The owner's reserve, or the raised one."""
        return np.maximum(self.soc_min, self.reserve_soc)

    def short_of_reserve(self, now: float) -> Flags:
        raised = self.usable(now) & (self.continuous | self.stepped) & (self.reserve_soc > self.soc_min)
        return raised & (self.soc < self.reserve_soc - _SHORT_BY)

    def measured_w(self, now: float) -> float:
        """The power of the units that are heard from and hold a lease."""
        counted = self.online(now) & ~np.isnan(self.in_force_w) & np.isnan(self.unconfirmed_for_s) & self.in_scope
        return float(np.nansum(self.power_w[counted]))

    def grid_change_w(self, now: float) -> float | None:
        """What the fleet changes at the grid, over all units that are heard from and know their baseline."""
        known = self.online(now) & ~np.isnan(self.change_w)
        return float(self.change_w.sum(where=known)) if known.any() else None

    def delivered_w(self, now: float, basis: Basis) -> float:
        """The measured power that a target of that basis is compared with."""
        if basis == "battery":
            return self.measured_w(now)
        return self.grid_change_w(now) or 0.0  # with no baseline, no unit takes part

    def within(self, units: Flags) -> "FleetTable":
        """The table as one of several programs sees it. The other units still load their transformers."""
        return replace(
            self,
            in_scope=units,
            offered=self.offered & units,
            in_service=self.in_service & units,
            awaited=self.awaited & units,
            baseline_w=np.where(units, self.baseline_w, np.nan),
            change_w=np.where(units, self.change_w, np.nan),
        )

    def on_basis(self, basis: Basis) -> "FleetTable":
        """The table as a service sees it. On the `grid` basis, each unit offers only a change from its baseline.

        A battery that already covers its house has that much less discharge to offer, and that much more charge.
        """
        if basis == "battery":
            return self
        baseline_w = np.nan_to_num(self.baseline_w)
        return replace(
            self,
            offered=self.offered & ~np.isnan(self.baseline_w),
            max_charge_w=np.maximum(self.max_charge_w - baseline_w, 0.0),
            max_discharge_w=np.maximum(self.max_discharge_w + baseline_w, 0.0),
            available_charge_w=np.maximum(self.available_charge_w - baseline_w, 0.0),
            available_discharge_w=np.maximum(self.available_discharge_w + baseline_w, 0.0),
            highest_w=np.maximum(self.highest_w - baseline_w, 0.0),
            lowest_w=np.minimum(self.lowest_w - baseline_w, 0.0),
        )

    def fleet(self, taking_part: Flags) -> Fleet:
        """Some of the units, each with the power that it offers now and can be trusted with."""
        charge_w = np.minimum(self.available_charge_w, self.max_charge_w)
        discharge_w = np.minimum(self.available_discharge_w, self.max_discharge_w)
        return Fleet._of_checked(
            capacity_wh=self.capacity_wh[taking_part],
            charge_w=np.minimum(charge_w, self.trusted_charge_w)[taking_part],
            discharge_w=np.minimum(discharge_w, self.trusted_discharge_w)[taking_part],
            soc=self.soc[taking_part],
            soc_min=self.soc_min[taking_part],
            soc_max=self.soc_max[taking_part],
            charge_efficiency=self.charge_efficiency[taking_part],
            discharge_efficiency=self.discharge_efficiency[taking_part],
        )
