"""Settlement from baselines: the recharge counts, and the owner is repaid first."""

import csv
from dataclasses import replace
from datetime import UTC, datetime, timedelta

import pytest

from tests.support.fleet import info
from tests.support.prices import prices_from
from wattflock_controller.accounts.agreements import Agreements, Household
from wattflock_controller.accounts.settlement import Terms
from wattflock_controller.accounts.tariff import Period, load_tariff
from wattflock_controller.store import schema
from wattflock_controller.store.database import open_database
from wattflock_controller.store.settlements import settle_stored
from wattflock_protocols import InputError

DAY = datetime(2026, 3, 1, tzinfo=UTC)
NET_BILLING = Agreements(tariff=load_tariff("net-billing"))  # 0.17 in, and 0.05 out


@pytest.fixture
def engine(tmp_path):
    engine = open_database(None, tmp_path)
    large = info(max_charge_w=250_000, max_discharge_w=250_000).model_dump()
    with engine.begin() as connection:
        connection.execute(schema.units.insert(), [{"unit": unit, "info": large} for unit in ("g/a", "g/b")])
    yield engine
    engine.dispose()


def meter(engine, hour, kwh, *, leased=True, baseline_kwh=0, load_kwh=0, unit="g/a"):
    """One hour. `kwh` is the battery's, and is positive when it charges. None is unknown."""

    def registers(positive, negative, *parts):
        return {} if None in parts else {positive: 1000 * max(sum(parts), 0), negative: 1000 * max(-sum(parts), 0)}

    row = {"unit": unit, "journal_id": "j", "counter": hour, "duration_s": 3600, "clock_trusted": True, "soc": 0.5}
    row |= {"start_ms": schema.to_ms(DAY.timestamp() + 3600 * hour), "received_ms": 0}
    row |= registers("charged_wh", "discharged_wh", kwh)
    row |= registers("leased_charged_wh", "leased_discharged_wh", kwh * leased)
    row |= registers("baseline_charged_wh", "baseline_discharged_wh", baseline_kwh)
    row |= registers("imported_wh", "exported_wh", load_kwh, kwh)
    row |= registers("baseline_imported_wh", "baseline_exported_wh", load_kwh, baseline_kwh)
    with engine.begin() as connection:
        connection.execute(schema.intervals.insert(), row)


def settled(engine, prices=(100, 100), **terms):
    usual = Terms(DAY, DAY + timedelta(days=1), 0.5, energy_prices=prices_from(DAY, 3600, prices))
    return settle_stored(engine, replace(usual, **terms), "me")[0]


@pytest.mark.parametrize(("baseline_kwh", "cents"), [(0, -110), (None, 1000)])
def test_a_ups_that_gives_100_kwh_and_then_takes_111_has_lost_money(engine, baseline_kwh, cents):
    meter(engine, 0, -100, baseline_kwh=baseline_kwh)
    meter(engine, 1, 111, leased=False, baseline_kwh=baseline_kwh)
    revision = settled(engine)
    assert revision.settlement.revenue_cents == cents
    assert ("does not count the recharge" in revision.html(revision.statements[0])) == (baseline_kwh is None)


@pytest.mark.parametrize(("price", "share_cents"), [(1000, (10_000 - 1387 - 422) / 2), (100, 0)])
def test_the_rise_in_the_bill_and_the_wear_are_repaid_before_anything_is_shared_even_at_a_loss(
    engine, price, share_cents
):
    """100 kWh are exported at 0.05, and 111 bought at 0.17, so the bill rises by 13.87. Wear is 211 kWh at 0.02."""
    meter(engine, 0, -100)
    meter(engine, 1, 111, leased=False)
    revision = settled(engine, (price, 0), agreements=replace(NET_BILLING, wear_cost_per_mwh=20))
    (statement,) = revision.statements
    assert (statement.repayment_cents, statement.wear_cents) == (1387, 422)
    assert statement.share_cents == statement.net_gain_cents == pytest.approx(share_cents, abs=0.5)
    (row,) = csv.DictReader(revision.csv().splitlines())
    assert (row["bill_with_fleet"], row["bill_without_fleet"], row["repayment"]) == ("13.87", "0.0", "13.87")
    assert "The tariff is an example" in revision.html(statement)


def test_one_owner_s_saving_does_not_pay_for_another_s_rise(engine):
    meter(engine, 0, -10, load_kwh=10)
    meter(engine, 0, 10, load_kwh=10, unit="g/b")
    saved, paid_more = settled(engine, agreements=NET_BILLING).statements
    assert (saved.pay_cents, saved.net_gain_cents, paid_more.pay_cents, paid_more.net_gain_cents) == (0, 170, 170, 0)


def test_a_home_whose_load_is_unknown_is_repaid_the_most_that_it_can_have_lost(engine):
    meter(engine, 0, -100, load_kwh=None)
    meter(engine, 1, 111, load_kwh=None)
    (statement,) = settled(engine, agreements=NET_BILLING).statements
    assert (statement.repayment_cents, statement.units[0].repayment.bill_with_cents) == (1387, None)


def test_with_no_tariff_the_net_gain_is_unknown_and_not_the_pay(engine):
    meter(engine, 0, -100)
    (statement,) = settled(engine).statements
    assert (statement.pay_cents, statement.net_gain_cents) == (500, None)


def test_an_event_pays_for_the_fleet_s_mean_reduction_and_not_for_each_home_s_noise(engine):
    meter(engine, 0, -6)
    meter(engine, 1, -3, baseline_kwh=-1)
    meter(engine, 0, 2, unit="g/b")
    events = [(DAY.timestamp(), DAY.timestamp() + 7200)]
    assert settled(engine, (0, 0), event_price_per_kw=10, events=events).settlement.event_cents == 3000


def test_slabs_are_settled_only_by_whole_months_and_in_one_currency(engine):
    meter(engine, 0, -1)
    slabs = Agreements(tariff=load_tariff("pakistan-slabs"))
    with pytest.raises(InputError, match="PKR and USD"):
        settled(engine, agreements=slabs)
    with pytest.raises(InputError, match="settle whole calendar months in Asia/Karachi"):
        settled(engine, agreements=slabs, energy_prices=prices_from(DAY, 3600, [1], "PKR/MWh"))


def test_a_baseline_that_no_battery_could_have_had_is_not_paid(engine):
    meter(engine, 0, 0, baseline_kwh=600)
    revision = settled(engine)
    assert (revision.settlement.revenue_cents, revision.statements[0].units[0].held_back_kwh) == (0, 600)


def test_an_estimate_does_not_assume_that_a_home_has_imports_for_its_exports_to_cancel(engine):
    """Netted by the month, a home that exports in the first hour anyway gets 0.05 for it, and not 0.30."""
    dear_hour = Period(hours="00:00-01:00", import_per_kwh=0.3)
    tariff = NET_BILLING.tariff.model_copy(update={"netting": "month", "timezone": "UTC", "periods": (dear_hour,)})
    meter(engine, 0, -100, load_kwh=None)
    meter(engine, 1, 111, load_kwh=None)
    assert settled(engine, agreements=Agreements(tariff=tariff)).statements[0].repayment_cents == 1387


def month_on_slabs(engine, month, other_kwh=0):
    """March 2026 is month 0. The tariff is on UTC's clock here."""
    tariff = load_tariff("pakistan-slabs").model_copy(update={"timezone": "UTC"})
    start, end = (DAY.replace(month=3 + month + n) for n in (0, 1))
    terms = Terms(start, end, 0.5, agreements=Agreements({"g/a": Household("A", tariff, other_kwh)}))
    return settle_stored(engine, terms, "me")[0].statements[0]


PROTECTED_198 = 1100 + 98 * 13
DEARER_198 = 198 * 29 - PROTECTED_198


@pytest.mark.parametrize(("april_kwh", "rupees"), [(4, 202 * 33 - 198 * 29 + DEARER_198), (1, 29)])
def test_protected_prices_that_were_lost_in_march_are_not_repaid_again_in_april_nor_taken_to_apply(
    engine, april_kwh, rupees
):
    """March's repayment covers April to September. A second month over the limit adds only October."""
    meter(engine, 0, 4)
    meter(engine, 31 * 24, april_kwh)
    march = month_on_slabs(engine, 0, other_kwh=198)
    assert march.repayment_cents == 100 * (202 * 33 - PROTECTED_198 + 6 * DEARER_198)
    assert month_on_slabs(engine, 1, other_kwh=198).repayment_cents == 100 * rupees
    assert month_on_slabs(engine, 0, other_kwh=198) == march


def test_a_home_is_repaid_for_passing_a_slab_s_limit_while_its_load_was_unknown(engine):
    meter(engine, 0, 4, load_kwh=None)
    repaid_cents = month_on_slabs(engine, 0, other_kwh=198).repayment_cents
    assert repaid_cents == 100 * (202 * 33 - PROTECTED_198 + 6 * DEARER_198)


def test_time_that_was_not_metered_counts_towards_a_slab_s_limit_at_the_usual_rate(engine):
    meter(engine, 0, 4, load_kwh=198 / (31 * 24))
    assert month_on_slabs(engine, 0).units[0].repayment.bill_with_cents == 100 * 202 * 33


@pytest.mark.parametrize("recharge", [{"leased": False, "baseline_kwh": None}, {"baseline_kwh": 900}])
def test_the_net_gain_is_unknown_if_the_recharge_had_no_baseline_or_was_held_back(engine, recharge):
    meter(engine, 0, -100)
    meter(engine, 1, 111, **recharge)
    assert settled(engine, agreements=NET_BILLING).statements[0].net_gain_cents is None


def test_a_recharge_that_the_period_before_has_repaid_is_not_repaid_again(engine):
    meter(engine, -1, 20, leased=False)
    with engine.begin() as connection:
        connection.execute(schema.intervals.update().values(duration_s=7200))
    meter(engine, 0, 10, leased=False)
    assert settled(engine, agreements=NET_BILLING).settlement.owners_cents == 0


def test_an_owner_does_not_pay_for_wear_that_the_fleet_spared_nor_for_an_event_that_failed(engine):
    meter(engine, 0, 0, baseline_kwh=-10)
    terms = {"event_price_per_kw": 10, "events": [(DAY.timestamp(), DAY.timestamp() + 3600)]}
    settlement = settled(engine, agreements=Agreements(wear_cost_per_mwh=20), **terms).settlement
    assert (settlement.event_cents, settlement.owners_cents) == (0, 0)


def test_a_part_of_a_cent_is_rounded_in_the_owner_s_favour(engine):
    meter(engine, 0, 0.01)
    assert settled(engine, agreements=NET_BILLING).statements[0].repayment_cents == 1


def test_a_rise_at_the_meter_that_the_battery_cannot_explain_is_not_repaid(engine):
    meter(engine, 0, 1)
    with engine.begin() as connection:
        connection.execute(schema.intervals.update().values(imported_wh=900_000))
    assert settled(engine, agreements=NET_BILLING).settlement.owners_cents == 0
