"""The gradient-based heuristic (Eq. 11 to 16): add the best pair of a charge and a discharge until none pays."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from wattflock_controller.foundation.arrays import Floats

from .corridor import Corridor

_LEAST_GAIN_PER_MWH = 1e-6


def climb(
    corridor: Corridor, first_wh: Floats, cost: Callable[[int, float], float], sizes_wh: Sequence[float]
) -> Floats:
    """Each step's change in stored energy, improved from a feasible first schedule with each step size in turn.

    `cost` is that of a change in one step, in Wh times a price per MWh. A pair may undo part of an earlier one.
    Plain lists, since on a day's steps they are several times faster than numpy.
    """
    change, stored_wh = first_wh.tolist(), corridor.start_wh + first_wh.cumsum()
    least, most = corridor.least_wh.tolist(), corridor.most_wh.tolist()
    above, below = (corridor.ceiling_wh - stored_wh).tolist(), (stored_wh - corridor.floor_wh).tolist()
    steps, tiny = range(len(change)), 1e-6 * min(sizes_wh)
    paid = [cost(step, change[step]) for step in steps]
    up, down, buy, sell = ([0.0] * len(change) for _ in range(4))

    def quote(step: int, size: float) -> None:
        """How far the step can move each way, and at what price. A move stops at zero, where the price jumps."""
        now = change[step]
        up[step] = more = min(size, most[step] - now, -now if now < -tiny else size)
        down[step] = less = min(size, now - least[step], now if now > tiny else size)
        buy[step] = (cost(step, now + more) - paid[step]) / more if more > tiny else math.inf
        sell[step] = (paid[step] - cost(step, now - less)) / less if less > tiny else -math.inf

    for size in sizes_wh:
        for step in steps:
            quote(step, size)
        while pair := _best_pair(buy, sell, above, below, tiny):
            charge, discharge = pair
            between = slice(min(pair), max(pair))
            shrinks, grows = (above, below) if charge < discharge else (below, above)
            amount = min(up[charge], down[discharge], *shrinks[between])
            costs = cost(charge, change[charge] + amount), cost(discharge, change[discharge] - amount)
            bought, sold = (costs[0] - paid[charge]) / amount, (paid[discharge] - costs[1]) / amount
            if sold - bought <= _LEAST_GAIN_PER_MWH:
                # A negative price makes the cost concave, so part of a move can be worse than its quote.
                buy[charge], sell[discharge] = max(buy[charge], bought), min(sell[discharge], sold)
                continue
            change[charge] += amount
            change[discharge] -= amount
            paid[charge], paid[discharge] = costs
            shrinks[between] = [room - amount for room in shrinks[between]]
            grows[between] = [room + amount for room in grows[between]]
            quote(charge, size)
            quote(discharge, size)
    return np.array(change)


def _best_pair(
    buy: list[float], sell: list[float], above: list[float], below: list[float], tiny: float
) -> tuple[int, int] | None:
    """Eq. 13 in one pass. No pair spans a step at which the battery would overfill, or run below its floor."""
    best, pair = _LEAST_GAIN_PER_MWH, None
    cheapest, dearest, cheapest_at, dearest_at = math.inf, -math.inf, 0, 0
    for step, asked in enumerate(buy):
        offered = sell[step]
        if offered - cheapest > best:
            best, pair = offered - cheapest, (cheapest_at, step)
        if dearest - asked > best:
            best, pair = dearest - asked, (step, dearest_at)
        if above[step] <= tiny:
            cheapest = math.inf
        elif asked < cheapest:
            cheapest, cheapest_at = asked, step
        if below[step] <= tiny:
            dearest = -math.inf
        elif offered > dearest:
            dearest, dearest_at = offered, step
    return pair
