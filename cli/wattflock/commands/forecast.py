from pathlib import Path

import numpy as np

from wattflock.flags.options import Json
from wattflock.flags.series import SeriesFlags
from wattflock.flags.site import ForecastFlags
from wattflock.output import print_result, write_csv
from wattflock_controller.feeds.summary import utc_text

_WINDOW_S = 900


def forecast(
    load: Path,
    /,
    *,
    flags: SeriesFlags | None = None,
    model: ForecastFlags | None = None,
    csv: Path | None = None,
    as_json: Json = False,
) -> None:
    """Measure how well a site's load can be forecast a day ahead, beside taking the same day last week.

    Errors are mean absolute percentage errors, as fractions.

    Example: `wattflock forecast samples/load.csv --csv tomorrow.csv`

    Run `wattflock samples` first, to write the example's synthetic input.

    Parameters
    ----------
    load
        The site's past load: three weeks at least.
    csv
        Write the forecast for the day after the load ends.
    """
    flags = flags or SeriesFlags()
    loads = (model or ForecastFlags()).forecaster(load, flags.read(load), flags, _WINDOW_S)
    errors = {name: error and round(error, 5) for name, error in loads.errors()._asdict().items()}
    if csv:
        day = loads.next_day()
        start_s, rows = np.unique(loads.start_s[loads.dates.index(day)], return_index=True)  # a day may skip an hour
        write_csv(csv, {"start": map(utc_text, start_s), "load_w": loads.forecast_w(day)[rows].round(1)}, load)
    print_result({"metric": "mean absolute percentage error, as a fraction"} | errors, as_json=as_json)
