import logging
import sys
from pathlib import Path
from typing import Annotated

from wattflock.demo_view import demo_view
from wattflock.flags.options import Json, within
from wattflock.flags.scenario import ScenarioFlags
from wattflock.output import print_result, writing
from wattflock.running import run_until_stopped
from wattflock_controller.accounts.trace import open_trace
from wattflock_controller.dispatch.settings import Dispatch
from wattflock_protocols import InputError
from wattflock_protocols.broker import Broker
from wattflock_simulator.demo import Demo
from wattflock_simulator.fleet.processes import FleetProcessError
from wattflock_simulator.fleet.regulation_run import RegulationRun
from wattflock_simulator.physics.homes import random_homes
from wattflock_simulator.scenarios.live import LiveScenario

_STEPPED = 0.25
_CONFIG = """\
# Written by wattflock demo. The measurements in this folder come from simulated homes.
data_dir = "."
"""


def demo(
    *,
    flags: ScenarioFlags | None = None,
    stepped: Annotated[float, within(0, 1)] = _STEPPED,
    monitors: Annotated[float | None, within(0, 1)] = None,
    port: Annotated[int, within(0, 65_535)] = 0,
    broker: str | None = None,
    join: Path | None = None,
    data_dir: Path | None = None,
    as_json: Json = False,
) -> None:
    """Run a broker, the controller and a simulated fleet, live.

    Every home has the real agent, its own MQTT connection and a simulated device behind a real socket.
    Without --scenario, the demo also has feeders, transformers and synthetic prices.

    Example: `wattflock demo --homes 20 --duration 6`

    Parameters
    ----------
    stepped
        The share of homes with a stepped UPS.
    monitors
        The share of homes that only report. Without it, 0.05, or what the stepped ones leave.
    join
        An agent's config. That real unit joins the fleet, and is commanded like the rest.
    data_dir
        A new or empty folder in which to keep the database, with a `controller.toml` for `wattflock settle`.
        The demo then makes no settlement of its own. Without the flag, the demo deletes its data when it ends.
    port
        The control room's port. 0 picks a free one.
    broker
        An outside broker, as mqtt://HOST:PORT. Without it, an embedded one on a free port.
    """
    logging.disable(logging.INFO)  # it would scroll the view away
    flags = flags or ScenarioFlags()
    address = Broker.from_url(broker) if broker else None
    if flags.scenario and (monitors is not None or stepped != _STEPPED):
        raise InputError("--stepped and --monitors cannot be used with --scenario, whose file gives the homes")
    monitors = min(0.05, 1 - stepped) if monitors is None else monitors
    if stepped + monitors > 1:
        raise InputError("--stepped and --monitors add up to more than 1")
    live = None
    if scenario := flags.prepared_scenario():
        live = LiveScenario.starting_now(scenario)
        homes = [home.home for home in scenario.homes]
        fleet_run = RegulationRun(
            homes, scenario.signal, flags.duration or live.duration_s, 0.0, Dispatch(), flags.seed
        )
    else:
        fleet_run = flags.regulation_run(random_homes(flags.homes, flags.seed, stepped, monitors))
    if data_dir:
        _prepare_data_dir(data_dir)
    with open_trace(flags.trace) as trace:
        run = Demo(fleet_run, trace, address, join, port, data_dir, live)
        try:
            with demo_view(run) as show:
                run_until_stopped(run.run(show))
        except FleetProcessError as error:
            sys.exit(f"wattflock: {error}")
    result = {
        "signal": fleet_run.signal.name,
        "assigned_w": round(fleet_run.assigned_w),
        "units_online": run.units_online,
        "cycles": run.cycles,
        "cycles_late": run.cycles_late,
        "score": trace.score(),
        "limit_violations": run.limit_violations,
        "messages_dropped": run.messages_dropped,
        "upss_at_work": run.stepped_carrying + run.stepped_charging,
    }
    print_result(result, as_json=as_json)


def _prepare_data_dir(folder: Path) -> None:
    """Make the folder and its config. A folder in use is refused, so that simulated homes never join real records."""
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True, mode=0o700)
        if any(folder.iterdir()):
            raise InputError(f"--data-dir: {folder} is not empty. Give a new folder")
        (folder / "controller.toml").write_text(_CONFIG, encoding="utf-8")
