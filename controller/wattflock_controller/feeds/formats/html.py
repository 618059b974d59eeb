"""The tables of an HTML page. Some markets give one the name .xls."""

from html.parser import HTMLParser

from wattflock_controller.feeds.rows import Row, Rows
from wattflock_controller.feeds.table import Table
from wattflock_protocols import InputError

_WIDEST_SPAN = 100


def html_table(name: str, text: str) -> Table:
    """All of the page's rows, as one table. A row's line is its place among them."""
    parser = _RowParser()
    parser.feed(text)
    parser.close()
    parser.end_row()
    if not parser.rows:
        raise InputError(f"{name} is a web page with no table. It may be an error page: download the file again")
    return Table(name, Rows(parser.rows), delimiter="<")


class _RowParser(HTMLParser):
    def __init__(self) -> None:
        super().__init__()
        self.rows: list[Row] = []
        self._cells: list[list[str]] = []
        self._open: list[str] | None = None

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        if tag == "tr":
            self.end_row()
        elif tag in ("td", "th"):
            span = dict(attrs).get("colspan") or "1"
            self._open = []
            self._cells += [self._open, *[[]] * (min(int(span), _WIDEST_SPAN) - 1 if span.isdecimal() else 0)]
        elif tag == "br":
            self.handle_data(" ")

    def handle_endtag(self, tag: str) -> None:
        if tag in ("td", "th", "tr", "table"):
            self._open = None

    def handle_data(self, data: str) -> None:
        if self._open is not None:
            self._open.append(data)

    def end_row(self) -> None:
        if any(cells := [" ".join("".join(pieces).split()) for pieces in self._cells]):
            self.rows.append(Row(len(self.rows) + 1, cells))
        self._cells = []
