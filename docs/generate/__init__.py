"""The parts of the manual that are written from the code. To write them again: python -m docs.generate"""

from pathlib import Path

from docs.generate import api, commands, devices

_REFERENCE = Path(__file__).parents[1] / "reference"
_BEGIN = "<!-- generated -->\n"
_END = "<!-- end -->"

PAGES = {
    _REFERENCE / "api.md": api.lines,
    _REFERENCE / "commands.md": commands.lines,
    _REFERENCE / "devices.md": devices.lines,
}


def up_to_date(page: Path) -> str:
    """The page's text, with today's lines between its two marks. What stands outside the marks is written by hand."""
    before, rest = page.read_text(encoding="utf-8").split(_BEGIN)
    _, after = rest.split(_END)
    generated = "\n".join(PAGES[page]()).rstrip()
    return f"{before}{_BEGIN}{generated}\n{_END}{after}"
