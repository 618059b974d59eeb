import numpy as np
import pytest

from wattflock_controller.accounts import jain_index, score_pjm_2025
from wattflock_controller.feeds._signal_file import read_signal
from wattflock_protocols import InputError


def test_the_score_by_hand_looks_only_at_every_tenth_second():
    # Errors of 0 and 2, against 0.5 * 4 + 0.5 * 12.
    assert score_pjm_2025([0, 5, 10, 15], [2, 9, -6, 9], [2, 0, -4, 0], 12) == pytest.approx(1 - 1 / 8)


@pytest.mark.parametrize(("late_s", "published"), [(2, 0.980), (4, 0.959), (10, 0.900)])
def test_a_late_but_perfect_response_to_regd(data, late_s, published):
    signal = read_signal(data / "pjm_signal/reg-d.CSV")
    response = np.interp(signal.time_s - late_s, signal.time_s, signal.values)
    assert score_pjm_2025(signal.time_s, signal.values, response, 1) == pytest.approx(published, abs=0.001)


def test_nothing_assigned_has_no_score():
    assert score_pjm_2025([], [], [], 1) is None
    assert score_pjm_2025([0, 10], [0, 0], [0, 0], 0) is None


@pytest.mark.parametrize("response", [[1, np.nan], [1, 2, 3]])
def test_a_response_that_cannot_be_scored_is_refused(response):
    with pytest.raises(InputError):
        score_pjm_2025([0, 10], [1, 1], response, 1)


@pytest.mark.parametrize(("use", "index"), [([3, 3, 3], 1), ([5, 5, 0, 0], 0.5), ([0, 0], None), ([], None)])
def test_jain_index(use, index):
    assert jain_index(use) == index
