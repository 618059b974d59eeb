import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from rich.console import Console
from rich.progress import Progress

from wattflock.flags.options import Json
from wattflock.flags.scenario import ScenarioFlags
from wattflock.output import print_result, writing
from wattflock_controller.accounts.trace import open_trace
from wattflock_simulator.fleet.regulation_run import simulate as simulate_offline
from wattflock_simulator.physics.homes import random_homes

if TYPE_CHECKING:
    from wattflock_simulator.scenarios.scenario import Scenario


def simulate(*, flags: ScenarioFlags | None = None, out: Path = Path("scenario-report"), as_json: Json = False) -> None:
    """Run the controller's cycle and the demo's physics on a virtual clock, with no sockets.

    With --scenario, every home has the real agent on a simulated device, and the run is compared with the same homes
    with no fleet. Without it, a fleet of continuous units follows a signal. The same flags give the same result.

    Example: `wattflock simulate --homes 100 --signal samples/signal.csv --duration 1800 --trace run.csv`

    Run `wattflock samples` first, to write the example's synthetic input.

    Parameters
    ----------
    out
        The folder for a scenario's report.html and homes.csv.
    """
    flags = flags or ScenarioFlags()
    scenario = flags.prepared_scenario()
    print_result(_run_scenario(scenario, flags, out) if scenario else _run_regulation(flags), as_json=as_json)


def _run_regulation(flags: ScenarioFlags) -> dict[str, object]:
    run = flags.regulation_run(random_homes(flags.homes, flags.seed))
    with open_trace(flags.trace) as trace, _progress_bar(run.cycles) as advance:
        outcome = simulate_offline(run, trace, advance)
    return {"signal": run.signal.name, "assigned_w": round(run.assigned_w), "units": flags.homes, **outcome._asdict()}


def _run_scenario(scenario: "Scenario", flags: ScenarioFlags, out: Path) -> dict[str, object]:
    from wattflock_simulator.scenarios.outcome import Outcome
    from wattflock_simulator.scenarios.report import REPORT_FILES, write_report
    from wattflock_simulator.scenarios.run import run_with_fleet, run_without_fleet, step_count

    if flags.duration:
        scenario = scenario.cut_short(flags.duration)
    with writing(out):  # before the long run, so that a folder which cannot be written is found at once
        out.mkdir(parents=True, exist_ok=True)
        for name in REPORT_FILES:
            (out / name).open("ab").close()
    logging.getLogger("wattflock_agent").setLevel(logging.WARNING)
    with open_trace(flags.trace) as trace, _progress_bar(step_count(scenario)) as advance:
        with_fleet, record = run_with_fleet(scenario, trace, advance)
    outcome = Outcome(scenario, with_fleet, run_without_fleet(scenario), record)
    with writing(out):
        write_report(outcome, out)
    return outcome.summary() | {"report": str(out / "report.html")}


@contextmanager
def _progress_bar(steps: int) -> Iterator[Callable[[], None]]:
    console = Console(stderr=True)
    with Progress(console=console, transient=True, disable=not console.is_terminal) as progress:
        bar = progress.add_task("Simulating", total=steps)
        yield lambda: progress.advance(bar)
