from pathlib import Path
from typing import Annotated, Any

from wattflock.flags.agent import INSTALLED_CONFIG, ask_agent
from wattflock.flags.options import Json, within
from wattflock.output import print_result
from wattflock.status_view import status_lines
from wattflock_protocols import InputError

_NONE = "none"


def status(
    *,
    config: Path = INSTALLED_CONFIG,
    reserve_soc: Annotated[float | None, within(0, 1)] = None,
    quiet_hours: str | None = None,
    max_export_kw: str | None = None,
    opt_out: bool = False,
    opt_in: bool = False,
    skip_next: bool = False,
    fill: bool = False,
    stop_filling: bool = False,
    as_json: Json = False,
) -> None:
    """Show what the household's page shows. Each of the other flags first makes a change, as the page would.

    Example: `wattflock status --reserve-soc 0.7`, with sudo on a Pi

    Parameters
    ----------
    config
        The config of the agent, which must be running.
    reserve_soc
        The SOC below which the fleet never discharges the battery.
    quiet_hours
        The local hours in which the fleet leaves the battery alone, as `22:00-06:00,13:00-14:00`, or `none`.
    max_export_kw
        The most that the home may export while the fleet has the battery, or `none`.
    opt_out
        Keep the battery from the fleet, until --opt-in.
    opt_in
        Let the fleet use the battery again.
    skip_next
        Keep the battery from the fleet for the event that is running, or else for the next one.
    fill
        Charge the battery now, and keep it from the fleet for 12 hours.
    stop_filling
        End that early.
    """
    if (opt_out and opt_in) or (fill and stop_filling):
        raise InputError("give only one of --opt-out and --opt-in, and only one of --fill and --stop-filling")
    changes: dict[str, Any] = {}
    if reserve_soc is not None:
        changes["reserve_soc"] = reserve_soc
    if quiet_hours is not None:
        changes["quiet_hours"] = [] if quiet_hours.lower() == _NONE else quiet_hours.split(",")
    if max_export_kw is not None:
        changes["max_export_kw"] = None if max_export_kw.lower() == _NONE else max_export_kw
    if opt_out or opt_in:
        changes["opt_out"] = opt_out
    if fill or stop_filling:
        changes["fill"] = fill
    if skip_next:
        changes["skip"] = "next"
    found = ask_agent(config, {"choose": changes})
    if "setup" in found:
        raise InputError("the agent is not set up yet. To set it up on its page, run: sudo wattflock pair")
    print_result(found if as_json else status_lines(found), as_json=as_json)
