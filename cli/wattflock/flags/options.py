"""Flags that several commands share."""

import math
from pathlib import Path
from typing import Annotated, TypeAlias

from cyclopts import Parameter


def within(low: float, high: float = math.inf, *, above: bool = False) -> Parameter:
    """A check on a number. Unlike a bare comparison, it also refuses NaN and infinity."""
    wanted = "a finite number" if low == -math.inf else f"above {low:g}" if above else f"{low:g} or more"
    wanted += f", and at most {high:.10g}" if high < math.inf else ""

    def check(_type: object, value: float | None) -> None:
        if value is not None and not (math.isfinite(value) and low <= value <= high and (value > low or not above)):
            raise ValueError(f"It must be {wanted}.")

    return Parameter(validator=check)


Json: TypeAlias = Annotated[bool, Parameter(name="--json", help="Print one JSON object on stdout.")]
ConfigFile: TypeAlias = Annotated[Path, Parameter(help="The controller's config.")]
