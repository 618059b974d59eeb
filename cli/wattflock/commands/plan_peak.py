from datetime import timedelta
from pathlib import Path
from typing import Annotated, NamedTuple, get_args

import numpy as np

from wattflock.flags.battery import BatteryFlags
from wattflock.flags.options import Json, within
from wattflock.flags.series import SeriesFlags
from wattflock.flags.site import TariffFlags, warn_of_zeros
from wattflock.output import print_result, write_csv
from wattflock.progress import progress
from wattflock_controller.feeds import Series
from wattflock_controller.feeds.merit_file import read_merit_order
from wattflock_controller.feeds.series import load_w
from wattflock_controller.feeds.summary import utc_text
from wattflock_controller.foundation.arrays import Floats
from wattflock_controller.planning import Battery
from wattflock_controller.planning.peak.generation import Costing, MeritOrder, plan_generation
from wattflock_controller.planning.peak.known_load import plan_peak, storage_for_cut_wh
from wattflock_controller.planning.peak.tariff import Bill, Tariff


class _Outcome(NamedTuple):
    power_w: Floats
    soc: Floats
    result: dict[str, object]


def peak(
    load: Path,
    /,
    *,
    battery: BatteryFlags | None = None,
    flags: SeriesFlags | None = None,
    tariff: TariffFlags | None = None,
    merit_order: Path | None = None,
    costing: Costing = "marginal",
    cut_kw: Annotated[float | None, within(0, above=True)] = None,
    csv: Path | None = None,
    plot: Path | None = None,
    as_json: Json = False,
) -> None:
    """Find the schedule with the lowest bill for a site, or the lowest cost of generation for a utility.

    A site is billed by calendar month, and a utility is planned by the day. The battery ends each as it began.

    Example: `wattflock plan peak samples/load.csv --kwh 200 --kw 100 --demand-charge 12 --energy-price 47
    --wear-cost 41.7 --plot plan.png`

    Run `wattflock samples` first, to write the example's synthetic input.

    Parameters
    ----------
    load
        A site's load, or a system's demand. With no unit in its heading, it is in kW.
    merit_order
        For a utility, in place of a tariff: a table of plants, with capacity_mw and cost_per_mwh.
    costing
        What to minimise: the cost of what plants give, or of the whole capacity of each that is started.
    cut_kw
        Also find the storage that would take this much off the peak.
    csv
        Write the schedule.
    plot
        Draw it, as .png, .svg or .pdf.
    """
    storage, series, prices = (
        (battery or BatteryFlags()).battery(),
        (flags or SeriesFlags()).read(load),
        tariff or TariffFlags(),
    )
    demand_w = load_w(series)
    warn_of_zeros(series, "They are billed as they are")
    if merit_order:
        plants = MeritOrder(*read_merit_order(merit_order))
        power_w, soc, result = _for_a_utility(storage, series, plants, costing, prices.wear_cost_per_mwh(storage))
    else:
        power_w, soc, result = _for_a_site(storage, series, prices.tariff(storage))
    if cut_kw:
        needed_wh = storage_for_cut_wh(storage, series.duration_s / 3600, demand_w, 1000 * cut_kw)
        result["kwh_for_cut"] = round(needed_wh / 1000, 3)
    if csv:
        times = {"start": map(utc_text, series.start_s), "end": map(utc_text, series.end_s)}
        columns = {"load_w": demand_w.round(3), "power_w": power_w.round(3) + 0, "soc": soc.round(6)}
        write_csv(csv, {**times, **columns}, load, merit_order, battery.fleet if battery else None)
    if plot:
        from wattflock.plots.plans import plot_peak

        plot_peak(plot, series, power_w, soc, storage.soc)
    print_result(result | {"gaps": len(series.gaps())}, as_json=as_json)


def _for_a_site(battery: Battery, series: Series, tariff: Tariff) -> _Outcome:
    months, hours, demand_w = list(series.months()), series.duration_s / 3600, load_w(series)
    local_s = series.start_s + (series.local(series.start_s[0]).utcoffset() or timedelta()).total_seconds()
    plans = [
        plan_peak(battery, tariff, local_s[rows], hours[rows], demand_w[rows]) for rows in progress(months, len(months))
    ]
    shaved, without = (
        Bill(*np.sum(bills, axis=0).tolist()) for bills in zip(*(plan[2:] for plan in plans), strict=True)
    )
    result: dict[str, object] = {
        "peak_kw": round(max(plan.bill.peak_w for plan in plans) / 1000, 3),
        "peak_kw_without": round(max(plan.bill_without.peak_w for plan in plans) / 1000, 3),
        "bill": round(shaved.total, 2),
        "bill_without": round(without.total, 2),
        "energy_charge": round(shaved.energy, 2),
        "demand_charge": round(shaved.demand, 2),
        "wear_cost": round(shaved.wear, 2),
        "months": len(months),
    }
    return _Outcome(
        np.concatenate([plan.power_w for plan in plans]), np.concatenate([plan.soc for plan in plans]), result
    )


def _for_a_utility(battery: Battery, series: Series, plants: MeritOrder, costing: Costing, wear: float) -> _Outcome:
    days, hours, demand_w = list(series.days()), series.duration_s / 3600, load_w(series)
    without = {way: round(plants.cost(demand_w, hours, way), 2) for way in get_args(Costing)}
    plans = [
        plan_generation(battery, plants, hours[rows], demand_w[rows], costing, wear)
        for rows in progress(days, len(days))
    ]
    power_w = np.concatenate([plan.power_w for plan in plans])
    result: dict[str, object] = {
        "peak_kw": round(float((demand_w + power_w).max()) / 1000, 3),
        "peak_kw_without": round(float(demand_w.max()) / 1000, 3),
        "generation_cost": {way: round(plants.cost(demand_w + power_w, hours, way), 2) for way in without},
        "generation_cost_without": without,
        "wear_cost": round(wear * float(np.abs(power_w) @ hours) / 1e6, 2),
        "solver_gap": round(sum(plan.gap for plan in plans), 2),
    }
    return _Outcome(power_w, np.concatenate([plan.soc for plan in plans]), result)
