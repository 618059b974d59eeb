"""Reports as single HTML files, with their plots inside, and as CSV."""

import csv
import io
from collections.abc import Iterable
from functools import cache
from typing import TYPE_CHECKING

from jinja2 import ChoiceLoader, Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from wattflock_protocols import __version__

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def render(package: str, template: str, **values: object) -> str:
    """Fill a template from `package`, which may extend report.html. Values are escaped."""
    return _environment(package).get_template(template).render(version=__version__, **values)


def csv_text(rows: Iterable[Iterable[object]]) -> str:
    def safe(value: object) -> object:
        """A spreadsheet would run such text as a formula."""
        return f"'{value}" if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")) else value

    text = io.StringIO()
    csv.writer(text).writerows(map(safe, row) for row in rows)
    return text.getvalue()


def svg(figure: "Figure") -> Markup:
    drawing = io.StringIO()
    styled(figure).savefig(drawing, format="svg", metadata={"Date": None})
    return Markup(drawing.getvalue()[drawing.getvalue().index("<svg") :])


def styled(figure: "Figure") -> "Figure":
    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(color="0.92")
        axes.set_axisbelow(True)
    return figure


@cache
def _environment(package: str) -> Environment:
    loader = ChoiceLoader([PackageLoader(package), PackageLoader("wattflock_controller")])
    return Environment(loader=loader, autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True)
