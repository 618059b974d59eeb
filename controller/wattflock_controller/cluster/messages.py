"""What controllers tell each other. Units can neither read nor write these topics."""

from collections.abc import Mapping, Sequence
from typing import Annotated, Any, ClassVar, NamedTuple, Self, TypeAlias, get_args

import numpy as np
from pydantic import (
    BaseModel,
    ConfigDict,
    PlainSerializer,
    PlainValidator,
    SerializerFunctionWrapHandler,
    field_serializer,
    model_validator,
)

from wattflock_controller.accounts.alignment import Correction
from wattflock_controller.accounts.fairness import Use
from wattflock_controller.dispatch.curve import LEVELS, Branch, Curve, Part
from wattflock_controller.dispatch.pools import COLUMNS, Pools
from wattflock_controller.dispatch.scope import WHOLE_FLEET, Scope
from wattflock_controller.dispatch.target import Basis, Regulating
from wattflock_controller.foundation.arrays import Floats
from wattflock_controller.grid.node_limits import NodeLimit
from wattflock_controller.grid.recovery import RecoveryStatus
from wattflock_controller.grid.reserve import Outage
from wattflock_controller.operations.conditions import AlarmKind
from wattflock_controller.operations.emergency_stop import EmergencyStop
from wattflock_controller.services.programs import NEWER_DEFAULTS, Program

ROOT = "wattflock/cluster/v1/"

# Version 0.1.0 drops a whole report if its `conditions` hold any other kind of alarm.
FIRST_ALARM_KINDS = frozenset(
    {"offline", "power_cut", "fault", "not_following", "stale_signal", "low_score", "late_cycles", "database", "broker"}
    | {"planner", "meter", "overload", "reserve", "registry", "flood", "unexplained_energy", "controller", "standby"}
)


def _read_curve(value: Any) -> Curve:
    if isinstance(value, Curve):
        return value
    fixed_w, *both, stepped_w, (low_w, high_w) = value
    charge, discharge = (Branch(int(first), np.array(power_w, float).reshape(-1)) for first, power_w in both)
    if not all(0 <= first < first + len(power_w) <= len(LEVELS) for first, power_w in (charge, discharge)):
        raise ValueError("a curve runs past the levels")
    return Curve(float(fixed_w), charge, discharge, float(stepped_w), (float(low_w), float(high_w)))


def _write_curve(curve: Curve) -> list[object]:
    branches = ((first, power_w.round().astype(int).tolist()) for first, power_w in (curve.charge, curve.discharge))
    return [curve.fixed_w, *branches, curve.stepped_w, curve.stepped_range_w]


_Curve: TypeAlias = Annotated[Curve, PlainValidator(_read_curve), PlainSerializer(_write_curve)]
_Pools: TypeAlias = Annotated[
    Floats,
    PlainValidator(lambda rows: np.array(rows, float).reshape(-1, len(COLUMNS))),
    PlainSerializer(lambda rows: rows.round(5).tolist()),
]
_Column: TypeAlias = Annotated[
    Floats,
    PlainValidator(lambda values: np.array(values, float).reshape(-1)),
    PlainSerializer(lambda values: values.round(5).tolist()),
]


class Message(BaseModel):
    model_config = ConfigDict(frozen=True)
    kind: ClassVar[str]


class PooledUnits(BaseModel):
    """Some of a seat's units, in answer to a question."""

    rows: _Pools
    newer: dict[str, _Column]


class ScopeSummary(BaseModel):
    """Some of a seat's units, for the coordinator."""

    curve: _Curve
    pools: _Pools
    holding_w: float  # what they would go on giving if their controller died now
    own_target_w: float  # of a program that each seat runs by itself
    newer_pools: dict[str, _Column] = {}  # empty from a controller that knows no baselines

    @model_validator(mode="after")
    def _one_value_for_each_pool(self) -> Self:
        if any(len(column) != len(self.pools) for column in self.newer_pools.values()):
            raise ValueError("a column does not fit the pools")
        return self

    @property
    def all_pools(self) -> Pools:
        return Pools(self.pools, self.newer_pools)


class SeatSummary(ScopeSummary):
    """All of a seat's units."""

    use: Use
    recovery: RecoveryStatus | None = None
    corrections: list[Correction] = []  # to the power in earlier summaries
    # For each part of the fleet that a program has, by the scope's key. None from a controller that knows no scopes.
    by_scope: dict[str, ScopeSummary] | None = None
    group_capacity_wh: dict[str, float] = {}  # of the usable units, to tell how much of the fleet an outage takes


class Report(Message):
    """From every controller, each cycle."""

    kind = "report"
    name: str
    url: str
    seat: int | None
    epoch: int
    stop: EmergencyStop
    groups: int
    units: int
    units_online: int
    cycle_took_s: float
    conditions: list[tuple[AlarmKind, str, str]]
    newer_conditions: Sequence[tuple[str, str, str]] = ()  # of kinds that an older controller may not know
    summary: SeatSummary | None = None

    def all_conditions(self) -> list[tuple[AlarmKind, str, str]]:
        """A kind from a newer controller shows as a problem of that controller."""
        known = {kind: kind for kind in get_args(AlarmKind)}
        newer = [(known.get(kind, "controller"), scope, message) for kind, scope, message in self.newer_conditions]
        return [*self.conditions, *newer]


class ScopeOrders(NamedTuple):
    """For the units that one program has."""

    scope: Scope
    parts: dict[int, Part] | None  # by seat. None while there is no target for these units as one
    basis: Basis = "battery"
    regulating: Mapping[int, Regulating] = {}
    runs_in_parts: bool = False  # each seat runs the program of the shared settings for these units


class Orders(Message):
    """From the coordinator, each cycle."""

    kind = "orders"
    epoch: int
    stop: EmergencyStop
    program_id: int | None
    parts: dict[int, Part] | None  # by seat. None while there is no target for the fleet as one
    basis: Basis = "battery"  # of the parts
    regulating: dict[int, Regulating] = {}  # by seat, beside the parts
    scopes: tuple[ScopeOrders, ...] = ()  # in place of the three fields above, unless one program has the whole fleet

    @classmethod
    def of(cls, epoch: int, stop: EmergencyStop, program_id: int | None, scopes: Sequence[ScopeOrders]) -> Self:
        """An older controller takes part only in a program for the whole fleet."""
        if [orders.scope for orders in scopes] != [WHOLE_FLEET]:
            return cls(epoch=epoch, stop=stop, program_id=program_id, parts=None, scopes=tuple(scopes))
        _, parts, basis, regulating, _ = scopes[0]
        return cls(epoch=epoch, stop=stop, program_id=program_id, parts=parts, basis=basis, regulating=dict(regulating))

    def by_scope(self) -> tuple[ScopeOrders, ...]:
        return self.scopes or (ScopeOrders(WHOLE_FLEET, self.parts, self.basis, self.regulating, self.parts is None),)


class SharedSettings(Message):
    """From the coordinator, at each change and now and then. It does not go through the database, which may be down."""

    kind = "standing"
    epoch: int
    out_of_service: frozenset[str]
    outages: tuple[Outage, ...]
    program: Program | None  # only one that each seat runs by itself
    prices: tuple[tuple[float, float, float], ...]  # for it: each one's start, end, and price a MWh
    scoped_program: Program | None = None  # in place of `program`, where an older controller must not run it
    node_limits: tuple[NodeLimit, ...] = ()

    @field_serializer("program", mode="wrap")
    def _without_newer_fields(self, program: Program | None, usual: SerializerFunctionWrapHandler):  # type: ignore[no-untyped-def]  # so that the schema stays Program's
        """The coordinator has seen to its priority and its groups."""
        return program.model_copy(update=NEWER_DEFAULTS).as_stored() if program else usual(program)


class Question(Message):
    """From the coordinator's control room."""

    kind = "question"
    id: str
    about: str
    query: str  # as JSON, like the result


class Answer(Message):
    kind = "answer"
    id: str
    seat: int
    result: str
