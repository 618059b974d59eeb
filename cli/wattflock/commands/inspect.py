from pathlib import Path

from wattflock.flags.options import Json
from wattflock.flags.series import SeriesFlags
from wattflock.output import print_result
from wattflock_controller.feeds.summary import summarise


def inspect(file: Path, /, *, flags: SeriesFlags | None = None, as_json: Json = False) -> None:
    """Show what is understood of a file of prices, loads, signals or a trace. Values are in the file's own unit.

    Example: `wattflock inspect samples/homes.csv --select solar_kw`

    Run `wattflock samples` first, to write the example's synthetic input.

    Parameters
    ----------
    file
        A CSV, a workbook, an HTML table or JSON, a gzip or zip of them, or a folder.
    """
    flags = flags or SeriesFlags()
    summary = summarise(flags.whole(file, quietly=True).between(flags.first, flags.last))
    print_result(summary.model_dump(exclude_none=not as_json), as_json=as_json)
