from pathlib import Path
from typing import Annotated

import numpy as np

from wattflock.flags.options import Json, within
from wattflock.flags.series import SeriesFlags
from wattflock.output import print_result
from wattflock_controller.accounts.rules import RULES, RulesName
from wattflock_controller.accounts.score import mileage, score_pjm_classic
from wattflock_protocols import InputError


def score(
    trace: Path,
    /,
    *,
    rules: RulesName = "pjm-2025",
    kw: Annotated[float | None, within(0, above=True)] = None,
    as_json: Json = False,
) -> None:
    """Score a regulation trace, over its whole length.

    Example: `wattflock score samples/trace.csv --rules pjm-classic`

    Run `wattflock samples` first, to write the example's synthetic input.

    Parameters
    ----------
    trace
        A table with the columns time_s, target_w and delivered_w, and optionally base_w and assigned_w.
    rules
        The market's rules.
    kw
        The assigned capacity, in place of the trace's.
    """
    series = SeriesFlags().read(trace)
    if series.kind != "trace":
        raise InputError(f"{trace} is not a trace. It needs the columns time_s, target_w and delivered_w")
    if kw is None and "assigned" not in series.extras:
        raise InputError(f"{trace} has no assigned_w column. Give the assigned capacity with --kw")
    watts, base = 1e6 if series.unit == "MW" else 1.0, series.extras.get("base", 0.0)
    assigned_w = watts * series.extras["assigned"] if kw is None else np.full(len(series), 1000 * kw)
    table = np.array(
        [series.start_s, watts * (series.values - base), watts * (series.extras["delivered"] - base), assigned_w]
    )
    usable = ~np.isnan(table).any(axis=0)
    columns = table[:, usable & (assigned_w > 0)]
    if (result := RULES[rules].score(*columns)) is None:
        raise InputError(
            f"{trace} has too little to score. It needs some assigned capacity, and for pjm-classic ten minutes"
        )
    classic = None if rules == "pjm-2025" else score_pjm_classic(*columns)
    about = {
        "mileage": mileage(columns[1] / columns[3]),
        "rows": int(usable.sum()),
        "rows_with_blanks": int((~usable).sum()),
    }
    print_result({"rules": rules, "score": result, **(classic._asdict() if classic else {}), **about}, as_json=as_json)
