"""The types from which a kind of program builds its fields, and how the fields are shown to an operator."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Annotated, Any, Literal, TypeAlias

from pydantic import Field

from wattflock_controller.dispatch.target import Basis

Power: TypeAlias = Annotated[float, Field(ge=-1e12, le=1e12, strict=True, description="Positive charges")]
Capacity: TypeAlias = Annotated[float, Field(ge=0, le=1e12, strict=True)]
Price: TypeAlias = Annotated[float, Field(ge=0, le=1e9, strict=True)]

Control: TypeAlias = Literal["number", "text", "choice", "signal", "prices", "steps", "group_steps", "timezone"]

KILO = 1000.0
PERCENT = 0.01


@dataclass(frozen=True)
class InForm:
    """Put this in a field's annotation to show the field in the control room's form.

    The limits and the default come from the field itself. `signal` and `prices` offer the names that the controller
    knows, and `timezone` starts as the fleet's.
    """

    label: str
    control: Control = "number"
    scale: float = 1.0  # the field's value when the operator types 1
    choices: Mapping[int | str, str] = field(default_factory=dict, hash=False)  # for `choice`: each value's label
    default: float | str | None = None  # where the form should start with another value than the API's default


BasisField: TypeAlias = Annotated[
    Basis,
    Field(description="`battery`: a power of the batteries under a lease. `grid`: a change in what the homes draw"),
    InForm(
        "Measured as",
        "choice",
        choices={"grid": "A change at the grid", "battery": "The batteries' own output"},
        default="grid",
    ),
]


def in_order(steps: tuple[Any, ...]) -> tuple[Any, ...]:
    """Validates steps that have an `after_s`."""
    if any(first.after_s >= second.after_s for first, second in pairwise(steps)):
        raise ValueError("each step should come after the one before")
    return steps


def power_text(power_w: float, *, signed: bool = False) -> str:
    """A power as the control room writes it, such as "12.5 kW"."""
    size_w = abs(power_w)
    sign = ""
    if power_w < 0:
        sign = "\N{MINUS SIGN}"
    elif power_w > 0 and signed:
        sign = "+"
    if size_w >= 1e6:
        return f"{sign}{size_w / 1e6:.2f}\N{NO-BREAK SPACE}MW"
    if size_w >= 1e3:
        digits = 0 if size_w >= 1e5 else 1
        return f"{sign}{size_w / 1e3:.{digits}f}\N{NO-BREAK SPACE}kW"
    return f"{sign}{size_w:.0f}\N{NO-BREAK SPACE}W"


def steps_text(count: int) -> str:
    return "1 step" if count == 1 else f"{count:,} steps"
