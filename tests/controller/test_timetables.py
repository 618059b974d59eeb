"""Reading timetables and stages, and the outages that they give."""

import csv
import re
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest

from wattflock_controller.grid.stages_file import read_stages
from wattflock_controller.grid.timetable_file import read_timetable
from wattflock_controller.grid.usual_outages import PowerCutRecord
from wattflock_protocols import InputError

CAPE_TOWN = "Africa/Johannesburg"


def at(text):
    return datetime.fromisoformat(text).replace(tzinfo=UTC).timestamp()


def slots(folder, text, first, last, zone="UTC", stages="changes: []", area=None):
    """In UTC, as day and time."""
    path = folder / "timetable"
    path.write_text(text)
    timetable = read_timetable(path, "g", zone, at(first)).model_copy(update={"area": area})
    outages = timetable.outages("g", read_stages(stages.encode(), "stages", zone), (at(first), at(last)))
    return [f"{outage.start:%d %H:%M} - {outage.end:%d %H:%M}" for outage in outages]


def calendar(*events):
    return (
        "BEGIN:VCALENDAR\nVERSION:2.0\n"
        + "".join(f"BEGIN:VEVENT\n{e}\nEND:VEVENT\n" for e in events)
        + "END:VCALENDAR\n"
    )


def cut_minutes(folder, area):
    """Another reading of the files, minute by minute on the local clock, and with no stage including another."""
    with (folder / "city-of-cape-town-area-7.csv").open() as file:
        rows = list(csv.DictReader(file))
    pattern = r"stage: (\d)\s+start: '?([\dT:-]+)'?\s+finsh: '?([\dT:-]+)'?\s+source: \S+\s+(in|ex)clude: coct"
    changes = re.findall(pattern, (folder / "stages_2023-05.yaml").read_text())
    assert len(changes) == 10
    cut = set()
    for stage, start, end, clude in changes:
        minute, own_rows = datetime.fromisoformat(start), [row for row in rows if row["stage"] == stage]
        while (clude == "in") == (area == "coct") and minute < datetime.fromisoformat(end):
            clock, today, yesterday = f"{minute:%H:%M}", str(minute.day), str((minute - timedelta(1)).day)
            for day, begins, ends, _ in (row.values() for row in own_rows):
                began_today = day == today and begins <= clock and (clock < ends or ends < begins)
                if began_today or (day == yesterday and clock < ends < begins):
                    cut.add(at(minute.isoformat()) - 2 * 3600)
            minute += timedelta(minutes=1)
    return cut


@pytest.mark.parametrize("area", ["coct", None])
def test_cape_town_s_week_is_the_same_as_a_reading_minute_by_minute(data, area):
    folder = data / "integrations/eskom"
    timetable = read_timetable(folder / "city-of-cape-town-area-7.csv", "g", CAPE_TOWN, 0)
    stages = read_stages((folder / "stages_2023-05.yaml").read_bytes(), "stages", CAPE_TOWN)
    spans = timetable.model_copy(update={"area": area}).spans(stages, at("2023-05-06"), at("2023-05-16"))
    assert {minute for start, end in spans for minute in range(int(start), int(end), 60)} == cut_minutes(folder, area)
    # By hand: the 11th's slot from 22:00 to 00:30 runs into the 12th's from 00:00 to 02:30.
    assert (at("2023-05-11 20:00"), at("2023-05-12 00:30")) in spans


def test_a_stage_includes_the_lower_ones_and_a_slot_follows_a_change_of_stage(tmp_path):
    table = "day_of_month,start,end,stage\n31,22:00,00:30,1\n31,10:00,14:00,3\n1,06:00,08:00,4\n"
    stages = """changes:
    - {stage: 3, start: 2027-01-31T00:00, finsh: 2027-01-31T12:00, exclude: coct}
    - {stage: 2, start: 2027-01-31T00:00, finsh: 2027-02-02T00:00, exclude: coct}
    - {stage: 4, start: 2027-02-01T00:00, finsh: 2027-02-02T00:00, include: coct}"""
    read = [slots(tmp_path, table, "2027-01-30", "2027-02-03", "UTC", stages, area) for area in (None, "coct")]
    assert read == [["31 10:00 - 31 12:00", "31 22:00 - 01 00:30"], ["01 00:00 - 01 00:30", "01 06:00 - 01 08:00"]]
    assert slots(tmp_path, table, "2027-01-30", "2027-02-03") == []


def test_a_slot_that_began_yesterday_is_still_an_outage(tmp_path):
    assert slots(tmp_path, "start,end\n22:00,00:30", "2027-01-02 00:10", "2027-01-02 12:00") == ["01 22:00 - 02 00:30"]


def test_a_plain_table_has_weekdays_dates_and_groups(tmp_path):
    table = "Rota\nGroup;Day;From;To\ng;Sat-Mon;11 pm;1:30\nh;daily;02:00;03:00\ng;2027-01-06;18:00;24:00\n"
    assert slots(tmp_path, table, "2027-01-04", "2027-01-09", "Asia/Karachi") == [  # the 4th is a Monday
        "04 18:00 - 04 20:30",
        "06 13:00 - 06 19:00",
    ]


@pytest.mark.parametrize(
    ("hours", "day", "expected"),
    [  # Berlin skips 02:00 to 03:00 on 28 March 2027 and repeats it on 31 October, both at 01:00 UTC.
        ("18:00,20:00", "2027-03-27", "27 17:00 - 27 19:00"),
        ("18:00,20:00", "2027-03-28", "28 16:00 - 28 18:00"),
        ("01:00,04:00", "2027-03-28", "28 00:00 - 28 02:00"),
        ("02:30,04:00", "2027-03-28", "28 01:00 - 28 02:00"),
        ("01:00,02:30", "2027-03-28", "28 00:00 - 28 01:00"),
        ("02:10,02:50", "2027-03-28", None),
        ("02:15,02:45", "2027-10-31", "31 00:15 - 31 01:45"),
        ("02:00,03:00", "2027-10-31", "31 00:00 - 31 02:00"),
    ],
)
def test_slots_keep_to_the_local_clock_when_it_changes(tmp_path, hours, day, expected):
    found = slots(tmp_path, f"start,end\n{hours}", day, f"{day} 21:00", "Europe/Berlin")
    assert found == ([expected] if expected else [])


def test_a_calendar_s_rule_has_its_exceptions_and_keeps_to_its_own_clock(tmp_path):
    text = calendar(
        "UID:a\nDTSTART;TZID=Europe/Berlin:20270326T230000\nDURATION:PT2H  \nRRULE:FREQ=DAILY;COUNT=6\n"
        "EXDATE;TZID=Europe/Berlin:20270327T230000",
        "UID:a\nRECURRENCE-ID;TZID=Europe/Berlin:20270329T230000\nDTSTART:20270329T100000Z\nDTEND:20270329T110000Z",
        "UID:a\nRECURRENCE-ID;TZID=Europe/Berlin:20270330T230000\nDTSTART:20270330T210000Z\nSTATUS:CANCELLED",
        "UID:floating\nDTSTART:20270401T120000\nDTEND:20270401T130000",
        "UID:whole-day\nDTSTART;VALUE=DATE:20270403",
    )
    assert slots(tmp_path, text, "2027-03-25", "2027-04-05", "Asia/Karachi") == [
        "26 22:00 - 27 00:00",
        "28 21:00 - 28 23:00",
        "29 10:00 - 29 11:00",
        "31 21:00 - 31 23:00",
        "01 07:00 - 01 08:00",
        "02 19:00 - 03 19:00",
    ]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "is empty"),
        ("start,end\n", "no row below"),
        ("start,end\n18:00,25:00", "line 2: the end is '25:00'"),
        ("start,end\n18:00,18:00", "ends at another time"),
        ("feeder,start,end\nF7,18:00,19:00", "the column 'feeder'"),
        ("day,start,end\n3,18:00,19:00", "a column day_of_month"),
        ("day,start,end\nMon,18:00,19:00\n,20:00,21:00", "line 3: the day is empty"),
        ("start,end\n#REF!,19:00\n20:00,21:00", "line 2: the start is '#ref!'"),
        ("group,start,end\nh,18:00,19:00", "no row for the group g"),
        (calendar("DTSTART;TZID=Mars/Base:20270101T100000\nDURATION:PT1H"), "Mars/Base"),
        (calendar("DTSTART:20270101T100000Z"), "no DTEND"),
        (calendar("DTSTART:20270101T100000Z\nDTEND:soon"), "DTEND"),
        (calendar("DTSTART:20270101T100000Z\nDURATION:PT1H\nRRULE:FREQ=SECONDLY"), "every few minutes"),
        (calendar("DTSTART:20270101T100000Z\nDURATION:PT1H\nRRULE:FREQ=OFTEN"), "cannot be read"),
        (calendar("DTSTART:20270101T100000Z\nDURATION:PT1H")[:-20], "cannot be read"),
    ],
)
def test_a_bad_timetable_is_refused_with_its_cause(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        slots(tmp_path, text, "2027-01-01", "2027-01-02")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("stage: 4, start: 2027-01-02T00:00, finsh: 2027-01-01T00:00", "end: should be after the start"),
        ("stage: 4, start: 2027-01-02T00:00", "finsh should be a date"),
        ("stage: four", "whole number"),
        ("stage: 4, exclued: coct", "exclued is not one of"),
    ],
)
def test_bad_stages_are_refused_with_their_cause(change, message):
    with pytest.raises(InputError, match=f"change 1: .*{message}"):
        read_stages(f"changes: [{{{change}}}]".encode(), "stages", "UTC")


def learnt_after(days):
    """A letter a day in Karachi: c is cut from 23:00 to 01:00, b is cut all day, f flickers, and ? is unheard."""
    record, zone, noon_s = PowerCutRecord(), ZoneInfo("Asia/Karachi"), at("2027-01-01 07:00")
    for minute in range(1440 * len(days)):
        day, in_slot = days[minute // 1440], 11 * 60 <= minute % 1440 < 13 * 60
        if day != "?":
            cut = day == "b" or (day == "c" and in_slot) or (day == "f" and minute % 1440 == 700)
            record.note(noon_s + 60 * minute, 60, cut=cut)
    usual = record.usual_hours(zone, noon_s + 86_400 * len(days))
    return usual and ([slot[:2] for slot in usual.slots], usual.days_cut, usual.days_watched)


def test_usual_hours_need_evidence_and_are_forgotten_when_they_stop():
    late_night = [(23 * 60, 25 * 60)]
    assert learnt_after("ccc") == (late_night, 3, 3)
    assert learnt_after("ccccc..") == (late_night, 5, 7)
    assert learnt_after("ccc????") == (late_night, 3, 3)
    for days in ("cc", "c..c..c", "cccc...", "ccc?????", "bbbb", "ffff"):
        assert learnt_after(days) is None, days
