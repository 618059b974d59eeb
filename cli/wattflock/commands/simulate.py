from rich.console import Console
from rich.progress import Progress

from wattflock.flags.options import Json
from wattflock.flags.scenario import ScenarioFlags
from wattflock.output import print_result
from wattflock_controller.accounts.trace import open_trace
from wattflock_simulator.fleet.scenario import simulate as simulate_offline
from wattflock_simulator.physics.homes import random_homes


def simulate(*, flags: ScenarioFlags | None = None, as_json: Json = False) -> None:
    """Run the controller's cycle and the demo's physics on a virtual clock, with no sockets.

    Every unit is a continuous one. The same flags give the same result.

    Example: `wattflock simulate --units 100 --signal samples/signal.csv --duration 1800 --trace run.csv`

    Run `wattflock samples` first, to write the example's synthetic input.
    """
    flags = flags or ScenarioFlags()
    scenario = flags.scenario(random_homes(flags.units, flags.seed))
    console = Console(stderr=True)
    with (
        open_trace(flags.trace) as trace,
        Progress(console=console, transient=True, disable=not console.is_terminal) as progress,
    ):
        bar = progress.add_task("Simulating", total=scenario.cycles)
        outcome = simulate_offline(scenario, trace, lambda: progress.advance(bar))
    about = {"signal": scenario.signal.name, "assigned_w": round(scenario.assigned_w), "units": flags.units}
    print_result(about | outcome._asdict(), as_json=as_json)
