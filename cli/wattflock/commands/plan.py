import sys
from pathlib import Path
from typing import Annotated, Literal

from cyclopts import App, Parameter

from wattflock.flags.battery import BatteryFlags
from wattflock.flags.options import Json, within
from wattflock.flags.series import SeriesFlags
from wattflock.flags.tariff import TariffFlags
from wattflock.flags.ups import UpsFlags
from wattflock.output import print_result, write_csv
from wattflock.progress import progress
from wattflock_controller.feeds.signal_file import as_recording
from wattflock_controller.feeds.summary import utc_text
from wattflock_controller.planning.arbitrage_planner import plan_price_series
from wattflock_controller.planning.bid import advise_bid, offer_kw
from wattflock_protocols import InputError

from .plan_joint import joint
from .plan_peak import peak

plan = App(
    name="plan",
    help="Plan arbitrage, a bid, peak shaving, a feeder or a network.\n\n"
    "Example: `wattflock plan arbitrage samples/prices.csv --kwh 2000 --kw 1000`\n\n"
    "Run `wattflock samples` first, to write the example's synthetic input.",
)
plan.command(peak)
plan.command(joint)
# These two take long to import, so their summaries are repeated here.
for name, summary in (("feeder", "Schedule units on a feeder."), ("network", "Commit generators, with storage.")):
    plan.command(f"wattflock.commands.plan_{name}:{name}", name, help=None if name in sys.argv[2:3] else summary)


@plan.command
def arbitrage(
    prices: Path,
    /,
    *,
    battery: BatteryFlags | None = None,
    flags: SeriesFlags | None = None,
    owners: TariffFlags | None = None,
    wear_cost: Annotated[float, within(0)] = 0.0,
    end_soc: Annotated[float | None, within(0, 1)] = None,
    horizon: Annotated[Literal["day", "whole"], Parameter(alias="--window")] = "day",
    csv: Path | None = None,
    plot: Path | None = None,
    as_json: Json = False,
) -> None:
    """Find the most profitable schedule for a file of energy prices. In a gap, the battery rests.

    Example: `wattflock plan arbitrage samples/prices.csv --kwh 2000 --kw 1000 --csv schedule.csv --plot plan.png`

    Run `wattflock samples` first, to write the example's synthetic input.

    Parameters
    ----------
    prices
        Any file that `wattflock inspect` reads.
    wear_cost
        Per MWh, each way, in the prices' currency.
    end_soc
        Where each day, or the whole file, must end. With --tariff, the default is the starting SOC.
    horizon
        Solve each local day in turn and carry the SOC over, or the whole file at once.
    csv
        Write the schedule.
    plot
        Draw it, as .png, .svg or .pdf.
    """
    storage = (battery or BatteryFlags()).battery()
    series = (flags or SeriesFlags()).read(prices)
    result = plan_price_series(
        storage,
        series,
        by_day=horizon == "day",
        wear_cost_per_mwh=wear_cost,
        end_soc=end_soc,
        homes=(owners or TariffFlags()).homes(),
        progress=progress,
    )
    best = result.plan
    if csv:
        columns = {
            "start": map(utc_text, series.start_s),
            "end": map(utc_text, series.end_s),
            "price_per_mwh": result.price_per_mwh,
            "power_w": best.power_w.round(3) + 0,
            "soc": best.soc.round(6),
        }
        write_csv(csv, columns, prices, battery.fleet if battery else None)
    if plot:
        from wattflock.plots.plans import plot_arbitrage

        plot_arbitrage(plot, series, best, storage.soc)
    report = {
        "profit": round(best.profit, 6),
        "currency": series.currency,
        "from_starting_charge": round(result.from_starting_charge, 6),
        **({} if result.repaid is None else {"repaid": round(result.repaid, 6)}),
        "wear_cost": round(best.wear_cost, 6),
        "solver_gap": round(best.gap, 6),
        "charged_kwh": round(result.charged_kwh, 3),
        "discharged_kwh": round(result.discharged_kwh, 3),
        "end_soc": round(float(best.soc[-1]), 6),
        "windows": result.windows,
        "gaps": len(series.gaps()),
    }
    print_result(report, as_json=as_json)


@plan.command
def bid(
    signal: Path,
    /,
    *,
    battery: BatteryFlags | None = None,
    upss: UpsFlags | None = None,
    flags: SeriesFlags | None = None,
    owners: TariffFlags | None = None,
    price: Annotated[float | None, within(0)] = None,
    score: Annotated[float, within(0, 1)] = 0.9,
    confidence: Annotated[float, within(0, 1, above=True)] = 0.95,
    delay: Annotated[float, within(0, 300)] = 2.0,
    csv: Path | None = None,
    plot: Path | None = None,
    as_json: Json = False,
) -> None:
    """Find the most regulation capacity that a fleet could have offered on past signals, at a required score.

    Example: `wattflock plan bid samples/signal.csv --kwh 500 --kw 1000 --score 0.9 --plot bid.png`

    Run `wattflock samples` first, to write the example's synthetic input.

    Parameters
    ----------
    signal
        Past signals; the more days the better.
    price
        What regulation pays for each MW and hour, at a score of 1. The capacity that earns the most is then advised.
    score
        The pjm-2025 score that a half hour must reach.
    confidence
        The share of half hours that must reach it.
    delay
        Seconds that the fleet takes to answer.
    csv
        Write the score for each capacity.
    plot
        Draw that, as .png, .svg or .pdf.
    """
    series = (flags or SeriesFlags()).read(signal)
    ups_kw, of_upss = 0.0, {}
    if upss:
        if owners or price is not None:
            raise InputError("the cost of the UPSs' losses is not worked out. Leave out --price and the tariff")
        if battery is None and (csv or plot):
            raise InputError("--csv and --plot show a battery's scores. Give --kwh and --kw too, or leave them out")
        offer = upss.offer(as_recording(series))
        capacity_w, limit = offer.at_score(score, alone=battery is None)
        ups_kw = round(capacity_w / 1000, 3)
        of_upss = {"ups_kw": ups_kw, "ups_limit": limit}
        if battery is None:
            print_result({"capacity_kw": ups_kw, "offer_kw": offer_kw(ups_kw), **of_upss}, as_json=as_json)
            return
    advice = advise_bid(
        (battery or BatteryFlags()).battery(),
        as_recording(series),
        score,
        confidence,
        delay,
        homes=(owners or TariffFlags()).homes(),
        price_per_mwh=price,
        start_s=float(series.start_s[0]),
    )
    if csv:
        write_csv(
            csv,
            {"capacity_kw": (advice.tried_w / 1000).round(3), "score": advice.scores.round(4)},
            signal,
            battery.fleet if battery else None,
        )
    if plot:
        from wattflock.plots.plans import plot_bid

        plot_bid(plot, advice, score, confidence)
    capacity_kw = round(advice.capacity_kw + ups_kw, 3)
    result = {
        "capacity_kw": capacity_kw,
        "offer_kw": offer_kw(capacity_kw),
        **of_upss,
        "best_score": float(advice.scores.max()),
        "score_at_full_power": float(advice.scores[-1]),
    }
    for name, per_h in (("repaid_per_hour", advice.repaid_per_h), ("net_per_hour", advice.net_per_h)):
        if per_h is not None:
            result[name] = round(per_h, 4)
    print_result(result, as_json=as_json)
