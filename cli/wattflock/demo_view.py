"""The demo in a terminal."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext

from rich.console import Console, Group, RenderableType
from rich.live import Live
from rich.panel import Panel
from rich.table import Table
from rich.text import Text

from wattflock_controller.foundation.arrays import Floats
from wattflock_simulator.demo import Demo

_BARS = "▁▂▃▄▅▆▇█"
_LINE_EVERY_S = 10


@contextmanager
def demo_view(demo: Demo) -> Iterator[Callable[[], None]]:
    """Yields a function that shows the present state: in a panel on a terminal, and else a line now and then."""
    console, printed, shown_at = Console(stderr=True), set[str](), 0.0
    with Live(console=console, auto_refresh=False) if console.is_terminal else nullcontext() as live:

        def show() -> None:
            nonlocal shown_at
            for name, link in (("The control room", demo.link), ("One home's page", demo.home_link)):
                if link and name not in printed:
                    printed.add(name)
                    console.print(f"{name}: {link}", soft_wrap=True, markup=False)
            if live:
                live.update(_panel(demo, console.width), refresh=True)
            elif demo.cycles and time.monotonic() >= shown_at + _LINE_EVERY_S:
                shown_at = time.monotonic()
                line = "; ".join(f"{name} {value}" for name, value in _figures(demo).items())
                console.print(line, soft_wrap=True, markup=False)

        yield show


def _figures(demo: Demo) -> dict[str, str]:
    score = demo.trace.score()
    target_w, delivered_w, base_w = (demo.trace.column(name)[-1] for name in ("target_w", "delivered_w", "base_w"))
    signal = f"{demo.fleet_run.signal.name}, ±{demo.fleet_run.assigned_w / 1000:.0f} kW"
    upss = f"{demo.stepped_carrying} of {demo.stepped_units} carry their houses, and {demo.stepped_charging} charge"
    return {
        "target": f"{target_w / 1000:+.1f} kW",
        "delivered": f"{delivered_w / 1000:+.1f} kW",
        "base point": f"{base_w / 1000:+.1f} kW",
        "score": "none yet" if score is None else f"{score:.3f}",
        "units": f"{demo.units_online} of {demo.units} online",
        **({"UPSs": upss} if demo.stepped_units else {}),
        "cycles": f"{demo.cycles}, {demo.cycles_late} late",
        "limit violations": str(demo.limit_violations),
        **({"scenario": demo.live.scenario.file.name} if demo.live else {"signal": signal}),
        "broker": str(demo.broker),
    }


def _panel(demo: Demo, width: int) -> Panel:
    body: RenderableType = Text(f"Starting: {demo.units_online} of {demo.units} units online")
    if len(demo.trace.column("time_s")):
        grid = Table.grid(padding=(0, 2))
        grid.add_column(style="dim")
        grid.add_column(style="bold", min_width=12)
        history = Table.grid(padding=(0, 2))
        for name, value in _figures(demo).items():
            grid.add_row(name, Text(value))
        full_w = demo.fleet_run.assigned_w or float(abs(demo.trace.column("target_w")).max())
        for name, style in (("target", "cyan"), ("delivered", "green")):
            recent_w = demo.trace.column(f"{name}_w")[-max(width - 22, 1) :]
            history.add_row(Text(f"{name:16}", "dim"), Text(_sparkline(recent_w, full_w), style))
        body = Group(grid, "", history)
    return Panel(body, title="wattflock demo", subtitle="+ charges the batteries · Ctrl-C stops")


def _sparkline(values_w: Floats, full_w: float) -> str:
    heights = ((values_w / (full_w or 1) + 1) / 2 * len(_BARS)).clip(0, len(_BARS) - 1)
    return "".join(_BARS[int(height)] for height in heights)
