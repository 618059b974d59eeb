import math

import numpy as np
import pytest

from wattflock_controller.planning.network.ageing import cycle_ageing

FULL_CYCLE = 3.66e-5  # the model's loss in one steady full cycle at 25 °C


@pytest.mark.parametrize(
    ("levels", "celsius", "cycles", "lost"),
    [
        ([0, 1, 0], 25, 1, FULL_CYCLE),
        ([0, 0.25, 0.5, 0.75, 1, 0.75, 0.5, 0.25, 0], 25, 1, FULL_CYCLE),
        ([0, 1, 0], 35, 1, FULL_CYCLE * math.exp(0.693 * 298 / 308)),
        ([0.25, 0.75, 0.25], 25, 0.5, FULL_CYCLE / 2 * math.exp(-0.5 / 0.717)),
        ([0.5, 1, 0.5], 25, 0.5, FULL_CYCLE / 2 * math.exp(-0.5 / 0.717 + 0.916)),
        ([0.9, 0.9], 25, 0, 0),
    ],
)
def test_the_loss_grows_with_the_swing_the_mean_soc_and_the_temperature(levels, celsius, cycles, lost):
    assert cycle_ageing(np.array(levels), 1, celsius) == pytest.approx((cycles, lost))


def test_each_day_takes_its_share_of_what_is_left():
    levels = np.append(np.tile([0.0, 1], 1000), 0)
    assert cycle_ageing(levels, 12, 25) == pytest.approx((1000, 1 - (1 - FULL_CYCLE) ** 1000))
