"""The config's [cluster] table."""

from typing import Annotated

from pydantic import Field

from wattflock_protocols.config import Section
from wattflock_protocols.messages import Label


class ClusterSettings(Section):
    name: Label
    lease_s: Annotated[float, Field(ge=0.5, le=300)] = 4.0
