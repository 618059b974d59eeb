"""What has been agreed with the owners: who owns each unit, each home's tariff, and the cost of wear."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Annotated, NamedTuple

from pydantic import Field, ValidationInfo, field_validator

from wattflock_controller.feeds.records import Records
from wattflock_protocols import InputError
from wattflock_protocols.config import ConfigPath, Section, beside_config

from .tariff import HomeTariff, load_tariff

_OPTIONAL_COLUMNS = ("tariff", "other_kwh")


class OwnersSettings(Section):
    """The controller's [owners] table."""

    table: ConfigPath | None = None
    tariff: str | None = None  # of every home for which the table names none
    wear_cost_per_mwh: Annotated[float, Field(ge=0, le=1e9)] = 0.0

    @field_validator("tariff")
    @classmethod
    def _beside_the_config(cls, tariff: str | None, info: ValidationInfo) -> str | None:
        is_file = tariff is not None and tariff.lower().endswith(".toml")
        return str(beside_config(Path(tariff), info)) if tariff and is_file else tariff


class Household(NamedTuple):
    owner: str
    tariff: HomeTariff | None = None
    other_kwh: float = 0.0  # what the home imports in a month on circuits that its device does not measure


@dataclass(frozen=True)
class Agreements:
    households: Mapping[str, Household] = field(default_factory=dict)  # by unit
    tariff: HomeTariff | None = None
    wear_cost_per_mwh: float = 0.0  # on each MWh that the battery moves beyond its baseline, either way

    def of(self, unit: str) -> Household:
        """A unit that is not listed is its own owner."""
        household = self.households.get(unit, Household(unit))
        return household._replace(tariff=household.tariff or self.tariff)

    @property
    def tariffs(self) -> list[HomeTariff]:
        """Each of them once."""
        named = [self.tariff, *(household.tariff for household in self.households.values())]
        return list({id(tariff): tariff for tariff in named if tariff}.values())


def load_agreements(settings: OwnersSettings) -> Agreements:
    households = read_households(settings.table) if settings.table else {}
    return Agreements(households, load_tariff(settings.tariff) if settings.tariff else None, settings.wear_cost_per_mwh)


def read_households(path: Path) -> dict[str, Household]:
    """A table with the columns unit (as group/id) and owner, and perhaps tariff and other_kwh."""
    tariff_called = cache(lambda name: load_tariff(name, path.parent))
    households: dict[str, Household] = {}
    for record in Records(path, "unit", ("unit", "owner"), _OPTIONAL_COLUMNS, free_ids=True):
        unit, owner, tariff_name = map(record.text, ("unit", "owner", "tariff"))
        if unit.startswith("#"):
            continue
        if (other_kwh := record.number("other_kwh") or 0.0) < 0:
            raise record.error("other_kwh must be 0 or more")
        try:
            household = Household(owner, tariff_called(tariff_name) if tariff_name else None, other_kwh)
        except InputError as error:
            raise record.error(str(error)) from None
        well_formed = re.fullmatch(r"[\w-]+/[\w-]+", unit) and owner
        if not well_formed or households.setdefault(unit.lower(), household) != household:
            raise record.error("each unit is written group/id, and has one owner")
    return households
