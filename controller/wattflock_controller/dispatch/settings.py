"""The `[dispatch]` table of the controller's config."""

from typing import Annotated

from pydantic import Field

from wattflock_protocols.config import Section

from .wbs import Scheme


class Dispatch(Section):
    cycle_s: Annotated[float, Field(ge=0.05, le=300)] = 2.0
    lease_s: Annotated[float, Field(gt=0, le=3600)] = 10.0
    stepped_lease_s: Annotated[float, Field(gt=0, le=3600)] = 1800.0  # long, so that a network blip costs no flash
    scheme: Scheme = "level"
    slow_report_s: Annotated[float, Field(ge=0, le=300)] = 60.0  # for units that are not steered. 0: every poll
