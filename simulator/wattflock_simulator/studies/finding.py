"""What a study is given, and what it hands to the report."""

from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import NamedTuple

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from wattflock_controller.feeds.signal_file import read_signal
from wattflock_controller.feeds.signals import Recording
from wattflock_controller.foundation.reports import svg
from wattflock_simulator.physics.signal import synthetic_signal

_read_once = cache(read_signal)


class Inputs(NamedTuple):
    runs: int
    seed: int
    long_island: Path | None = None
    zones: Path | None = None
    signal: Path | None = None
    regulation_prices: Path | None = None
    load: Path | None = None
    real_time: Path | None = None

    def recording(self) -> Recording:
        return _read_once(self.signal) if self.signal else synthetic_signal(self.seed)


@dataclass
class Finding:
    title: str
    method: str
    tables: dict[str, list[dict[str, object]]] = field(default_factory=dict)  # by caption
    not_reproduced: list[str] = field(default_factory=list)
    figures: list[Figure] = field(default_factory=list)

    def plot(self, **labels: str) -> Axes:
        self.figures.append(Figure(figsize=(9, 3.3), layout="constrained"))
        return self.figures[-1].add_subplot(**labels)

    def drawings(self) -> list[str]:
        return [svg(figure) for figure in self.figures]
