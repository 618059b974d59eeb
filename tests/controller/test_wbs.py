import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from wattflock_controller.dispatch import Fleet, allocate
from wattflock_protocols import InputError

SCHEMES = ["level", "wbs1", "wbs2", "wbs3", "wbs4"]

fractions = st.integers(0, 100).map(lambda percent: percent / 100) | st.floats(0, 1, allow_subnormal=False)
powers = st.just(0.0) | st.floats(1, 20_000)
steps = st.sampled_from([2 / 3600, 0.25, 1.0, 24.0])


@st.composite
def unit(draw):
    soc_min, soc_max = sorted([draw(fractions), draw(fractions)])
    return {
        "capacity_wh": draw(st.floats(100, 100_000)),
        "charge_w": draw(powers),
        "discharge_w": draw(powers),
        "soc": draw(fractions),
        "soc_min": soc_min,
        "soc_max": soc_max,
        "charge_efficiency": draw(st.floats(0.5, 1)),
        "discharge_efficiency": draw(st.floats(0.5, 1)),
    }


units = st.lists(unit(), min_size=1, max_size=12)
loads = st.floats(-1.3, 1.3).filter(lambda share: abs(share) > 1e-6)  # of what the fleet can take


def fleet_of(rows):
    return Fleet(**{key: [row[key] for row in rows] for key in rows[0]})


def effective(row, sign):
    return row["capacity_wh"] * (1 / row["charge_efficiency"] if sign > 0 else row["discharge_efficiency"])


def headroom(row, sign):
    return effective(row, sign) * max(row["soc_max"] - row["soc"] if sign > 0 else row["soc"] - row["soc_min"], 0)


def cap(row, sign, hours):
    return min(headroom(row, sign), hours * row["charge_w" if sign > 0 else "discharge_w"])


def as_published(rows, x, hours, scheme):
    """The paper followed line by line, with its linear system and its loop."""
    sign, n = np.sign(x), len(rows)
    z = sign * min(abs(x), sum(headroom(row, sign) for row in rows))  # Eq. 6
    soc, c = np.array([row["soc"] for row in rows]), np.array([effective(row, sign) for row in rows])
    capacity = np.array([row["capacity_wh"] for row in rows])
    if scheme == "wbs1":
        s = np.argsort(sign * soc)
        k = next((k for k in range(1, n) if abs(c[s[:k]] @ (soc[s[k]] - soc[s[:k]])) >= abs(z)), n)  # Eq. 16, 17
        a = np.block([[np.ones((k, 1)), np.diag(-z / c[s[:k]])], [np.zeros((1, 1)), np.ones((1, k))]])
        w = np.zeros(n)
        w[s[:k]] = np.linalg.solve(a, [*soc[s[:k]], 1])[1:]  # Eq. 18 to 22
    else:
        by_soc = 1 - soc if sign > 0 else soc
        w = {"wbs2": capacity, "wbs3": by_soc, "wbs4": capacity * by_soc}[scheme]
        w = w / w.sum()
    most = np.array([cap(row, sign, hours) for row in rows]) / abs(z)
    deficit = np.maximum(w - most, 0).sum()  # Eq. 14
    w = np.minimum(w, most)  # Eq. 15
    for i in range(n):  # Algorithm 1
        increase = min(deficit, most[i] - w[i])
        w[i] += increase
        deficit -= increase
    return w * z


HAND_CASE = Fleet(
    capacity_wh=[10_000, 4000, 4000, 2000],
    charge_w=[2000, 2000, 2000, 500],
    discharge_w=[2000, 2000, 2000, 500],
    soc=[0.8, 0.5, 0.4, 0.2],
    soc_min=0.1,
    soc_max=0.9,
)


@pytest.mark.parametrize(
    ("scheme", "expected_wh"),
    [("level", [0, 550, 950, 500]), ("wbs1", [300, 400, 800, 500]), ("wbs2", [1000, 400, 400, 200])],
)
def test_the_hand_case(scheme, expected_wh):
    allocation = allocate(HAND_CASE, 2000, 1, scheme)
    assert allocation.energy_wh == pytest.approx(expected_wh)
    assert allocation.unplaced_wh == 0


def test_losses_fall_on_the_battery_side():
    fleet = Fleet(capacity_wh=[1000, 1000], charge_w=1, discharge_w=1, soc=0.5, charge_efficiency=0.9,
                  discharge_efficiency=0.8)  # fmt: skip
    assert fleet.soc_after([100, -100]) == pytest.approx([0.59, 0.375])


@pytest.mark.parametrize("scheme", SCHEMES)
@settings(max_examples=150)
@given(rows=units, load=loads, hours=steps, horizon=st.sampled_from([None, 0.25]))
def test_units_stay_within_limits_and_all_that_fits_is_placed(scheme, rows, load, hours, horizon):
    sign = np.sign(load)
    caps = np.array([cap(row, sign, hours) for row in rows])
    target = load * (caps.sum() + 1)
    allocation = allocate(fleet_of(rows), target, hours, scheme, horizon_hours=horizon)
    assert (sign * allocation.energy_wh >= 0).all()
    assert (sign * allocation.energy_wh <= caps * (1 + 1e-12)).all()
    assert sign * allocation.energy_wh.sum() == pytest.approx(min(abs(target), caps.sum()), rel=1e-9, abs=1e-8)
    assert allocation.energy_wh.sum() + allocation.unplaced_wh == pytest.approx(target, rel=1e-9, abs=1e-8)


@pytest.mark.parametrize("scheme", SCHEMES[1:])
@given(rows=units, load=loads, hours=steps)
def test_the_paper_s_schemes_are_as_published(scheme, rows, load, hours):
    possible = sum(cap(row, np.sign(load), hours) for row in rows)
    assume(possible > 0.01)
    shares = allocate(fleet_of(rows), load * possible, hours, scheme).energy_wh
    assert shares == pytest.approx(as_published(rows, load * possible, hours, scheme), abs=1e-6)


@given(rows=units, load=st.floats(0.001, 0.999), sign=st.sampled_from([1, -1]))
def test_theorem_2_the_first_k_units_reach_one_level_and_the_rest_stay(rows, load, sign):
    shared = {"soc_min": 0.1, "soc_max": 0.9, "charge_w": 1e9, "discharge_w": 1e9}
    rows = [row | shared | {"soc": 0.1 + 0.8 * row["soc"]} for row in rows]
    possible = sum(headroom(row, sign) for row in rows)
    assume(possible > 1)
    fleet = fleet_of(rows)
    shares = allocate(fleet, sign * load * possible, 1, "wbs1").energy_wh
    before, after, moved = sign * fleet.soc, sign * fleet.soc_after(shares), np.abs(shares) > 1e-7
    level = after[moved][0]
    assert after[moved] == pytest.approx(level)
    assert before[moved].max() < level <= before[~moved].min(initial=0.9 if sign > 0 else -0.1) + 1e-9


@given(rows=units, load=loads, hours=steps, random=st.randoms())
def test_level_does_not_depend_on_the_order_of_units(rows, load, hours, random):
    target = load * sum(cap(row, np.sign(load), hours) for row in rows)
    order = random.sample(range(len(rows)), len(rows))
    shuffled = allocate(fleet_of([rows[i] for i in order]), target, hours).energy_wh
    assert shuffled == pytest.approx(allocate(fleet_of(rows), target, hours).energy_wh[order], abs=1e-5)


@given(rows=units, load=loads, hours=steps)
def test_level_gives_nothing_to_a_unit_while_an_emptier_one_has_room(rows, load, hours):
    sign, fleet = np.sign(load), fleet_of(rows)
    caps = np.array([cap(row, sign, hours) for row in rows])
    shares = allocate(fleet, load * caps.sum(), hours).energy_wh
    after = sign * fleet.soc_after(shares)
    assert after[sign * shares > 1e-9].max(initial=-2) <= after[sign * shares < caps - 1e-9].min(initial=2) + 1e-9


def test_a_horizon_shares_a_short_step_between_unequal_units():
    fleet = Fleet(capacity_wh=[10_000, 10_000], charge_w=5000, discharge_w=5000, soc=[0.50, 0.51])
    hours = 2 / 3600
    assert allocate(fleet, 2000 * hours, hours).energy_wh / hours == pytest.approx([2000, 0])
    # 100 Wh of difference, closed in a quarter of an hour, is 400 W.
    assert allocate(fleet, 2000 * hours, hours, horizon_hours=0.25).energy_wh / hours == pytest.approx([1200, 800])


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize(
    ("soc", "target", "expected", "unplaced"),
    [
        pytest.param([], 100, [], 100, id="empty fleet"),
        pytest.param([0.9, 1.0], 100, [0, 0], 100, id="full fleet"),
        pytest.param([0.5, 0.6], 0, [0, 0], 0, id="zero target"),
        pytest.param([0.05, 0.2], -150, [0, -100], -50, id="below its limit"),
        pytest.param([0.95, 0.8], 50, [0, 50], 0, id="above its limit"),
    ],
)
def test_edges(scheme, soc, target, expected, unplaced):
    fleet = Fleet(capacity_wh=[1000] * len(soc), charge_w=500, discharge_w=500, soc=soc, soc_min=0.1, soc_max=0.9)
    allocation = allocate(fleet, target, 1, scheme)
    assert list(allocation.energy_wh) == pytest.approx(expected)
    assert allocation.unplaced_wh == pytest.approx(unplaced)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"soc": [0.5, 50]}, r"soc\[1\] is 50"),
        ({"soc": [0.5, np.nan]}, r"soc\[1\] is nan"),
        ({"capacity_wh": [0, 1]}, r"capacity_wh\[0\] is 0"),
        ({"charge_w": [1, 2, 3]}, "charge_w must be one number, or a list of 2"),
        ({"soc_min": 0.8, "soc_max": 0.2}, "at most soc_max"),
    ],
)
def test_a_bad_column_is_named(change, message):
    with pytest.raises(InputError, match=message):
        Fleet(**{"capacity_wh": [1, 1], "charge_w": 1, "discharge_w": 1, "soc": 0.5} | change)


@pytest.mark.parametrize(
    ("arguments", "message"), [((np.nan, 1), "energy is nan"), ((1, 0), "hours is 0"), ((1, 1, "wbs5"), "wbs5")]
)
def test_a_bad_argument_is_named(arguments, message):
    with pytest.raises(InputError, match=message):
        allocate(HAND_CASE, *arguments)
