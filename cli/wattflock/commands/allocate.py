import math
from pathlib import Path
from typing import Annotated

from wattflock.flags.options import Json, within
from wattflock.output import print_result
from wattflock_controller import dispatch
from wattflock_controller.feeds.fleet_file import read_fleet


def allocate(
    fleet: Path,
    /,
    *,
    kwh: Annotated[float, within(-math.inf)],
    hours: Annotated[float, within(0, above=True)] = 1.0,
    scheme: dispatch.Scheme = "level",
    as_json: Json = False,
) -> None:
    """Split one amount of energy among a fleet by Weighted Batteries Scheduling.

    Example: `wattflock allocate samples/fleet.csv --kwh 4 --hours 1 --scheme wbs1`

    Run `wattflock samples` first, to write the example's synthetic input.

    Parameters
    ----------
    fleet
        A CSV with the columns id, capacity_kwh, charge_kw, discharge_kw and soc, and optionally soc_min,
        soc_max, charge_efficiency and discharge_efficiency.
    kwh
        The energy at the AC side. Positive charges, and negative discharges.
    hours
        How long the fleet has for it.
    scheme
        How the energy is split among the units.
    """
    ids, units = read_fleet(fleet)
    allocation = dispatch.allocate(units, 1000 * kwh, hours, scheme)
    energy_kwh = dict(zip(ids, map(_kwh, allocation.energy_wh.tolist()), strict=True))
    unplaced_kwh = _kwh(allocation.unplaced_wh)
    if as_json:
        print_result({"kwh": energy_kwh, "unplaced_kwh": unplaced_kwh}, as_json=True)
        return
    width = max(map(len, [*ids, "unplaced"]))
    print(f"{'id':{width}}  {'kWh':>10}  SOC")
    for unit, before, after in zip(ids, units.soc, units.soc_after(allocation.energy_wh), strict=True):
        print(f"{unit:{width}}  {energy_kwh[unit]:10.3f}  {before:.3f} -> {after:.3f}")
    print(f"{'unplaced':{width}}  {unplaced_kwh:10.3f}")


def _kwh(wh: float) -> float:
    return round(wh / 1000, 12) + 0.0
