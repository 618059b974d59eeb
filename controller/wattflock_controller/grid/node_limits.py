"""Limits that a grid operator sets on a node for a time. They may differ for import and for export."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from wattflock_controller.foundation.arrays import Floats


class NodeLimit(NamedTuple):
    node: str
    start_s: float  # since 1970
    end_s: float
    import_w: float | None
    export_w: float | None


class Band(NamedTuple):
    """The flows that each node may carry: those within `half_w` of `middle_w`. Positive flows to the homes."""

    middle_w: Floats
    half_w: Floats


def band_at(rating_w: Floats, limits: Iterable[NodeLimit], numbers: Mapping[str, int], wall_s: float) -> Band:
    """A limit can only narrow a node's own rating."""
    most_w, least_w = rating_w.copy(), -rating_w
    for name, start_s, end_s, import_w, export_w in limits:
        if start_s <= wall_s < end_s and (node := numbers.get(name)):
            most_w[node] = min(most_w[node], np.inf if import_w is None else import_w)
            least_w[node] = max(least_w[node], -np.inf if export_w is None else -export_w)
    return Band(np.append(0.0, (most_w[1:] + least_w[1:]) / 2), (most_w - least_w) / 2)


def soon(limits: Iterable[NodeLimit], wall_s: float) -> tuple[NodeLimit, ...]:
    """Those of this hour and the next, which is all that another seat needs to hear."""
    hour_s = wall_s // 3600 * 3600
    return tuple(limit for limit in limits if limit.end_s > hour_s and limit.start_s < hour_s + 7200)
