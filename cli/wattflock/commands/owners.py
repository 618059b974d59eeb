from pathlib import Path
from typing import Annotated, Literal

import numpy as np
from cyclopts import Parameter

from wattflock.flags.options import Json, within
from wattflock.output import print_result
from wattflock_controller.accounts.owners import owners_returns, yearly_bill_rise
from wattflock_controller.accounts.tariff import load_tariff
from wattflock_controller.feeds.fleet_file import read_fleet
from wattflock_controller.feeds.signal_file import read_signal
from wattflock_controller.planning import Battery
from wattflock_controller.planning.bid import LEAST_SIGNAL_HOURS, life_years
from wattflock_protocols import InputError


def owners(
    fleet: Path,
    /,
    *,
    revenue: Annotated[float, within(0)],
    share: Annotated[float, within(0, 1)],
    cost_per_kwh: Annotated[float, within(0)] = 400.0,
    years: Annotated[float | None, within(0, 100, above=True)] = None,
    discount: Annotated[float, within(0, 1)] = 0.1,
    by: Annotated[Literal["power", "capacity"], Parameter(name="--share-by-rating", alias="--by")] = "power",
    life_from: Path | None = None,
    assigned: Annotated[float, within(0, 1, above=True)] = 0.7,
    tariff: str | None = None,
    cycles: Annotated[float | None, within(0, 100_000)] = None,
    covers_load: Annotated[float, within(0, 1)] = 0.0,
    as_json: Json = False,
) -> None:
    """Work out each owner's net present value, and the share of revenue at which none of them loses.

    Example: `wattflock owners samples/fleet.csv --revenue 9000 --share 0.5`

    Run `wattflock samples` first, to write the example's synthetic input.

    Parameters
    ----------
    fleet
        A fleet file, as for `allocate`.
    revenue
        The fleet's revenue in a year.
    share
        The fraction of the revenue that goes to the owners.
    cost_per_kwh
        What a battery costs, installed.
    years
        How many years a battery lasts. Without it, 5.
    discount
        The yearly discount rate, as a fraction.
    by
        The rating by which the owners' part is shared. This command has no measurements, so it cannot share by the
        energy moved, as `settle` does by default.
    life_from
        A day or more of a regulation signal. The life that following it would leave is used in place of --years.
    assigned
        With --life-from, the share of the fleet's power that a full signal asks for.
    tariff
        The owners' tariff: a .toml file, or the name of an example. The rise in their bills is repaid first.
    cycles
        With --tariff, how many full cycles the fleet adds to each battery in a year.
    covers_load
        With --tariff, the share of the discharged energy that the homes use themselves. The rest is exported.
    """
    if years and life_from:
        raise InputError("give --years or --life-from, but not both")
    if (tariff is None) != (cycles is None):
        raise InputError("give --tariff and --cycles together")
    ids, units = read_fleet(fleet)
    repaid = float(yearly_bill_rise(units, load_tariff(tariff), cycles or 0.0, covers_load).sum()) if tariff else 0.0
    years = life_years(Battery.of_fleet(units), read_signal(life_from), assigned) if life_from else years or 5.0
    if years is None:
        raise InputError(
            f"{life_from} has less than {LEAST_SIGNAL_HOURS} hours of signal, which is too little to give a life. "
            "Give a longer signal, or --years"
        )
    weights = (units.charge_w + units.discharge_w) / 2 if by == "power" else units.capacity_wh
    returns = owners_returns(weights, cost_per_kwh * units.capacity_wh / 1000, revenue, share, years, discount, repaid)
    totals = {
        "break_even_share": returns.break_even_share,
        "years": years,
        "shared_by": by,
        "fleet_keeps": round(revenue - repaid - float(returns.yearly_pay.sum()), 2),
    }
    if tariff:
        totals["repaid"] = round(repaid, 2)
    npv, pay = (
        dict(zip(ids, np.round(column, 2).tolist(), strict=True)) for column in (returns.npv, returns.yearly_pay)
    )
    if as_json:
        print_result({"npv": npv, "yearly_pay": pay, **totals}, as_json=True)
        return
    width = max(map(len, [*ids, "id"]))
    print(f"{'id':{width}}  {'pay a year':>12}  {'NPV':>12}")
    for unit in ids:
        print(f"{unit:{width}}  {pay[unit]:12,.2f}  {npv[unit]:12,.2f}")
    print()
    print_result(totals, as_json=False)
