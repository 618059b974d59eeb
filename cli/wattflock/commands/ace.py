import logging
from pathlib import Path
from typing import Annotated

import numpy as np

from wattflock.flags.options import Json, within
from wattflock.flags.series import SeriesFlags
from wattflock.output import print_result, write_csv
from wattflock_controller.accounts.score import mileage
from wattflock_controller.feeds.signal_file import signal_from_ace
from wattflock_protocols import InputError


def ace(
    file: Path,
    /,
    *,
    out: Path,
    full_scale: Annotated[float | None, within(0, above=True)] = None,
    flags: SeriesFlags | None = None,
    as_json: Json = False,
) -> None:
    """Scale an area control error, such as NYISO's, into a signal. A negative error asks for discharge.

    Example: `wattflock ace samples/ace.csv --full-scale 200 --out ace-signal.csv`

    Run `wattflock samples` first, to write the example's synthetic input.

    Parameters
    ----------
    file
        A table of time and error.
    out
        The signal file to write.
    full_scale
        The error, in the file's unit, that asks for full power: the market's regulation requirement. Without it, the
        size that 99% of the file stays within.
    """
    series = (flags or SeriesFlags()).read(file, any_unit=True)
    if not (full_scale := full_scale or float(np.quantile(np.abs(series.values), 0.99))):
        raise InputError(f"{file} is nearly all 0. Give --full-scale")
    signal = signal_from_ace(series, full_scale)
    if series.values.min() > 0 or series.values.max() < 0:
        logging.warning(
            "%s: it never changes sign, so the signal only goes one way. Is it an area control error?", file
        )
    write_csv(out, {"time_s": signal.time_s.round(3), "signal": signal.values.round(6)}, file)
    per_hour = 3600 * mileage(signal.values) / float(series.duration_s.sum())
    print_result({"full_scale": full_scale, "rows": len(series), "mileage_per_hour": per_hour}, as_json=as_json)
