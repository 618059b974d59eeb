"""What each household is told: its group's events, and its own part of each settlement."""

from datetime import UTC, datetime, timedelta

from tests.support.application import EVERY_DAY, fixed
from wattflock_controller.accounts.repayment import Repayment
from wattflock_controller.accounts.settlement import Settlement, Statement, UnitLine
from wattflock_controller.accounts.statements import Revision
from wattflock_controller.accounts.unit_statements import UnitStatements
from wattflock_controller.grid.reserve import Outage
from wattflock_controller.runtime.notices import NoticeSender
from wattflock_controller.services.events import coming_events
from wattflock_controller.services.programs import Program

DAY = datetime(2026, 3, 2, tzinfo=UTC)


def at(hours):
    return DAY + timedelta(hours=hours)


def program(number, first_h, last_h, **more):
    times = {"start": at(first_h), "end": at(last_h)}
    return Program(id=number, name=f"p{number}", service=fixed(-1000), created_by="test", **times, **more)


def told(programs, group, outages=(), now_h=0):
    events = coming_events(programs, outages, group, DAY, at(now_h))
    return [(e.name, *((moment - DAY) / timedelta(hours=1) for moment in (e.start, e.end))) for e in events]


def test_a_group_hears_of_what_will_run_on_its_own_units():
    programs = [
        program(1, -30, 1000),
        program(2, 5, 6, priority=1, groups=("north",)),
        program(3, 8, 9, priority=-1),
        program(4, 10, 11, priority=2, stopped_at=at(-1)),
    ]
    outages = [
        Outage(name="shed", start=at(2), end=at(4), group="south"),
        Outage(name="far", start=at(400), end=at(401)),
    ]
    assert told(programs, "north", outages) == [("p1", -30, 5), ("p2", 5, 6), ("p1", 6, 1000)]
    assert told(programs, "south", outages) == [("p1", -30, 1000), ("shed", 2, 4)]


async def test_each_group_s_notice_has_its_own_outages_and_the_whole_fleet_s():
    outages = [Outage(name=group or "storm", start=at(2), end=at(4), group=group) for group in (None, "a", "b")]
    contents = await NoticeSender(None, None)._for_groups({"a", "c"}, outages, DAY, DAY)
    names = {group: [event.name for event in found.events] for group, found in contents.items()}
    assert names == {"a": ["storm", "a"], "c": ["storm"]}
    assert contents["a"].id != contents["c"].id


def test_each_day_of_a_pattern_is_an_event_whose_id_stays_when_it_is_moved():
    repeat = {"days": EVERY_DAY, "until": at(1000)}
    before, after = (coming_events([program(1, h, h + 1, repeat=repeat)], [], "g", DAY, DAY) for h in (17, 18))
    assert [event.start for event in before] == [at(17 + 24 * day) for day in range(7)]
    assert len({event.id for event in before}) == 7
    assert [event.id for event in after] == [event.id for event in before]


def test_events_that_are_over_do_not_crowd_out_those_to_come():
    programs = [program(number, number / 10, (number + 1) / 10) for number in range(100)]
    assert [name for name, *_ in told(programs, "g", now_h=5)] == [f"p{number}" for number in range(50, 82)]


def test_the_units_of_one_owner_each_get_their_part_and_the_parts_add_up():
    def line(unit, weight, repayment=None):
        figures = dict.fromkeys(("charged_kwh", "discharged_kwh", "energy_value", "held_back_kwh", "cycles"), 0)
        return UnitLine(unit=unit, weight=weight, capacity_lost=0, life_years=10, repayment=repayment, **figures)

    repaid = Repayment(tariff="flat", bill_change_cents=30, wear_cents=7)
    statements = [
        Statement(owner="landlord", pay_cents=1000, units=[line("g/b", 2), line("g/a", 1)]),
        Statement(owner="g/c", pay_cents=114, units=[line("g/c", 5, repaid)]),
    ]
    terms = {"share": 0.5, "basis": "contribution", "rules": "pjm-2025", "jain": None, "entropy": None}
    cents = {"energy_cents": 2154, "regulation_cents": 0, "owners_cents": 1077}
    settlement = Settlement(start=DAY, end=at(24), currency="PKR", statements=statements, **terms, **cents)
    parts = UnitStatements.of(Revision(1, 1, DAY, settlement, None))
    assert [parts.find(unit).share_cents for unit in ("g/a", "g/b", "g/c")] == [333, 667, 77]
    assert parts.find("g/a").net_gain_cents is None
    part = parts.find("g/c")
    assert (part.repayment_cents, part.wear_cents, part.net_gain_cents) == (30, 7, 77)
    assert [parts.find(unit) for unit in ("g/", "g/aa", "h/a")] == [None] * 3
