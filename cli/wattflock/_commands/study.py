import sys
from pathlib import Path
from typing import Annotated

from wattflock._options import Json, within
from wattflock._output import print_result, writing
from wattflock_controller._reports import render
from wattflock_simulator._studies import STUDIES, StudyName
from wattflock_simulator._studies.finding import Inputs


def study(
    *names: StudyName,
    long_island: Path | None = None,
    zones: Path | None = None,
    signal: Path | None = None,
    regulation_prices: Path | None = None,
    load: Path | None = None,
    real_time: Path | None = None,
    runs: Annotated[int, within(1, 1000)] = 10,
    seed: Annotated[int, within(0)] = 1,
    out: Path = Path("study.html"),
    as_json: Json = False,
) -> None:
    """Run the papers' experiments again, and write a report with our figures beside theirs.

    A study that lacks its market file says so in the report.

    Example: `wattflock study fairness npv --out study.html`

    Parameters
    ----------
    names
        Which studies. Without any, all of them.
    long_island
        NYISO's day-ahead prices for Long Island, 2016 to 2018.
    zones
        NYISO's day-ahead prices for every zone, for any period.
    signal
        A RegD signal. Without it, a synthetic one.
    regulation_prices
        PJM's regulation prices, or NYISO's.
    load
        A site's load, for some months.
    real_time
        NYISO's real-time prices for Long Island.
    runs
        Random fleets for each size, for which the paper used 100; and hours or days of signal.
    seed
        Picks them.
    out
        The report.
    """
    inputs, findings = Inputs(runs, seed, long_island, zones, signal, regulation_prices, load, real_time), {}
    for name in names or STUDIES:
        print(f"Running {name}", file=sys.stderr)
        findings[name] = STUDIES[name](inputs)
    with writing(out, long_island, zones, signal, regulation_prices, load, real_time):
        out.write_text(render("wattflock_simulator", "study.html", findings=findings.values()), encoding="utf-8")
    tables = {str(name): finding.tables for name, finding in findings.items()} if as_json else {}
    print_result({"report": str(out), **tables}, as_json=as_json)
