"""A schedule for each group of units, such as the batteries at each bus of a network."""

from bisect import bisect_right
from dataclasses import dataclass
from typing import Annotated, Literal

import numpy as np
from pydantic import AfterValidator, Field

from wattflock_controller.dispatch.table import FleetTable
from wattflock_controller.dispatch.target import Parts, Shares, Target
from wattflock_controller.foundation.arrays import Floats
from wattflock_controller.foundation.models import Strict
from wattflock_controller.services.base import PreviewContext, RunningService, ServiceContext, ServiceKind
from wattflock_controller.services.checks import FleetCheck
from wattflock_controller.services.fields import BasisField, InForm, Power, in_order, steps_text
from wattflock_protocols.topics import Id


class GroupsStep(Strict):
    after_s: Annotated[float, Field(ge=0, description="From the program's start")]
    power_w: dict[Id, Power] = Field(description="By group. One that is left out stays with its owners")


class GroupsService(ServiceKind):
    """A schedule for the continuous units of each group, as `wattflock plan network --program` writes it."""

    title = "Schedule for each group"
    runs_in_parts = True
    checks_groups = True
    whole_fleet_only = True

    kind: Literal["groups"]
    steps: Annotated[
        tuple[GroupsStep, ...],
        Field(min_length=1, max_length=2000),
        AfterValidator(in_order),
        InForm("Steps, one a line: minutes from the start, and group=kW for each group", "group_steps"),
    ]
    basis: BasisField = "battery"

    def describe(self) -> str:
        return f"A schedule for each group, of {steps_text(len(self.steps))}"

    def check_fleet(self, fleet: FleetCheck) -> None:
        for group in sorted({group for step in self.steps for group in step.power_w}):
            powers_w = [step.power_w.get(group, 0) for step in self.steps]
            fleet.require_group_power("service.steps", group, powers_w, [step.after_s for step in self.steps])

    def preview(self, context: PreviewContext) -> Floats:
        totals_w = [sum(step.power_w.values()) for step in self.steps]
        return context.mean_of_steps([step.after_s for step in self.steps], totals_w)

    def start(self, context: ServiceContext) -> RunningService:
        return _Groups(self.steps, context)


@dataclass
class _Groups(RunningService):
    steps: tuple[GroupsStep, ...]
    context: ServiceContext

    def target(self, table: FleetTable, now: float, wall_s: float) -> Target:
        begun = bisect_right(self.steps, wall_s - self.context.start_s, key=lambda step: step.after_s)
        by_group = self.steps[begun - 1].power_w if begun else {}
        power_w = np.array([by_group.get(group, np.nan) for group in self.context.grid.groups])
        total_w = float(np.nansum(power_w))
        return Target(total_w, shares=Shares(commitment_w=total_w), parts=Parts(table.group.copy(), power_w))
