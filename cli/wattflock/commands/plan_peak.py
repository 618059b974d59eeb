from pathlib import Path
from typing import Annotated

from wattflock.flags.battery import BatteryFlags
from wattflock.flags.options import Json, within
from wattflock.flags.series import SeriesFlags
from wattflock.flags.site import TariffFlags, warn_of_zeros
from wattflock.output import print_result, write_csv
from wattflock.progress import progress
from wattflock_controller.feeds.merit_file import read_merit_order
from wattflock_controller.feeds.series import load_w
from wattflock_controller.feeds.summary import utc_text
from wattflock_controller.planning.peak.generation import Costing, MeritOrder
from wattflock_controller.planning.peak.known_load import storage_for_cut_wh
from wattflock_controller.planning.peak.planner import SiteResult, UtilityResult, plan_site, plan_utility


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
    storage = (battery or BatteryFlags()).battery()
    series = (flags or SeriesFlags()).read(load)
    tariff = tariff or TariffFlags()
    demand_w = load_w(series)
    warn_of_zeros(series, "They are billed as they are")
    result: SiteResult | UtilityResult
    if merit_order:
        plants = MeritOrder(*read_merit_order(merit_order))
        result = plan_utility(storage, series, plants, costing, tariff.wear_cost_per_mwh(storage), progress)
        costs = _utility_costs(result)
    else:
        result = plan_site(storage, series, tariff.tariff(storage), progress)
        costs = _site_costs(result)
    report = {
        "peak_kw": round(result.peak_w / 1000, 3),
        "peak_kw_without": round(result.peak_w_without / 1000, 3),
        **costs,
    }
    if cut_kw:
        needed_wh = storage_for_cut_wh(storage, series.duration_s / 3600, demand_w, 1000 * cut_kw)
        report["kwh_for_cut"] = round(needed_wh / 1000, 3)
    if csv:
        columns = {
            "start": map(utc_text, series.start_s),
            "end": map(utc_text, series.end_s),
            "load_w": demand_w.round(3),
            "power_w": result.power_w.round(3) + 0,
            "soc": result.soc.round(6),
        }
        write_csv(csv, columns, load, merit_order, battery.fleet if battery else None)
    if plot:
        from wattflock.plots.plans import plot_peak

        plot_peak(plot, series, result.power_w, result.soc, storage.soc)
    print_result(report | {"gaps": len(series.gaps())}, as_json=as_json)


def _site_costs(result: SiteResult) -> dict[str, object]:
    return {
        "bill": round(result.bill.total, 2),
        "bill_without": round(result.bill_without.total, 2),
        "energy_charge": round(result.bill.energy, 2),
        "demand_charge": round(result.bill.demand, 2),
        "wear_cost": round(result.bill.wear, 2),
        "months": result.months,
    }


def _utility_costs(result: UtilityResult) -> dict[str, object]:
    return {
        "generation_cost": {way: round(cost, 2) for way, cost in result.generation_cost.items()},
        "generation_cost_without": {way: round(cost, 2) for way, cost in result.generation_cost_without.items()},
        "wear_cost": round(result.wear_cost, 2),
        "solver_gap": round(result.gap, 2),
    }
