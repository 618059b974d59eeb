"""How a planner lets its caller show progress."""

from collections.abc import Iterable
from typing import Protocol, TypeVar

_T = TypeVar("_T")


class Progress(Protocol):
    """A function that passes on a planner's pieces of work, and may show how many of them are done."""

    def __call__(self, items: Iterable[_T], count: int) -> Iterable[_T]: ...


def no_progress(items: Iterable[_T], count: int) -> Iterable[_T]:
    return items
