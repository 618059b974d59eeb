"""Which column, and which zone, node or meter, `--select` picks."""

import unicodedata
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass

from wattflock_protocols import InputError

from .layouts import Layout
from .rows import Row

_MOST_NAMES = 50_000  # in one column


@dataclass(frozen=True)
class Selection:
    column: str | None  # None where there is a column for each day, and all are read
    names: Mapping[int, str]  # by the place of each key or label among the layout's: the name that rows must have

    def keeps(self, layout: Layout) -> Callable[[Row], bool]:
        columns = layout.keys + layout.labels
        wanted = [(columns[place], name, _folded(name)) for place, name in self.names.items() if place < len(columns)]
        return lambda row: all(row.cell(at) == name or _folded(row.cell(at)) == folded for at, name, folded in wanted)


def select(source: str, layout: Layout, named_rows: Iterable[tuple[str, ...]], wanted: str | None) -> Selection:
    """`named_rows` has the keys of each row, and then its labels."""
    combinations = set[tuple[str, ...]]()
    for names in named_rows:
        if len(combinations) >= _MOST_NAMES:  # labels such as remarks can differ in every row
            names = names[: len(layout.keys)]
        combinations.add(names)
    chosen: dict[int, str] = {}
    column = layout.default
    options = _options(combinations, chosen)
    for name in _selected(source, wanted, layout, options):
        if (place := next((place for place, names in options.items() if name in names), None)) is None:
            column = name
        else:
            chosen[place] = name
    for place in range(len(layout.keys)):
        names_left = _options(combinations, chosen).get(place, set())
        if len(names_left) > 1 and not layout.same_everywhere:
            count = len(names_left)
            raise InputError(f"{source} has {count} zones or nodes. Pick one with --select: {listed(names_left)}")
        if names_left:
            chosen[place] = min(names_left)
    if layout.column_per_day and column is None:
        return Selection(None, chosen)
    if column is None and len(layout.values) > 1:
        count = len(layout.values)
        raise InputError(f"{source} has {count} value columns. Pick one with --select: {listed(layout.values)}")
    return Selection(column or next(iter(layout.values)), chosen)


def listed(names: Collection[str]) -> str:
    shown = sorted(names)[:30]
    return ", ".join(shown) + (f", and {len(names) - len(shown)} more" if len(names) > len(shown) else "")


def _options(combinations: set[tuple[str, ...]], chosen: Mapping[int, str]) -> dict[int, set[str]]:
    """The names in each column, among the rows that have the chosen ones, with one spelling of each."""
    spellings: dict[int, dict[str, str]] = {}
    for names in sorted(combinations, reverse=True):
        if all(place >= len(names) or _folded(names[place]) == _folded(name) for place, name in chosen.items()):
            for place, name in enumerate(names):
                if name:
                    spellings.setdefault(place, {})[_folded(name)] = name
    return {place: set(spellings[place].values()) for place in sorted(spellings)}


def _selected(source: str, wanted: str | None, layout: Layout, options: Mapping[int, set[str]]) -> list[str]:
    """A comma separates two names, unless it is part of one. A label is tried only if no key or column fits."""
    if not wanted:
        return []
    main = set(layout.values).union(*(names for place, names in options.items() if place < len(layout.keys)))
    every = main.union(*options.values())
    selected = []
    for part in [wanted] if _matches(wanted, every) else wanted.split(","):
        exact = [name for name in every if name.casefold() == part.strip().casefold()]
        found = exact[:1] or _matches(part.strip(), main) or _matches(part.strip(), every)
        if len(found) != 1:
            raise InputError(f"{source}: --select {part!r} fits {len(found) or 'none'} of: {listed(found or main)}")
        selected.append(found[0])
    return selected


def _matches(wanted: str, names: Collection[str]) -> list[str]:
    """The exact name, or else those that start so, or else those that contain it, in any case."""
    wanted = wanted.casefold()
    for fits in (str.__eq__, str.startswith, str.__contains__):
        if found := [name for name in sorted(names) if fits(name.casefold(), wanted)]:
            return found
    return []


def _folded(key: str) -> str:
    """So that one zone, typed in two ways, is not taken for two."""
    return unicodedata.normalize("NFKC", key).casefold().rstrip(". ")
