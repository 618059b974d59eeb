"""A network's file: pandapower's JSON, a MATPOWER .m file, or MATPOWER's matrices as JSON."""

import json
import math
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from wattflock_controller.foundation.arrays import Floats
from wattflock_controller.planning import pandapower_io
from wattflock_protocols import InputError
from wattflock_protocols.text import decode_text

from .case_units import CaseUnits, units_to_convert
from .dc_network import DcNetwork, grid_of
from .problem import Generator

_LEAST_COLUMNS = {"bus": 13, "gen": 10, "branch": 11}
_FORMATS = "Give pandapower's JSON, a MATPOWER .m file, or JSON with baseMVA, bus, gen and branch"
_OR_A_TABLE = "Mend it, or give --generators"


def read_case(path: Path, units: CaseUnits | None = None) -> tuple[DcNetwork, Callable[[], list[Generator]]]:
    """The grid, and a way to its own generators, which need not be usable if a table replaces them."""
    units = units or CaseUnits()
    try:
        text = decode_text(path.read_bytes(), path)
        case, statements = (json.loads(text), {}) if text.lstrip().startswith("{") else _parse_matlab(path, text)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    except json.JSONDecodeError as error:
        raise InputError(f"{path}, line {error.lineno}: this is not valid JSON ({error.msg})") from None
    if case.get("_class") == "pandapowerNet":
        if stated := [name for name, given in units._asdict().items() if given]:
            raise InputError(f"{path} is pandapower's, and states its units. Leave out --{stated[0].replace('_', '-')}")
        with pandapower_io.converting(path):
            grid = grid_of(pandapower_io.from_json(text), str(path))
        return grid, lambda: _usable(path, list(_pandapower_generators(grid)))
    matrices = _matrices(path, case, *units_to_convert(path, units, statements))
    with pandapower_io.converting(path):
        grid = grid_of(pandapower_io.from_matpower(case["baseMVA"], matrices), str(path))
    return grid, lambda: _usable(path, list(_matpower_generators(grid, matrices["gen"], case.get("gencost"))))


def _parse_matlab(path: Path, text: str) -> tuple[dict[str, Any], dict[int, str]]:
    """Its literal numbers, and by their lines the statements that would change them. No code is run."""
    text = re.sub(r"[%#].*", "", text)

    def line(offset: int) -> int:
        return text.count("\n", 0, offset) + 1

    def number(word: str, offset: int) -> float:
        try:
            return float(word)
        except ValueError:
            raise InputError(f"{path}, line {line(offset)}: {word!r} is not a number. Write out its value") from None

    changes = re.finditer(r"^\s*(mpc\.(?:bus|gen|branch|gencost)\s*\(.*\)\s*=.*)", text, re.MULTILINE)
    statements = {line(code.start(1)): code[1] for code in changes}
    case: dict[str, Any] = {}
    if base := re.search(r"mpc\.baseMVA\s*=\s*([^;\s]+)", text):
        case["baseMVA"] = number(base[1], base.start())
    for matrix in re.finditer(r"mpc\.(bus|gen|branch|gencost)\s*=\s*\[([^\]]*)\]", text):
        case[matrix[1]] = [
            [number(word, matrix.start(2) + row.start()) for word in words]
            for row in re.finditer(r"(?:\.\.\..*\n|[^;\n])+", matrix[2])
            if (words := re.sub(r"\.\.\..*|,", " ", row[0]).split())
        ]
    return case, statements


def _row(path: object, name: str, place: int, cells: Any, least: int) -> Floats:
    if not isinstance(cells, list) or len(cells) < least or any(type(c) not in (int, float) or c != c for c in cells):
        raise InputError(f"{path}: row {place} of {name} needs {least} numbers or more, in MATPOWER's order")
    return np.array(cells, np.float64)


def _matrices(path: Path, case: dict[str, Any], in_kw: bool, in_ohms: bool) -> dict[str, Floats]:
    if missing := [name for name in _LEAST_COLUMNS if not (isinstance(case.get(name), list) and case[name])]:
        raise InputError(f"{path} has no {missing[0]} matrix. {_FORMATS}")
    if type(base_mva := case.get("baseMVA", 0)) not in (int, float) or not 0 < base_mva < math.inf:
        raise InputError(f"{path} needs a baseMVA above 0")
    bus, gen, branch = (
        np.array([_row(path, name, place, cells, least)[:least] for place, cells in enumerate(case[name], 1)])
        for name, least in _LEAST_COLUMNS.items()
    )
    numbers, counts = np.unique(bus[:, 0], return_counts=True)
    if counts.max() > 1:
        raise InputError(f"{path}: bus {numbers[counts.argmax()]:g} is listed twice. Give each its own number")
    for name, named in (("gen", gen[:, :1]), ("branch", branch[:, :2])):
        for row, end in np.argwhere(~np.isin(named, numbers)):
            raise InputError(f"{path}: row {row + 1} of {name} is at bus {named[row, end]:g}, which is not listed")
    if in_ohms:
        if not bus[0, 9] > 0:
            raise InputError(f"{path}: row 1 of bus needs a baseKV, to convert from ohms")
        branch[:, 2:4] /= bus[0, 9] ** 2 / base_mva
    if in_kw:
        bus[:, 2:4] /= 1000
    elif bus[:, 2].sum() > 100 * gen[:, 8].sum() > 0:
        raise InputError(
            f"{path}: the load is over 100 times what its generators give. If it is in kW, give --loads-in-kw, or "
            "--kw-and-ohms if the impedances are in ohms too"
        )
    return {"bus": bus, "gen": gen, "branch": branch}


def _matpower_generators(grid: DcNetwork, gen: Floats, costs: Any) -> Iterator[Generator]:
    if not isinstance(costs, list) or len(costs) < len(gen):
        raise InputError(f"{grid.source} needs a row of gencost for each generator. {_OR_A_TABLE}")
    for place, (unit, cells) in enumerate(zip(gen, costs, strict=False), 1):
        if unit[7] > 0 and (bus := str(int(unit[0]))) in grid.nodes:
            model, start, stop, count, *terms = _row(grid.source, "gencost", place, cells, 5).tolist()
            if model != 2 or count not in (1, 2, 3) or len(terms) < count:
                raise InputError(f"{grid.source}: row {place} of gencost is not quadratic or linear. {_OR_A_TABLE}")
            square, linear, fixed = [0, 0, *terms[: int(count)]][-3:]
            yield Generator(f"g{place}", bus, unit[8], linear, square, fixed, unit[9], start_cost=start, stop_cost=stop)


def _pandapower_generators(grid: DcNetwork) -> Iterator[Generator]:
    names = {index: name for name, index in grid.buses.items()}
    costs = {(cost.et, cost.element): cost for cost in grid.net.poly_cost.itertuples()}
    for kind in ("ext_grid", "gen", "sgen"):
        for index, unit in grid.net[kind].iterrows():
            if (
                not unit.in_service
                or names[unit.bus] not in grid.nodes
                or (kind == "sgen" and unit.get("controllable") is not True)
            ):
                continue
            limits = np.array([unit.get("min_p_mw"), unit.get("max_p_mw")], np.float64)
            if limits[1] == 0 and (kind, index) not in costs:  # a synchronous condenser has no fuel to price
                yield Generator(f"{kind}-{index}", names[unit.bus], 0, 0)
                continue
            if (cost := costs.get((kind, index))) is None or np.isnan(limits[1]):
                raise InputError(f"{grid.source}: {kind} {index} needs max_p_mw, and a row of poly_cost. {_OR_A_TABLE}")
            prices = cost.cp1_eur_per_mw, cost.cp2_eur_per_mw2, cost.cp0_eur
            # An external grid's negative minimum allows export, which is not planned.
            least_mw = float(np.fmax(limits[0], 0) if kind == "ext_grid" else np.nan_to_num(limits[0]))
            yield Generator(f"{kind}-{index}", names[unit.bus], limits[1], *prices, min_mw=least_mw)


def _usable(path: Path, generators: list[Generator]) -> list[Generator]:
    if not generators:
        raise InputError(f"{path} has no generator in service. {_OR_A_TABLE}")
    for unit in generators:
        costs = np.array(
            [unit.cost_per_mw2h, unit.start_cost, unit.stop_cost, abs(unit.cost_per_mwh + unit.cost_per_h)]
        )
        if not (0 <= unit.min_mw <= unit.max_mw < math.inf and np.isfinite(costs).all() and costs.min() >= 0):
            raise InputError(
                f"{path}: generator {unit.id} at bus {unit.bus} needs finite limits of 0 or more, in order, and no "
                f"negative quadratic, start-up or shut-down cost. {_OR_A_TABLE}"
            )
    return generators
