"""A schedule: the fleet holds one power after another."""

from bisect import bisect_right
from dataclasses import dataclass
from typing import Annotated, Literal

from pydantic import AfterValidator, Field

from wattflock_controller.dispatch.table import FleetTable
from wattflock_controller.dispatch.target import Target
from wattflock_controller.foundation.arrays import Floats
from wattflock_controller.foundation.models import Strict
from wattflock_controller.services.base import PreviewContext, RunningService, ServiceContext, ServiceKind
from wattflock_controller.services.checks import FleetCheck
from wattflock_controller.services.fields import BasisField, InForm, Power, in_order, steps_text
from wattflock_controller.services.priority import as_commitment


class ScheduleStep(Strict):
    after_s: Annotated[float, Field(ge=0, description="From the program's start")]
    power_w: Power


class ScheduleService(ServiceKind):
    """Hold each step's power until the next. Before the first, hold 0."""

    title = "Schedule"

    kind: Literal["schedule"]
    steps: Annotated[
        tuple[ScheduleStep, ...],
        Field(min_length=1, max_length=2000),
        AfterValidator(in_order),
        InForm("Steps, one a line: minutes from the start, and kW", "steps"),
    ]
    basis: BasisField = "battery"

    def describe(self) -> str:
        return f"Schedule of {steps_text(len(self.steps))}"

    def check_fleet(self, fleet: FleetCheck) -> None:
        after_s = [step.after_s for step in self.steps]
        powers_w = [step.power_w for step in self.steps]
        fleet.require_schedule("service.steps", after_s, powers_w)

    def preview(self, context: PreviewContext) -> Floats:
        return context.mean_of_steps([step.after_s for step in self.steps], [step.power_w for step in self.steps])

    def start(self, context: ServiceContext) -> RunningService:
        return _Schedule(self.steps, context.start_s)


@dataclass
class _Schedule(RunningService):
    steps: tuple[ScheduleStep, ...]
    start_s: float

    def target(self, table: FleetTable, now: float, wall_s: float) -> Target:
        begun = bisect_right(self.steps, wall_s - self.start_s, key=lambda step: step.after_s)
        power_w = self.steps[begun - 1].power_w if begun else 0.0
        return as_commitment(Target(power_w, sustained_w=power_w), table, now)
