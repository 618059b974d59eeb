"""The config's [health] table."""

from typing import Annotated

from pydantic import Field

from wattflock_protocols.config import Section


class HealthSettings(Section):
    check_s: Annotated[float, Field(ge=0.05, le=600)] = 5.0
    least_free_mb: Annotated[float, Field(ge=0, le=1e9)] = 500.0
    backup_hours: Annotated[float, Field(ge=0, le=1e5)] = 50.0  # a nightly backup may be missed once. 0: not watched
    restart_broker: bool = True
