import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from wattflock_controller.accounts import age, entropy_index, jain_index, score_pjm_2025
from wattflock_controller.accounts.owners import owners_returns, share_out
from wattflock_controller.accounts.rules import RULES, hourly_credits
from wattflock_controller.accounts.score import score_pjm_classic
from wattflock_controller.feeds import read_series
from wattflock_controller.feeds.signal_file import read_signal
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
def test_fairness_is_the_share_of_units_that_do_equal_work(use, index):
    assert [jain_index(use), entropy_index(use)] == pytest.approx([index, index])


def test_the_two_indices_by_hand():
    assert (jain_index([1, 3]), entropy_index([1, 3])) == pytest.approx((0.8, 0.25**-0.25 * 0.75**-0.75 / 2))


def test_the_classic_score_forgives_ten_seconds_of_delay_at_any_size():
    time_s = np.arange(0, 3600, 10.0)
    for size_w in (1, 1e8):
        signal, response = (size_w * np.sin((time_s - late_s) / 170) for late_s in (0, 10))
        assert score_pjm_classic(time_s, signal, response, size_w)[:2] == pytest.approx((1, 1))


@pytest.mark.parametrize(
    ("rules", "score", "credit"),
    [("pjm-2025", 0.8, 2 * 0.8 * (30 + 3 * 2)), ("pjm-2025", 0.24, 0), ("paper-pjm", 0.8, 2 * (30 + 0.8 * 3 * 2))],
)
def test_an_hour_s_credit_from_five_minute_prices(tmp_path, rules, score, credit):
    rows = [
        f"8/1/2024 4:{5 * i:02}:00 AM,{service},{20 + 20 * (i % 2)},2" for i in range(12) for service in ("REG", "SR")
    ]
    (tmp_path / "p.csv").write_text("\n".join(["datetime_beginning_utc,service,reg_ccp,reg_pcp", *rows]))
    assert hourly_credits(RULES[rules], read_series(tmp_path / "p.csv"), 2e6, score, 3)[1] == pytest.approx([credit])


@pytest.mark.parametrize(("depth", "cycles"), [(0.2, 2500), (0.8, 500)])
def test_ageing_meets_the_paper_s_table(depth, cycles):
    ageing = age([0.1, *[0.1 + depth, 0.1] * cycles])
    assert (ageing.cycles, ageing.mean_depth, 1 - ageing.capacity_lost) == pytest.approx((cycles, depth, 0.92))
    assert ageing.life_years(over_hours=8766) == pytest.approx(2.5)


def test_a_small_cycle_within_a_large_one_is_counted_apart():
    assert age([0.1, 0.7, 0.5, np.nan, 0.9, 0.1]).capacity_lost == pytest.approx(0.16 / 5000 + 0.16 / 1000)
    assert [age(history).cycles for history in ([], [0.5], [0.5, 0.5], [0.5, 0.7])] == [0, 0, 0, 0.5]
    assert age([0.5]).life_years(24) == 15


@given(st.integers(0, 10**12), st.lists(st.floats(0, 1e9), min_size=1).filter(any))
def test_shares_sum_to_the_cent_and_each_is_within_one(total, weights):
    cents = share_out(total, weights)
    assert sum(cents) == total
    assert cents == pytest.approx([total * (weight / sum(weights)) for weight in weights], abs=1.001)


def test_a_part_of_a_year_pays_in_part():
    returns = owners_returns(np.ones(1), np.array([100.0]), revenue=242, share=0.5, years=1.5, discount=0.21)
    assert returns.npv == pytest.approx([121 / 1.21 + 60.5 / 1.331 - 100])
