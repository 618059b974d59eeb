"""Each unit's feeder loss (Eq. 2) and feeder limits (Eq. 8), from power flows at a few levels of load."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from wattflock_controller.foundation.arrays import Flags, Floats
from wattflock_protocols import InputError

from .power_flow import Flow, Network
from .schedule import FeederTerms

_LEVELS = 5
_FELT_PU = 1e-6
_BEYOND = 2.0  # a share of full power that no unit can give


class Connection(NamedTuple):
    id: str
    bus: int
    power_w: float


class Fit(NamedTuple):
    terms: list[FeederTerms]
    binding: list[list[str]]  # for each unit and step, the element that limits it most
    power_flows: int


def fit_feeder(network: Network, units: Sequence[Connection], level: Floats, when: Callable[[int], str]) -> Fit:
    """`level` multiplies the network's loads in each step, and `when` names a step.

    Each unit's loss comes from three flows: charging in full, idle, and discharging in full. The limits come from the
    same three with all units together, so each unit that bears on an element takes the same share of its power.
    """
    for unit in units:
        if unit.bus not in network.buses:
            span = f"{min(network.buses)} to {max(network.buses)}"
            raise InputError(f"{unit.id}: {network.source} has no bus {unit.bus}. Give an index from {span}")
    levels, weights = _levels(level)
    names = [when(int(np.abs(level - one).argmin())) for one in levels]
    idle = [network.solve(name, one) for name, one in zip(names, levels, strict=True)]
    for unit in units:
        if np.isnan(idle[0].voltage_pu[network.buses.index(unit.bus)]):
            raise InputError(
                f"{unit.id}: bus {unit.bus} of {network.source} has no supply. Connect it, or move the unit"
            )

    def probe(moved: Sequence[Connection]) -> list[tuple[Flow, Flow, Flow]]:
        def flow(row: int, sign: int) -> Flow:
            buses, power_w = [unit.bus for unit in moved], [sign * unit.power_w for unit in moved]
            return network.solve(names[row], levels[row], buses, power_w)

        return [(flow(row, -1), idle[row], flow(row, 1)) for row in range(len(levels))]

    alone = {place: probe([unit]) for place, unit in {unit[1:]: unit for unit in units}.items()}
    together = probe(units) if len(units) > 1 else alone[units[0][1:]]
    excess = np.array([[network.excess(flow) for flow in three] for three in together])
    constant, slope, curve = _parabola(*np.einsum("sl,lpe->pse", weights, excess))
    most, least = _root(constant, slope, curve), -_root(constant, -slope, curve)
    fit = Fit([], [], len(levels) * (1 + 2 * len(alone) + 2 * (len(units) > 1)))
    for unit in units:
        flows, power_w = alone[unit[1:]], unit.power_w or 1.0
        _, b, a = _parabola(*(weights @ np.array([[flow.loss_w for flow in three] for three in flows])).T)
        felt = _bears_on(flows[0], power_w)
        upper, lower = np.where(felt, most, _BEYOND), np.where(felt, least, -_BEYOND)
        fit.terms.append(FeederTerms(a / power_w**2, b / power_w, power_w * lower.max(1), power_w * upper.min(1)))
        fit.binding.append([network.elements[element] for element in np.minimum(upper, -lower).argmin(1)])
    return fit


def _levels(level: Floats) -> tuple[Floats, Floats]:
    """The levels to solve at, highest first, and each step's weights for the polynomial through them."""
    low, span = level.min(), np.ptp(level)
    if span < 1e-6:
        return level[:1], np.ones((len(level), 1))
    nodes = chebyshev.chebpts2(_LEVELS)[::-1]
    at_steps, at_nodes = (chebyshev.chebvander(x, _LEVELS - 1) for x in (2 * (level - low) / span - 1, nodes))
    return low + span * (nodes + 1) / 2, at_steps @ np.linalg.inv(at_nodes)


def _parabola(before: Floats, middle: Floats, after: Floats) -> tuple[Floats, Floats, Floats]:
    """The coefficients, lowest first, of the one through these values at -1, 0 and 1."""
    return middle, (after - before) / 2, (after + before) / 2 - middle


def _root(constant: Floats, slope: Floats, curve: Floats) -> Floats:
    """The largest share of full power that keeps an element within its limit, where more would not."""
    square = slope**2 - 4 * curve * constant
    root = np.sqrt(square.clip(min=0))
    with np.errstate(divide="ignore", invalid="ignore"):
        share = np.where(slope > 0, -2 * constant / (slope + root), (root - slope) / (2 * curve))
    share = np.where(square >= 0, share, -_BEYOND).clip(-_BEYOND, _BEYOND)
    worsens = (slope > 0) | ((constant <= 0) & (curve > 0))
    return np.where(worsens & (constant + slope + curve > 0), share, _BEYOND)


def _bears_on(flows: tuple[Flow, Flow, Flow], power_w: float) -> Flags:
    """Both limits of each bus whose voltage it moves, and the branches that carry a tenth of its power or more."""
    giving, _, taking = flows
    moved_pu, carried_w = np.abs(taking.voltage_pu - giving.voltage_pu), np.abs(taking.sent_w - giving.sent_w) / 2
    return np.concatenate((moved_pu > _FELT_PU, moved_pu > _FELT_PU, carried_w > 0.1 * power_w))
