"""A scenario in real time, for the demo. The moment at which its first program begins is played now."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from pathlib import Path

from wattflock_controller.accounts.agreements import OwnersSettings
from wattflock_controller.feeds.summary import summarise
from wattflock_controller.foundation.reports import csv_text
from wattflock_controller.runtime.config import ControllerConfig
from wattflock_controller.runtime.coordinator import Coordinator
from wattflock_controller.services.checks import NotGrantedError
from wattflock_protocols import InputError
from wattflock_protocols.topics import Address
from wattflock_simulator.physics.batteries import Physics

from .conditions import Conditions
from .scenario import PRICES, Scenario

_PLAYED_FOR = timedelta(days=7)


@dataclass(frozen=True)
class LiveScenario:
    scenario: Scenario
    ahead_s: float  # of the real clock, over the scenario's

    @classmethod
    def starting_now(cls, scenario: Scenario) -> "LiveScenario":
        first_s = scenario.plans[0].start.timestamp() if scenario.plans else scenario.start_s
        return cls(scenario, time.time() - first_s)

    @property
    def duration_s(self) -> float:
        return min(self.scenario.end_s + self.ahead_s - time.time(), _PLAYED_FOR.total_seconds())

    @property
    def addresses(self) -> list[Address]:
        return [home.address for home in self.scenario.homes]

    def conditions(self, numbers: Sequence[int]) -> "LiveConditions":
        return LiveConditions(Conditions(self.scenario, numbers), self.ahead_s)

    def configure(self, config: ControllerConfig) -> ControllerConfig:
        """It also writes the owners' table, in the controller's folder."""
        file = self.scenario.file
        kinds = [kind for kind in file.homes for _ in range(kind.count)]
        rows = [
            (address, address.unit, _absolute(kind.tariff), kind.other_kwh)
            for address, kind in zip(self.addresses, kinds, strict=True)
        ]
        table = config.data_dir / "owners.csv"
        table.write_text(csv_text([("unit", "owner", "tariff", "other_kwh"), *rows]), encoding="utf-8", newline="")
        owners = OwnersSettings(table=table, wear_cost_per_mwh=file.market.wear_cost_per_mwh)
        tables = {"owners": owners, "grid": file.grid, "reserve": file.reserve, "recovery": file.recovery}
        return config.model_copy(update=tables)

    def add_programs(self, controller: Coordinator) -> None:
        """With the prices that they need, and the load shedding that is announced."""
        scenario, state, ahead = self.scenario, controller.operator_state, timedelta(seconds=self.ahead_s)
        prices = replace(scenario.prices, start_s=scenario.prices.start_s + self.ahead_s)
        controller.runner.catalog.add(PRICES, prices, summarise(prices))
        now = datetime.now(UTC)
        for plan in scenario.plans:
            if now < plan.end + ahead and plan.start + ahead < now + _PLAYED_FOR:
                moved = plan.model_copy(update={"start": plan.start + ahead, "end": plan.end + ahead})
                try:
                    state.add_program(moved, "demo", None)
                except NotGrantedError as error:
                    raise InputError(f"the program “{plan.name}”: {error.field}: {error}") from None
        for outage, announced in scenario.power_cuts:
            if announced and now < outage.end + ahead and outage.start + ahead < now + _PLAYED_FOR:
                state.add_outage(
                    outage.model_copy(update={"start": outage.start + ahead, "end": outage.end + ahead}), "demo"
                )


@dataclass(frozen=True)
class LiveConditions:
    conditions: Conditions
    ahead_s: float

    def apply(self, physics: Physics) -> None:
        self.conditions.apply(physics, time.time() - self.ahead_s)


def _absolute(tariff: str | None) -> str | None:
    return str(Path(tariff).resolve()) if tariff and tariff.lower().endswith(".toml") else tariff
