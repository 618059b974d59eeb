from pathlib import Path
from typing import Annotated

import numpy as np

from wattflock.flags.options import Json, within
from wattflock.flags.series import SeriesFlags
from wattflock.output import print_result, write_csv
from wattflock_controller.accounts.rules import RULES, RulesName, hourly_credits
from wattflock_controller.feeds import read_series
from wattflock_controller.feeds.summary import utc_text
from wattflock_protocols import InputError


def credits(
    prices: Path,
    /,
    *,
    kw: Annotated[float, within(0, above=True)],
    score: Annotated[float, within(0, 1)],
    mileage: Annotated[float | None, within(0)] = None,
    mileage_file: Path | None = None,
    rules: RulesName = "pjm-2025",
    flags: SeriesFlags | None = None,
    csv: Path | None = None,
    as_json: Json = False,
) -> None:
    """Work out what regulation would earn, hour by hour, at a file's prices.

    Example: `wattflock credits samples/regulation-prices.csv --kw 1000 --score 0.95 --mileage 1 --csv hours.csv`

    Run `wattflock samples` first, to write the example's synthetic input.

    Parameters
    ----------
    prices
        PJM's regulation or reserve market results, or NYISO's ancillary service prices.
    kw
        The assigned capacity.
    score
        The performance score in every hour. Under pjm-2025 and pjm-classic, a score below 0.40 earns nothing.
    mileage
        For pjm-2025, the signal's mileage over its usual mileage, which is about 1. For PJM's older rules, its mileage
        over RegA's. For NYISO's, the mileage an hour.
    mileage_file
        PJM's hourly mileage of RegD and RegA for the same dates, in place of --mileage.
    rules
        The market's rules.
    csv
        Write each hour's credit.
    """
    if (mileage is None) == (mileage_file is None):
        raise InputError("give one of --mileage and --mileage-file")
    series, by_hour = (flags or SeriesFlags()).read(prices), read_series(mileage_file) if mileage_file else None
    if by_hour and by_hour.kind != "mileage":
        raise InputError(f"{mileage_file} has no regd_hourly and rega_hourly columns")
    start_s, earned = hourly_credits(RULES[rules], series, 1000 * kw, score, by_hour or mileage or 0.0)
    if not (known := ~np.isnan(earned)).any():
        raise InputError(f"no hour has both its prices in {prices} and its mileage. Do the files cover the same dates?")
    if csv:
        write_csv(csv, {"start": map(utc_text, start_s[known]), "credit": earned[known].round(4)}, prices, mileage_file)
    result = {
        "rules": rules,
        "credits": round(float(earned[known].sum()), 2),
        "currency": series.currency,
        "hours": int(known.sum()),
        "hours_left_out": int((~known).sum()),
        "hours_disqualified": int(known.sum()) if score < RULES[rules].disqualified_below else 0,
        "mean_per_day": round(24 * float(earned[known].mean()), 2),
    }
    print_result(result, as_json=as_json)
