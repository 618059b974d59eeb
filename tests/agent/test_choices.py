"""What a household chooses, as the simulated battery then does it."""

import asyncio
import json
from contextlib import suppress
from datetime import UTC, datetime, timedelta

import pytest

from tests.support.household import CONTROLLABLE, Household, wall_clock
from tests.support.waiting import virtual_time
from wattflock_agent.household import household as access
from wattflock_agent.page.pairing import Pairing
from wattflock_agent.storage import state_file
from wattflock_protocols import InputError
from wattflock_protocols.messages import Event, Notice, UnitStatement


@pytest.fixture(autouse=True)
def no_threads(monkeypatch):
    """A virtual clock would race ahead while a thread writes."""

    async def at_once(work, *arguments):
        return work(*arguments)

    monkeypatch.setattr(state_file.asyncio, "to_thread", at_once)


async def started(name, folder=None, clock=wall_clock, **options):
    home = Household(name, folder and folder / "journal.db", **options)
    home.config = home.config.model_copy(update={"journal": folder and folder / "journal.db"})
    owner = access.Household(home.config, "street/home", durable=bool(folder), wall_clock=clock)
    home.started = owner.attach
    return await home.start(), owner


def event(number, after_s, lasts_s, kind="fixed"):
    start = datetime.fromtimestamp(round(wall_clock() + after_s), UTC)
    return Event(id=str(number), kind=kind, name=f"Event {number}", start=start, end=start + timedelta(seconds=lasts_s))


def notice(*events, statements=()):
    return Notice(id="n1", events=events, statements=statements).encode()


@pytest.mark.parametrize("name", CONTROLLABLE)
@pytest.mark.parametrize("choice", [{"reserve_soc": 0.9}, {"opt_out": True}, {"quiet_hours": ["11:00-13:00"]}], ids=str)
@virtual_time
async def test_a_choice_ends_a_discharge_within_a_poll(name, choice):
    home, owner = await started(name, soc=0.7)
    await home.holding(-800)
    assert home.power_w < -100
    assert owner.status()["fleet_has_control"]
    await owner.choose(choice)
    await asyncio.sleep(home.config.poll_s)
    assert not owner.status()["fleet_has_control"]
    await asyncio.sleep(20)
    assert (home.restored, home.reports[-1].available_discharge_w) == (True, 0)
    assert home.agent.info.soc_min == choice.get("reserve_soc", home.config.owner.reserve_soc)


@virtual_time
async def test_a_new_export_limit_holds_from_the_next_poll():
    home, owner = await started("solis", soc=0.8)
    await home.holding(-4000)
    assert home.reports[-1].grid_w < -2000
    await owner.choose({"max_export_kw": 0.5})
    await asyncio.sleep(3 * home.config.poll_s)
    assert home.reports[-1].grid_w == pytest.approx(-500, abs=80)  # the load wanders between two polls


@virtual_time
async def test_a_skipped_event_stays_skipped_however_the_fleet_moves_or_renames_it():
    home, owner = await started("sunspec", soc=0.8)
    first, second = event(1, 60, 60), event(2, 300, 60)
    owner.hear_notice(notice(event(9, 10, 5, "outage"), first, second))
    await home.holding(-500)
    await owner.choose({"skip": "next"})
    assert [e["skipped_until"] is not None for e in owner.status()["events"] if e["kind"] == "fixed"] == [True, False]
    moved = first.model_copy(
        update={"start": first.start + timedelta(seconds=120), "end": first.end + timedelta(seconds=120)}
    )
    owner.hear_notice(notice(moved, first.model_copy(update={"id": "7"}), second))

    async def discharging_at(moment):
        await asyncio.sleep(moment.timestamp() + 30 - wall_clock())
        return home.power_w < -400

    starts = [first.start, first.end, moved.start, second.start]
    assert [await discharging_at(start) for start in starts] == [False, True, False, True]


@virtual_time
async def test_with_a_clock_that_is_not_set_a_skipped_event_may_have_begun():
    home, owner = await started("sunspec", soc=0.8)
    owner.hear_notice(notice(event(1, 3600, 60)))
    await owner.choose({"skip": "1"})
    await home.holding(-500)
    home.local_time = None
    await home.until(lambda: home.reports[-1].unavailable == "event skipped", 5)
    await owner.choose({"join": "1"})
    await home.holding(-500)


@pytest.mark.parametrize("name", CONTROLLABLE)
@virtual_time
async def test_a_fill_charges_with_no_fleet_and_the_fleet_neither_pays_for_it_nor_undoes_it(name):
    home, owner = await started(name, soc=0.6, capacity_wh=1000, mode="idle", poll_s=10)
    await asyncio.sleep(30)
    await owner.choose({"fill": True, "opt_out": True})
    await home.until(lambda: home.power_w > 200 and owner.status()["reason"] == "filling")
    assert not owner.status()["fleet_has_control"]
    await owner.choose({"opt_out": False})
    home.wanted_w = -2000
    await asyncio.sleep(1500)
    assert home.device.physics.soc[0] > home.config.owner.max_soc - 0.08
    assert home.power_w > -50
    assert not any(report.setpoint or report.available_discharge_w for report in home.reports[-100:])
    energy_wh = home.agent.state().energy_wh
    assert energy_wh["charged_wh"] > 200
    assert energy_wh["leased_charged_wh"] == 0
    assert energy_wh["baseline_charged_wh"] == pytest.approx(energy_wh["charged_wh"], rel=0.02)
    home.wanted_w = ...
    await owner.choose({"fill": False})
    await home.until(lambda: home.restored, 30)


@pytest.mark.parametrize("name", ["sunspec", "sma-sunny-island", "voltronic-pi30"])
@virtual_time
async def test_a_fill_ends_the_fleet_s_discharge_at_once_and_gives_way_to_a_power_cut(name):
    home, owner = await started(name, soc=0.6)
    await home.holding(-800)
    await owner.choose({"fill": True})
    await asyncio.sleep(10)
    assert home.power_w > -20
    await home.until(lambda: owner.status()["reason"] == "filling" and home.power_w > 200, 1000)
    home.device.set_grid(False)
    await home.until(lambda: home.restored and owner.status()["reason"] == "power cut", 30)


@virtual_time
async def test_choices_survive_a_power_cut_until_the_config_itself_is_edited(tmp_path):
    home, owner = await started("sunspec", tmp_path, soc=0.6)
    owner.hear_notice(notice(event(1, 20 * 3600, 600)))
    chosen = {"reserve_soc": 0.7, "quiet_hours": ["22:00-06:00"], "max_export_kw": 1.5, "opt_out": True}
    await owner.choose(chosen | {"fill": True, "skip": "1"})
    await home.kill()

    home, owner = await started("sunspec", tmp_path, soc=0.6, clock=lambda: wall_clock() - 3 * 86_400)
    assert owner.status()["settings"].items() >= chosen.items()
    assert home.agent.info.soc_min == 0.7
    owner.hear_notice(notice(event(1, 20 * 3600, 600)))
    assert owner.status()["events"][0]["skipped_until"]
    lasts = datetime.fromisoformat(owner.status()["fill_until"]) - datetime.fromisoformat(owner.status()["time"])
    assert lasts.total_seconds() == pytest.approx(12 * 3600, abs=2)
    await home.kill()

    home, owner = await started("sunspec", tmp_path, owner={"reserve_soc": 0.4})
    assert owner.status()["settings"].items() >= (chosen | {"reserve_soc": 0.4}).items()


@pytest.mark.parametrize(
    "content",
    [
        b"",
        b"\0" * 90,
        b"[]",
        b'{"version": 1, "settings": 3}',
        b'{"version": 1, "settings": {"reserve_soc": {"chosen": -7, "configured": 0.2}}}',
    ],
)
@virtual_time
async def test_choices_that_cannot_be_read_keep_the_battery_from_the_fleet(tmp_path, content):
    (tmp_path / "journal.choices.json").write_bytes(content)
    home, owner = await started("sunspec", tmp_path, owner={"reserve_soc": 0.2})
    await home.until(lambda: home.reports)
    assert (home.reports[-1].unavailable, owner.status()["choices_lost"]) == ("opted out", True)
    await owner.choose({"opt_out": False})
    await home.kill()
    home, owner = await started("sunspec", tmp_path)
    assert (owner.status()["settings"]["opt_out"], owner.status()["choices_lost"]) == (False, False)


@virtual_time
async def test_choices_from_a_newer_release_are_refused_and_left_whole(tmp_path):
    (tmp_path / "journal.choices.json").write_text('{"version": 2}')
    with pytest.raises(InputError, match="newer wattflock"):
        await started("sunspec", tmp_path)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"reserve_soc": 70}, "reserve_soc"),
        ({"reserve_soc": float("nan")}, "reserve_soc"),
        ({"reserve_soc": None}, "reserve_soc"),
        ({"quiet_hours": ["10pm"]}, "24-hour clock"),
        ({"max_export_kw": -1}, "max_export_kw"),
        ({"opt_out": "no"}, "true or false"),
        ({"fill": 1}, "true or false"),
        ({"accept_no_failsafe": True}, "not something"),
        ({"skip": "next"}, "no such event"),
    ],
    ids=str,
)
@virtual_time
async def test_a_wrong_choice_names_its_cause_and_changes_nothing(changes, cause):
    _, owner = await started("sunspec")
    before = owner.status()["settings"]
    with pytest.raises(InputError, match=cause):
        await owner.choose({"max_export_kw": 3} | changes)
    assert owner.status()["settings"] == before


@virtual_time
async def test_backup_is_counted_at_the_present_load_and_is_unknown_without_one():
    home, owner = await started("solis", soc=0.5, capacity_wh=10_000)
    await home.until(lambda: home.reports)
    status = owner.status()
    assert status["backup_h"] == pytest.approx(5000 * 0.95 / status["load_w"], abs=0.06)
    home.device.faults.silent = True
    await asyncio.sleep(30)
    assert [owner.status()[key] for key in ("soc", "backup_h", "charged_wh", "reason")] == [None] * 3 + [
        "device unreachable"
    ]

    home, owner = await started("sunspec")
    await home.until(lambda: home.reports)
    assert [owner.status()[key] for key in ("load_w", "backup_h", "events", "statements")] == [None] * 4


@virtual_time
async def test_this_month_adds_its_statements_and_they_are_shown_again_with_no_fleet(tmp_path):
    def statement(month, day, gain_cents):
        start = datetime(2026, month, day, tzinfo=UTC)
        cents = {"repayment_cents": 100, "wear_cents": 20, "share_cents": 300, "net_gain_cents": gain_cents}
        return UnitStatement(start=start, end=start + timedelta(days=7), revision=1, currency="PKR", **cents)

    home, owner = await started("sunspec", tmp_path)  # on 28 May 2026
    keeping = asyncio.create_task(owner.keep_files())
    await asyncio.sleep(0)
    owner.hear_notice(notice(statements=(statement(4, 10, 900),)))
    assert owner.status()["this_month"] is None
    owner.hear_notice(notice(statements=(statement(5, 8, None), statement(5, 1, 250))))
    assert owner.status()["this_month"]["net_gain_cents"] is None
    in_dollars = statement(5, 8, 310).model_copy(update={"currency": "USD"})
    owner.hear_notice(notice(statements=(in_dollars, statement(5, 1, 250))))
    assert owner.status()["this_month"] is None
    owner.hear_notice(notice(statements=(statement(5, 8, 310), statement(5, 1, 250), statement(4, 10, 900))))
    await asyncio.sleep(301)
    keeping.cancel()
    await home.kill()
    _, owner = await started("sunspec", tmp_path)
    expected = {"currency": "PKR", "until": "2026-05-15T00:00:00Z", "pay_cents": 840, "net_gain_cents": 560}
    assert json.loads(json.dumps(owner.status()))["this_month"] == expected
    assert access.Household(home.config, "street/next-household").status()["statements"] is None


async def kept(folder, for_s=0, ahead_s=0, choose=None, ntp_step_s=0, **options):
    """One run of a household on a Pi whose clock is `ahead_s` ahead. It returns the status at the start."""
    config = Household("sunspec", **options).config.model_copy(update={"journal": folder / "journal.db"})
    owner = access.Household(config, "street/home", wall_clock=lambda: wall_clock() + ahead_s)
    status = owner.status()
    if choose:
        await owner.choose(choose)
    ahead_s += ntp_step_s
    with suppress(TimeoutError):
        await asyncio.wait_for(owner.keep_files(), for_s)
    return status


@virtual_time
async def test_a_fill_outlives_a_step_of_the_clock_and_stays_ended_once_it_has_ended(tmp_path):
    await kept(tmp_path, 301, ahead_s=-3 * 86_400, choose={"fill": True}, ntp_step_s=3 * 86_400)
    assert (await kept(tmp_path))["fill_until"]
    assert not (await kept(tmp_path, 301, ahead_s=86_400))["fill_until"]
    assert not (await kept(tmp_path))["fill_until"]


@virtual_time
async def test_a_choice_that_an_edit_of_the_config_ended_does_not_come_back(tmp_path):
    await kept(tmp_path, choose={"reserve_soc": 0.1}, owner={"reserve_soc": 0.5})
    await kept(tmp_path, 301, owner={"reserve_soc": 0.6})
    assert (await kept(tmp_path, owner={"reserve_soc": 0.5}))["settings"]["reserve_soc"] == 0.5


@virtual_time
async def test_a_ceiling_that_is_edited_to_below_the_chosen_reserve_lowers_the_reserve(tmp_path):
    await kept(tmp_path, choose={"reserve_soc": 0.9})
    status = await kept(tmp_path, owner={"max_soc": 0.8})
    assert (status["settings"]["reserve_soc"], status["choices_lost"]) == (0.8, False)


@virtual_time
async def test_a_skip_lasts_a_day_at_most():
    _, owner = await started("sunspec")
    owner.hear_notice(notice(week := event(1, 60, 7 * 86_400)))
    status = await owner.choose({"skip": "1"})
    assert datetime.fromisoformat(status["events"][0]["skipped_until"]) == week.start + timedelta(hours=24)


@virtual_time
async def test_files_that_cannot_be_read_or_written_do_not_stop_the_agent(tmp_path):
    for name in ("choices", "notice", "browsers"):
        (tmp_path / f"journal.{name}.json").mkdir()
    home, owner = await started("sunspec", tmp_path)
    assert (owner.status()["choices_lost"], owner.status()["settings"]["opt_out"]) == (True, True)
    with pytest.raises(InputError, match="in force, but a restart would lose it"):
        await owner.choose({"reserve_soc": 0.8})
    assert home.agent.info.soc_min == 0.8
    pairing = Pairing(state_file.StateFile(tmp_path / "journal.browsers.json"))
    assert pairing.knows(await pairing.redeem(pairing.offer("CODE", 0), 1))
