"""Which units sit under which transformers, and those under which feeders."""

import re
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from wattflock_controller.dispatch.tree import Tree
from wattflock_controller.feeds.records import Records
from wattflock_controller.foundation.arrays import Floats
from wattflock_protocols import InputError
from wattflock_protocols.config import ConfigPath, Section
from wattflock_protocols.topics import ID, Address, Id

_UNITS = rf"{ID}/({ID}|\*)"
_DEEPEST = 8


class Node(Section):
    parent: Id | None = None
    rating_kw: Annotated[float, Field(gt=0, le=1e9)]
    other_load_kw: Annotated[float, Field(ge=-1e9, le=1e9)] = 0.0  # that no agent or meter reports
    units: tuple[Annotated[str, Field(pattern=f"^{_UNITS}$")], ...] = ()  # group/id, or group/* for the rest of one


class GridSettings(Section):
    topology: ConfigPath | None = None
    nodes: dict[Id, Node] = Field(default={})
    margin: Annotated[float, Field(ge=0, le=0.5)] = 0.03  # of each rating, for what loads do between two cycles

    @model_validator(mode="after")
    def _only_one(self) -> Self:
        if self.topology and self.nodes:
            raise ValueError("give a topology file, or nodes, but not both")
        return self


@dataclass(frozen=True)
class Topology:
    """Its nodes are in the order of a table of contents, after node 0."""

    names: list[str]
    tree: Tree
    other_load_w: Floats
    _homes: Mapping[str, int]

    @classmethod
    def of(cls, nodes: Mapping[str, Node], source: str = "grid.nodes") -> "Topology":
        paths = {name: _path(name, nodes, source) for name in nodes}
        names = ["", *sorted(nodes, key=paths.__getitem__)]
        numbers, homes = {name: number for number, name in enumerate(names)}, dict[str, int]()
        for name, node in nodes.items():
            for unit in node.units:
                if homes.setdefault(unit, numbers[name]) != numbers[name]:
                    raise InputError(f"{source}: {unit} is under both {names[homes[unit]]} and {name}")
        ordered = [nodes[name] for name in names[1:]]
        parent = np.array([0, *(numbers[node.parent or ""] for node in ordered)])
        tree = Tree(parent, np.array([np.inf, *(1000 * node.rating_kw for node in ordered)]))
        return cls(names, tree, np.array([0.0, *(1000 * node.other_load_kw for node in ordered)]), homes)

    def groups_together(self) -> list[frozenset[str]]:
        """For each node at the top, the groups that have units beneath it."""
        beneath = defaultdict[int, set[str]](set)
        for units, node in self._homes.items():
            beneath[self.tree.paths[node][0]].add(units.partition("/")[0])
        return list(map(frozenset, beneath.values()))

    def node_of(self, address: Address) -> int:
        return self._homes.get(str(address)) or self._homes.get(f"{address.group}/*", 0)


def load_topology(settings: GridSettings) -> Topology:
    if settings.topology:
        return Topology.of(_read_nodes(settings.topology), str(settings.topology))
    return Topology.of(settings.nodes)


def _path(name: str, nodes: Mapping[str, Node], source: str) -> list[str]:
    path = [name]
    while parent := nodes[path[0]].parent:
        if parent not in nodes:
            raise InputError(f"{source}: {path[0]} is under {parent}, and there is no such transformer or feeder")
        if parent in path:
            raise InputError(f"{source}: {' > '.join([parent, *path[: path.index(parent) + 1]])} is a loop")
        if len(path) == _DEEPEST:
            raise InputError(f"{source}: {name} is more than {_DEEPEST} levels down")
        path.insert(0, parent)
    return path


def _read_nodes(path: Path) -> dict[str, Node]:
    """A row for each feeder, transformer and unit."""
    nodes, units = dict[str, Node](), []
    for record in Records(path, "feeder or transformer", ("id", "parent", "rating_kw"), ("other_load_kw",)):
        name, parent = (record.text(column).lower() for column in ("id", "parent"))
        if re.fullmatch(_UNITS, name):
            units.append((record, name, parent))
            continue
        if not re.fullmatch(ID, name) or not re.fullmatch(f"({ID})?", parent):
            raise record.error("ids are of letters, digits, _ and -, and a unit is written group/id")
        if name in nodes:
            raise record.error(f"{name} comes twice")
        rating_kw, other_kw = record.number("rating_kw"), record.number("other_load_kw")
        if rating_kw is None or not 0 < rating_kw <= 1e9 or abs(other_kw or 0) > 1e9:
            raise record.error(f"{name} needs a rating_kw above 0, and figures under 1e9")
        if other_kw is None and (other := record.text("other_load_kw")).strip("-"):
            raise record.error(f"the other_load_kw of {name} is {other!r}. Give a number, or leave it empty for none")
        joined = f"{record.text('rating_kw')},{record.text('other_load_kw')}"
        if re.fullmatch(r"\d,\d{3}", joined) and record.table.delimiter == ",":  # over ten times its rating
            raise record.error(f"is rating_kw {joined}? Write it without thousands separators")
        nodes[name] = Node(parent=parent or None, rating_kw=rating_kw, other_load_kw=other_kw or 0.0)
    beneath: dict[str, list[str]] = {name: [] for name in nodes}
    for record, name, parent in units:
        if parent not in nodes:
            raise record.error(f"{name} is under {parent or 'nothing'}, and there is no such transformer or feeder")
        beneath[parent].append(name)
    return {name: node.model_copy(update={"units": tuple(beneath[name])}) for name, node in nodes.items()}
