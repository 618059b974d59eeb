"""What a kill loses of the metered energy. A copy of the journal's files is what a kill at that moment would leave."""

import asyncio
import shutil
import sqlite3
from contextlib import closing

import pytest

from tests.agent.test_acks import interval
from tests.support.household import Household, now
from tests.support.waiting import virtual_time
from wattflock_agent.devices.driver import Reading
from wattflock_agent.storage.journal import Journal, JournalError
from wattflock_agent.storage.meter import Meter
from wattflock_protocols import Ack


def sent_by(journal):
    """Every interval, with its series, as a controller that confirms them gets them."""
    sent = []
    while batch := journal.unconfirmed():
        sent += [(batch.journal_id, each) for each in batch.intervals]
        journal.confirm(Ack(journal_id=batch.journal_id, counter=batch.intervals[-1].counter))
    return sent


def sent_after_a_kill(path):
    for file in path.parent.glob("killed.db*"):
        file.unlink()
    for file in path.parent.glob(f"{path.name}*"):
        shutil.copy(file, file.with_name(file.name.replace(path.name, "killed.db")))
    with closing(Journal(path.with_name("killed.db"), 0)) as journal:
        return sent_by(journal)


def transactions(path):
    return int.from_bytes(path.read_bytes()[24:28])  # SQLite's own count


@pytest.mark.parametrize("poll_s", [2, 10, 45])
@virtual_time
async def test_a_kill_at_any_moment_loses_at_most_a_minute_and_counts_nothing_twice(tmp_path, poll_s):
    path = tmp_path / "journal.db"
    home = await Household("sunspec", path, poll_s=poll_s, capacity_wh=100_000).start()  # its SOC may stand still
    home.driver.read = lambda: asyncio.sleep(0, Reading(soc=0.6, power_w=-3600, grid_present=True))  # 1 Wh a second
    started = now()
    for _ in range(90):
        await asyncio.sleep(7.3)
        sent = [each for _, each in sent_after_a_kill(path)]
        lost_wh = now() - started - sum(each.discharged_wh for each in sent)
        assert 0 <= lost_wh <= 60
        assert [each.counter for each in sent] == list(range(1, len(sent) + 1))
    # An agent that lives sends only whole intervals.
    assert [each.duration_s for _, each in sent_by(home.journal)] == pytest.approx([300, 300], abs=poll_s)
    assert transactions(path) <= 3 + 657 / 45  # three migrations, and then a write in 45 s at most
    await home.stop()


def test_a_kill_between_any_two_statements_leaves_the_saved_part_or_the_whole_interval(tmp_path):
    path, found = tmp_path / "journal.db", set()
    with closing(Journal(path, 0)) as journal:
        journal.save_open_interval("boot", interval(1).model_copy(update={"discharged_wh": 40}))
        journal._db.set_trace_callback(lambda _: found.add(tuple(i.discharged_wh for _, i in sent_after_a_kill(path))))
        journal.add_interval("boot", interval(1))
    assert found == {(40,)}
    assert [each.discharged_wh for _, each in sent_after_a_kill(path)] == [50]


def test_what_one_kill_left_outlasts_the_next_kills(tmp_path):
    path = tmp_path / "journal.db"
    for series in ("first", None, "second", "third"):
        with closing(Journal(path, 0)) as journal:
            if series:
                journal.save_open_interval(series, interval(1))
    assert sent_after_a_kill(path) == [(series, interval(1)) for series in ("first", "second", "third")]


def test_an_interval_that_the_disk_refused_is_stored_with_the_next_save(tmp_path):
    path = tmp_path / "journal.db"
    with closing(Journal(path, 0)) as journal:
        journal.save_open_interval("boot", interval(1).model_copy(update={"discharged_wh": 40}))
        journal._db.execute("PRAGMA query_only = true")
        with pytest.raises(JournalError):
            journal.add_interval("boot", interval(1))
        journal._db.execute("PRAGMA query_only = false")
        journal.save_open_interval("boot", interval(2))
    assert sent_after_a_kill(path) == [("boot", interval(1)), ("boot", interval(2))]


@pytest.mark.parametrize(("flows_until_s", "expected_saves"), [(0, 0), (20, 1), (300, 5)])
def test_nothing_is_saved_unless_energy_has_moved(flows_until_s, expected_saves):
    meter, saves = Meter(poll_s=2, interval_s=300, now=0, wall_s=0), 0
    for time_s in range(0, 300, 2):
        meter.add(Reading(power_w=3600 if time_s < flows_until_s else 0), False, time_s)
        saves += meter.take_unsaved(time_s)
    assert saves == expected_saves


def test_a_journal_of_version_2_keeps_its_intervals(tmp_path):
    path = tmp_path / "journal.db"
    with closing(Journal(path, 0)) as journal:
        journal.add_interval("old", interval(1))
    with closing(sqlite3.connect(path)) as db:
        db.executescript("DROP TABLE open_interval; PRAGMA user_version = 2")
    with closing(Journal(path, 0)) as journal:
        journal.save_open_interval("new", interval(1))
    assert sent_after_a_kill(path) == [("old", interval(1)), ("new", interval(1))]
