"""Stages of load shedding. A utility announces a stage, and a table says which slots that stage cuts."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Annotated, TypeAlias

from pydantic import Field, ValidationInfo, field_validator

from wattflock_controller.foundation.models import Moment, Strict
from wattflock_protocols.topics import Id

HIGHEST_STAGE = 16
Stage: TypeAlias = Annotated[int, Field(ge=0, le=HIGHEST_STAGE, strict=True, description="0 is no load shedding")]


class StagePeriod(Strict):
    stage: Stage
    start: Moment
    end: Moment | None = Field(default=None, description="null until further notice")
    include: tuple[Id, ...] = Field(default=(), description="The only areas that it is for")
    exclude: tuple[Id, ...] = Field(default=(), description="The areas that it is not for")
    by_hand: bool = False

    @field_validator("end")
    @classmethod
    def _after_start(cls, end: Moment | None, info: ValidationInfo) -> Moment | None:
        if end and "start" in info.data and end <= info.data["start"]:
            raise ValueError("should be after the start")
        return end

    @property
    def span_s(self) -> tuple[float, float]:
        return self.start.timestamp(), self.end.timestamp() if self.end else float("inf")

    def is_for(self, area: str | None) -> bool:
        return area not in self.exclude and (not self.include or area in self.include)


def stages_in_force(periods: Sequence[StagePeriod], area: str | None) -> list[tuple[float, float, int]]:
    """The start, the end and the stage of each stretch that has one. Of two periods that overlap, the later holds."""
    latest_first = [(*period.span_s, period.stage) for period in reversed(periods) if period.is_for(area)]
    edges_s = sorted({edge_s for start_s, end_s, _ in latest_first for edge_s in (start_s, end_s)})
    stretches = []
    for from_s, until_s in pairwise(edges_s):
        stage = next((stage for start_s, end_s, stage in latest_first if start_s <= from_s < end_s), None)
        if stage is not None:
            stretches.append((from_s, until_s, stage))
    return stretches


def stage_at(periods: Sequence[StagePeriod], area: str | None, wall_s: float) -> int | None:
    """None if no stage is announced for that time."""
    return next((stage for start_s, end_s, stage in stages_in_force(periods, area) if start_s <= wall_s < end_s), None)
