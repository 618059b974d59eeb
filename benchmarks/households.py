"""Whether owners gain, and whether the baseline is true. Each figure compares a run with the same homes with no fleet.

python benchmarks/households.py month DATA    one real home for a month, under four tariffs (about 15 minutes)
python benchmarks/households.py week          the baseline's error over a week (about 5 minutes)
python benchmarks/households.py rebound       50 UPSs after an event, with recovery and without (about 2 minutes)
python benchmarks/households.py pakistan      the evening program's part in the `pakistan` scenario (about 5 minutes)

DATA is the folder that docs/reference/real-data.md describes.
"""

import argparse
import logging
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from wattflock_controller.accounts.agreements import Agreements
from wattflock_controller.accounts.tariff import HomeTariff
from wattflock_controller.grid.recovery import RecoverySettings
from wattflock_protocols.config import checked
from wattflock_simulator.scenarios.format import ScenarioFile, read_scenario
from wattflock_simulator.scenarios.outcome import Outcome
from wattflock_simulator.scenarios.run import run_with_fleet, run_without_fleet
from wattflock_simulator.scenarios.scenario import Scenario, prepare

SYDNEY = "UTC+10:00"
TARIFFS: dict[str, dict[str, Any]] = {
    "net metering": {"import_per_kwh": 0.17, "export_per_kwh": 0.17, "netting": "month"},
    "0.17 / 0.05, netted each half hour": {"import_per_kwh": 0.17, "export_per_kwh": 0.05, "netting": "30min"},
    "0.17 / 0.05, separate registers": {"import_per_kwh": 0.17, "export_per_kwh": 0.05},
    "time of use, 0.30 / 0.14": {
        "import_per_kwh": 0.14,
        "export_per_kwh": 0.05,
        "netting": "30min",
        "periods": [{"hours": "14:00-20:00", "import_per_kwh": 0.30}],
    },
}
ARBITRAGE = {"kind": "arbitrage", "prices": "market", "basis": "grid"}
REGULATION = {"kind": "regulation", "up_w": 2500, "down_w": 2500, "signal": "market", "basis": "grid"}


def run(scenario: Scenario) -> Outcome:
    with_fleet, record = run_with_fleet(scenario)
    return Outcome(scenario, with_fleet, run_without_fleet(scenario), record)


def real_home(data: Path, service: dict[str, Any], days: float) -> Scenario:
    """An Ausgrid home in January 2012 with its solar tripled, and PJM's prices of July 2022."""
    meter = {"path": data / "loads/ausgrid_customer12_2011-2012.csv", "timezone": SYDNEY, "from": "2012-01-01"}
    home = {"count": 1, "device": "sunspec", "capacity_kwh": 10, "power_kw": 5, "reserve_soc": 0.2, "mode_soc": 0.2}
    home |= {
        "mode": "self_consumption",
        "load": meter | {"select": "GC"},
        "solar": meter | {"select": "GG", "scale": 3},
    }
    market = {
        "prices": {"path": data / "pjm_prices/rt_hrl_lmps_2022-07.xlsx"},
        "regulation_prices": {"path": data / "pjm_prices/regulation_market_results_2022-07.xlsx"},
        "signal": {"path": data / "pjm_signal/regd_2020-07-22.csv.gz"},
        "share": 0.5,
    }
    content = {"format": 1, "name": "month", "timezone": SYDNEY, "start": "2012-01-01", "days": days, "market": market}
    content |= {"step_s": 10 if service is REGULATION else 20, "homes": [home]}
    content |= {"programs": [{"name": "month", "service": service}]}
    return prepare(checked(content, ScenarioFile, "the benchmark", Path()))


def with_tariff(scenario: Scenario, name: str) -> Scenario:
    tariff = HomeTariff(format=1, name=name, currency="USD", timezone=SYDNEY, **TARIFFS[name])
    return replace(scenario, agreements=Agreements(scenario.agreements.households, tariff))


def month_line(service: str, tariff: str, outcome: Outcome) -> str:
    (statement,) = outcome.settlement.statements
    repayment, bills = statement.units[0].repayment, outcome.true_bills(0)
    assert repayment
    assert bills
    stated = (repayment.bill_without_cents or 0) / 100
    summary = outcome.summary()
    return (
        f"{service}, {tariff}: revenue {summary['revenue']}, repaid {statement.repayment_cents / 100}, "
        f"owner's net {summary['least_net_gain']} (stated {(statement.net_gain_cents or 0) / 100}), "
        f"operator's net {summary['operator_net']}, bill without the fleet {bills.without_fleet:.2f} "
        f"(stated {stated}, {stated / bills.without_fleet - 1:+.2%}), with it {bills.with_fleet:.2f} "
        f"(stated {(repayment.bill_with_cents or 0) / 100}), score {summary['score']}, {summary['problems']}"
    )


def month_case(data: Path, days: float, tariff: str | None) -> str:
    """Regulation does not depend on the tariff, so it is run once and settled under each."""
    if tariff:
        return month_line("arbitrage", tariff, run(with_tariff(real_home(data, ARBITRAGE, days), tariff)))
    outcome = run(real_home(data, REGULATION, days))
    settled = {name: replace(outcome, scenario=with_tariff(outcome.scenario, name)) for name in TARIFFS}
    return "\n".join(month_line("regulation", name, outcome) for name, outcome in settled.items())


def week_case(days: float, case: tuple[float, bool]) -> str:
    stated_efficiency, with_program = case
    usual = {"count": 2, "efficiency": 0.93, "stated_efficiency": stated_efficiency, "tariff": "net-billing"}
    hybrid = usual | {"capacity_kwh": [8, 12], "power_kw": 5, "load_kw": [0.5, 0.8], "solar_kw": [3, 4.5]}
    homes = [
        hybrid | {"device": "sunspec", "mode": "self_consumption", "reserve_soc": 0.2},
        hybrid | {"device": "solis", "mode": "backup"},
        usual | {"device": "voltronic-pi30", "capacity_kwh": [3, 4], "power_kw": 3, "load_kw": [0.25, 0.4]},
    ]
    service = {"kind": "fixed", "power_w": -6000, "basis": "grid"}
    content = {"format": 1, "name": "week", "timezone": "UTC", "start": "2026-06-01", "days": days, "homes": homes}
    content |= {"market": {"hourly_price_per_mwh": [100] * 24}}
    content |= {"programs": [{"name": "evening", "hours": "18:00-20:00", "service": service}] * with_program}
    outcome = run(prepare(checked(content, ScenarioFile, "the benchmark", Path())))
    summary = outcome.summary()
    if not with_program:
        return f"no program, stated {stated_efficiency}: revenue {summary['revenue']}, paid {summary['to_owners']}"
    true_w, reported_w = outcome.true_change_w, np.nan_to_num(outcome.reported_change_w)
    hourly_error_w = (reported_w - true_w).reshape(-1, 12).mean(axis=1)
    ways = {"reduction": np.minimum, "rebound": np.maximum}
    errors = [f"{name} {way(reported_w, 0).sum() / way(true_w, 0).sum() - 1:+.2%}" for name, way in ways.items()]
    hour_by_hour = 12 * np.abs(hourly_error_w).sum() / np.abs(true_w).sum()
    return f"efficiency 0.93, stated {stated_efficiency}: {', '.join(errors)}, hour by hour {hour_by_hour:.2%}"


def pakistan_case(days: float, case: tuple[str, int]) -> str:
    name, seed = case
    file = read_scenario("pakistan").model_copy(update={"days": days})
    if name == "the program alone":
        file = file.model_copy(update={"recovery": RecoverySettings(after_power_cuts=False)})
    outcome = run(prepare(file, seed))
    peaks = [f"{peak.without_fleet_w / 1000:.1f} to {peak.with_fleet_w / 1000:.1f}" for peak in outcome.daily_peaks]
    return f"{name}, seed {seed}: daily peaks in kW {', '.join(peaks)}; {outcome.summary()}"


def rebound_case(hours: float) -> str:
    homes = {"count": 50, "device": "growatt-spf", "capacity_kwh": [2, 3.6], "power_kw": 3, "load_kw": [0.5, 0.7]}
    service = {"kind": "fixed", "power_w": -18_000, "basis": "grid"}
    content = {"format": 1, "name": "rebound", "timezone": "UTC", "start": "2026-06-01", "days": 0.35, "homes": [homes]}
    content |= {"market": {"hourly_price_per_mwh": [100] * 24}, "recovery": {"hours": hours}}
    content |= {"programs": [{"name": "event", "hours": "00:10-02:10", "service": service}]}
    outcome = run(prepare(checked(content, ScenarioFile, "the benchmark", Path())))
    change_kw = outcome.true_change_w / 1000
    lasted_h = (change_kw > 1).sum() / 12
    figures = f"delivered {change_kw[2:26].mean():.1f} kW, rebound {change_kw.max():.1f} kW, for {lasted_h:.1f} h"
    return f"recovery.hours = {hours:g}: {figures}, {outcome.record.most_flash_writes} writes to flash at most"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("part", choices=("month", "week", "rebound", "pakistan"))
    parser.add_argument("data", nargs="?", type=Path, default=Path("data"))
    parser.add_argument("--days", type=float)
    parser.add_argument("--arbitrage-only", action="store_true")
    parser.add_argument("--processes", type=int, default=2)
    asked = parser.parse_args()
    logging.disable(logging.WARNING)
    with ProcessPoolExecutor(asked.processes) as pool:
        if asked.part == "month":
            lines = pool.map(
                partial(month_case, asked.data, asked.days or 31), [*([] if asked.arbitrage_only else [None]), *TARIFFS]
            )
        elif asked.part == "week":
            lines = pool.map(partial(week_case, asked.days or 7), [(0.95, True), (0.91, True), (0.95, False)])
        elif asked.part == "rebound":
            lines = pool.map(rebound_case, [0, 4])
        else:
            cases = [(name, seed) for name in ("as shipped", "the program alone") for seed in (1, 2)]
            lines = pool.map(partial(pakistan_case, asked.days or 2.375), cases)
        for line in lines:
            print(line, flush=True)


if __name__ == "__main__":
    main()
