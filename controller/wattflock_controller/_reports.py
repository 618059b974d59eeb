"""Reports as single HTML files, with their plots inside."""

import io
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


def svg(figure: "Figure") -> Markup:
    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(color="0.92")
        axes.set_axisbelow(True)
    drawing = io.StringIO()
    figure.savefig(drawing, format="svg", metadata={"Date": None})
    return Markup(drawing.getvalue()[drawing.getvalue().index("<svg") :])


@cache
def _environment(package: str) -> Environment:
    loader = ChoiceLoader([PackageLoader(package), PackageLoader("wattflock_controller")])
    return Environment(loader=loader, autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True)
