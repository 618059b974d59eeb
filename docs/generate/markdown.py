"""The pieces of Markdown that the generated pages share. Each block ends with an empty line."""

import textwrap
from collections.abc import Iterable, Sequence


def paragraphs(text: str) -> list[str]:
    lines = []
    for paragraph in filter(str.strip, text.split("\n\n")):
        lines += textwrap.wrap(" ".join(paragraph.split()), 120, break_long_words=False, break_on_hyphens=False)
        lines.append("")
    return lines


def table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> list[str]:
    """A column with nothing in it is left out, and so is a table with no rows."""
    rows = list(rows)
    used = [column for column in range(len(headings)) if any(row[column] for row in rows)]
    if not used:
        return []

    def line(cells: Sequence[str]) -> str:
        texts = (" ".join(cells[column].split()).replace("|", "\\|") for column in used)
        return f"| {' | '.join(texts)} |"

    return [line(headings), "|" + "---|" * len(used), *map(line, rows), ""]


def one_of(alternatives: Sequence[str]) -> str:
    *others, last = alternatives
    return f"{', '.join(others)} or {last}" if others else last
