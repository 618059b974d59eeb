"""A fixed target: the fleet holds one power."""

from dataclasses import dataclass
from typing import Annotated, Literal

import numpy as np

from wattflock_controller.dispatch.table import FleetTable
from wattflock_controller.dispatch.target import Target
from wattflock_controller.foundation.arrays import Floats
from wattflock_controller.services.base import PreviewContext, RunningService, ServiceContext, ServiceKind
from wattflock_controller.services.checks import FleetCheck
from wattflock_controller.services.fields import KILO, BasisField, InForm, Power, power_text
from wattflock_controller.services.priority import as_commitment


class FixedService(ServiceKind):
    """Hold one power."""

    title = "Fixed target"

    kind: Literal["fixed"]
    power_w: Annotated[Power, InForm("Power (kW, + charges)", scale=KILO)]
    basis: BasisField = "battery"

    def describe(self) -> str:
        return f"Fixed at {power_text(self.power_w, signed=True)}"

    def check_fleet(self, fleet: FleetCheck) -> None:
        fleet.require_schedule("service.power_w", [0.0], [self.power_w])

    def preview(self, context: PreviewContext) -> Floats:
        return np.full(len(context.start_s), self.power_w)

    def start(self, context: ServiceContext) -> RunningService:
        return _Fixed(self.power_w)


@dataclass
class _Fixed(RunningService):
    power_w: float

    def target(self, table: FleetTable, now: float, wall_s: float) -> Target:
        return as_commitment(Target(self.power_w, sustained_w=self.power_w), table, now)
