"""The answers to what a file may leave open. Each has a flag of the same name."""

from datetime import date
from typing import Literal, NamedTuple, TypeAlias

from .table import DecimalMark

Stamps: TypeAlias = Literal["start", "end"]


class ReadOptions(NamedTuple):
    select: str | None = None
    timezone: str | None = None
    day_first: bool | None = None
    unit: str | None = None
    stamps: Stamps | None = None
    running_total: bool | None = None
    decimal_mark: DecimalMark | None = None
    # The local dates that are wanted. A bad row outside them is passed over.
    first: date | None = None
    last: date | None = None
