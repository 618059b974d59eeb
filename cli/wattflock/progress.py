"""A progress bar on stderr, where that is a terminal."""

from collections.abc import Iterable
from typing import TypeVar

from rich.console import Console
from rich.progress import track

_T = TypeVar("_T")


def progress(items: Iterable[_T], count: int) -> Iterable[_T]:
    console = Console(stderr=True)
    return track(items, "Planning", count, console=console, transient=True) if console.is_terminal else items
