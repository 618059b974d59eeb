"""Where the demo's homes are. Each street is one group, and has one transformer."""

import math
from collections import defaultdict
from collections.abc import Sequence

from wattflock_controller.grid.topology import GridSettings, Node
from wattflock_protocols.topics import Address
from wattflock_simulator.physics.homes import Home

_FEWEST_STREETS = 3
_MOST_HOMES_PER_STREET = 50
_STREETS_PER_FEEDER = 2
_PEAK_OVER_USUAL_LOAD = 1.5  # the furthest that a simulated house's load wanders
_OTHER_LOAD_SHARE = 0.5  # what a feeder's customers without a battery draw, as a share of its transformers' ratings
_RATING_STEP_KW = 5


def street_addresses(homes: int) -> list[Address]:
    """An address for each home. The streets differ in size by one home at most."""
    streets = max(min(homes, _FEWEST_STREETS), math.ceil(homes / _MOST_HOMES_PER_STREET))
    return [Address(f"street-{number * streets // homes + 1}", f"home-{number + 1}") for number in range(homes)]


def street_grid(homes: Sequence[Home], addresses: Sequence[Address]) -> GridSettings:
    """The ratings leave room for every battery at full power, so they never take anything from the score."""
    peak_kw = defaultdict[str, float](float)
    for home, address in zip(homes, addresses, strict=True):
        importing_w = home.max_charge_w + _PEAK_OVER_USUAL_LOAD * home.usual_load_w
        peak_kw[address.group] += max(importing_w, home.max_discharge_w) / 1000

    nodes: dict[str, Node] = {}
    beneath_kw = defaultdict[str, float](float)
    for index, (street, street_kw) in enumerate(peak_kw.items()):
        feeder = f"feeder-{index // _STREETS_PER_FEEDER + 1}"
        transformer = Node(parent=feeder, rating_kw=_rating_kw(street_kw), units=(f"{street}/*",))
        nodes[f"transformer-{index + 1}"] = transformer
        beneath_kw[feeder] += transformer.rating_kw
    for feeder, transformers_kw in beneath_kw.items():
        other_kw = _OTHER_LOAD_SHARE * transformers_kw
        nodes[feeder] = Node(rating_kw=_rating_kw(transformers_kw + other_kw), other_load_kw=other_kw)
    return GridSettings(nodes=nodes)


def _rating_kw(peak_kw: float) -> float:
    """The smallest round rating that carries the peak, after the controller has kept its margin."""
    needed_kw = peak_kw / (1 - GridSettings().margin)
    return _RATING_STEP_KW * math.ceil(needed_kw / _RATING_STEP_KW)
