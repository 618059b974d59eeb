import sys
from pathlib import Path
from typing import Annotated, Literal

from cyclopts import Parameter

from wattflock.flags.options import Json, within
from wattflock.output import print_result, writing
from wattflock.running import run_until_stopped
from wattflock_controller.foundation.reports import render
from wattflock_protocols import InputError
from wattflock_simulator.faults.campaign import Campaign
from wattflock_simulator.studies import STUDIES, StudyName
from wattflock_simulator.studies.finding import Inputs


def study(
    *names: Literal[StudyName, "faults"],
    long_island: Path | None = None,
    zones: Path | None = None,
    signal: Path | None = None,
    regulation_prices: Path | None = None,
    load: Path | None = None,
    real_time: Path | None = None,
    runs: Annotated[int, within(1, 1000)] = 10,
    seed: Annotated[int, within(0)] = 1,
    out: Path = Path("study.html"),
    seeds: Annotated[int, within(1, 10_000)] = 1,
    homes: Annotated[int, within(7, 100), Parameter(alias="--units")] = 14,
    duration: Annotated[float, within(12, 300)] = 20.0,
    outage: Annotated[bool, Parameter(negative="--no-outage")] = True,
    jobs: Annotated[int, within(1, 64)] = 1,
    as_json: Json = False,
) -> None:
    """Run the papers' experiments again, and write a report with our figures beside theirs.

    A study that lacks its market file says so in the report.

    `faults` is the fault campaign. It runs alone, writes no report, and exits with 1 if a promise was broken.

    Example: `wattflock study npv --out study.html`, or `wattflock study faults --seeds 3`

    Parameters
    ----------
    names
        Which studies. Without any, all but `faults`.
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
        The seed for the random choices. For `faults`, the first seed.
    out
        The report.
    seeds
        For `faults`: how many runs, each with the next seed.
    homes
        For `faults`: simulated homes.
    duration
        For `faults`: seconds of faults in each run.
    outage
        For `faults`: end each run with one fault that lasts over a minute, to check the alarms.
    jobs
        For `faults`: how many runs go side by side.
    """
    papers = [name for name in names if name != "faults"]
    if "faults" in names:
        if papers:
            raise InputError(f"faults runs alone. Run {papers[0]} with another command")
        _faults(Campaign(range(seed, seed + seeds), homes, duration, outage=outage, jobs=jobs), as_json=as_json)
        return
    inputs, findings = Inputs(runs, seed, long_island, zones, signal, regulation_prices, load, real_time), {}
    for name in papers or STUDIES:
        print(f"Running {name}", file=sys.stderr)
        findings[name] = STUDIES[name](inputs)
    with writing(out, long_island, zones, signal, regulation_prices, load, real_time):
        out.write_text(render("wattflock_simulator", "study.html", findings=findings.values()), encoding="utf-8")
    tables = {str(name): finding.tables for name, finding in findings.items()} if as_json else {}
    print_result({"report": str(out), **tables}, as_json=as_json)


def _faults(campaign: Campaign, *, as_json: bool) -> None:
    run_until_stopped(campaign.run(lambda line: print(line, file=sys.stderr)))
    result = campaign.result()
    if not as_json:
        del result["details"], result["by_seed"]  # the progress has shown them
    print_result(result, as_json=as_json)
    if campaign.violations or not campaign.finished:
        sys.exit(1 if campaign.violations else 130)
