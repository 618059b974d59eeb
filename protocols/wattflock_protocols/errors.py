"""The errors that bad input raises, whether it came from a person or from the wire."""

from typing import Literal, TypeAlias

DropReason: TypeAlias = Literal[
    "oversized", "malformed", "out_of_range", "out_of_order", "unexpected", "not_enrolled", "flood"
]


class InputError(ValueError):
    """A file, a setting or an argument cannot be used. The text says where, and how to fix it."""


class BadMessageError(ValueError):
    """A message must be dropped. Drops are counted by `reason`."""

    def __init__(self, reason: DropReason, detail: str) -> None:
        super().__init__(f"{reason.replace('_', ' ')}: {detail}")
        self.reason = reason
