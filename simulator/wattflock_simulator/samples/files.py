"""The list of sample files, and the writing of them into a folder."""

from pathlib import Path
from typing import NamedTuple

from wattflock_protocols import InputError

from . import _equipment, _series

_LABEL = "Synthetic sample from wattflock. All values are made up."
_COMMENT_MARKS = {".csv": "#", ".m": "%"}
_README = """\
# Synthetic samples

`wattflock samples` wrote these files for the examples in wattflock's manual and in each command's `--help`.

**Every file is synthetic.** The values come from formulas and seeded random numbers. Nothing here was measured, so a
result from these files says nothing about a real market, site or grid.

| File | Contents |
|---|---|
"""


class Sample(NamedTuple):
    name: str
    description: str
    body: str

    def text(self) -> str:
        """The file's contents. The first line is a label, so that a copy of the file still says what it is."""
        mark = _COMMENT_MARKS[Path(self.name).suffix]
        return f"{mark} {_LABEL}\n{self.body}"


def make_samples() -> list[Sample]:
    """Every call gives the same samples."""
    return [
        Sample("prices.csv", "Hourly energy prices for June 2025", _series.prices()),
        Sample("regulation-prices.csv", "Hourly regulation prices, in PJM's layout", _series.regulation_prices()),
        Sample("load.csv", "A month of a commercial site's load, with the temperature", _series.site_load()),
        Sample("homes.csv", "A month of load and solar power under one transformer", _series.homes()),
        Sample("demand.csv", "A week of a small utility's demand", _series.utility_demand()),
        Sample("signal.csv", "Two days of a regulation signal", _series.signal()),
        Sample("trace.csv", "An hour of a fleet's target and delivered power", _series.trace()),
        Sample("ace.csv", "An hour of a grid's area control error", _series.area_control_error()),
        Sample("fleet.csv", "Four household batteries", _equipment.FLEET),
        Sample("topology.csv", "A feeder with two transformers", _equipment.TOPOLOGY),
        Sample("feeder-units.csv", "Three transformers on the test feeder case33bw", _equipment.FEEDER_UNITS),
        Sample("plants.csv", "The small utility's power stations, as a merit order", _equipment.PLANTS),
        Sample("network.m", "A network of three buses, as a MATPOWER case", _equipment.NETWORK),
        Sample("generators.csv", "Two generators on that network", _equipment.GENERATORS),
        Sample("batteries.csv", "Two groups of batteries on that network", _equipment.BATTERIES),
    ]


def write_samples(samples: list[Sample], folder: Path) -> None:
    """Write the samples and a README. If any of them would replace a file with other contents, write nothing."""
    readme = _README + "".join(f"| `{sample.name}` | {sample.description} |\n" for sample in samples)
    contents = {folder / sample.name: sample.text().encode() for sample in samples}
    contents[folder / "README.md"] = readme.encode()

    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file. Give the name of a folder")
    present = [path for path in contents if path.exists() or path.is_symlink()]
    different = [path.name for path in present if not path.is_file() or path.read_bytes() != contents[path]]
    if different:
        raise InputError(
            f"{folder} already has {', '.join(different)} with other contents, so nothing was written. "
            "Move or delete what is in the way, or give another folder"
        )

    folder.mkdir(parents=True, exist_ok=True)
    for path, content in contents.items():
        if path not in present:
            path.write_bytes(content)
