"""One known series, written in random combinations of the shapes that exports have.

The reader must return that series, or ask a question whose true answer then gives it. It must never return another.
Run this with FUZZ=20 after changing the reader.
"""

import csv
import io
import json
import os
import random
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from wattflock_controller.feeds import read_series
from wattflock_controller.feeds.series import load_w
from wattflock_protocols import InputError

ZONE = ZoneInfo("America/New_York")
FIRST_DAYS = (2024, 6, 14), (2024, 3, 9), (2024, 11, 2), (2024, 2, 3)  # with both changes of the clock
SPELLINGS = {
    "kW": ("load_kw", "Power (kW)", "Demand [KW]", "Load in kilowatts", "AvgDemandKw"),
    "W": ("Power (W)", "load_w", "Power in Watts"),
    "kWh": ("Usage (kWh)", "ConsumptionKwh", "Energy (kilowatt-hours)", "KWH/hh (per half hour)", "Import T1 kWh"),
    "Wh": ("Energy Consumed (Wh)", "watt hours"),
}
TITLES = (
    ["Meter Number", "70001234"],
    ["Start Date", "06/14/2024"],
    ["A 5 kW system, with a title far longer than any heading"],
    ["Name", "A HOME"],
    ["# exported, 2024"],
    ["From", "2024-06-14 00:00", "Days", "2"],
)


class Export:
    def __init__(self, seed):
        self.chance = chance = random.Random(seed)
        self.step = timedelta(minutes=chance.choice((15, 30, 60)))
        first = datetime(*chance.choice(FIRST_DAYS), tzinfo=ZONE)
        count = ((first + timedelta(days=3)).astimezone(UTC) - first.astimezone(UTC)) // self.step
        self.starts = [first.astimezone(UTC) + place * self.step for place in range(count)]
        self.load_w = [40 * chance.randrange(1, 100) for _ in self.starts]
        self.day_first, self.comma = chance.random() < 0.5, chance.random() < 0.3
        self.unit = chance.choice(list(SPELLINGS))
        self.is_total = self.unit.endswith("h") and chance.random() < 0.3
        self.missing = None if self.is_total else chance.choice((None, 7))
        self.ends = False
        self.unsaid = {}  # what the file leaves open, and a note says was assumed
        self.shape = []

    def pick(self, *options):
        self.shape.append(chosen := self.chance.choice(options))
        return chosen

    def date(self, moment):
        return moment.strftime(self.date_format)

    def time_columns(self, moments):
        """The headings, and each moment's cells."""
        self.date_format = self.pick("%Y-%m-%d", "%d/%m/%Y" if self.day_first else "%m/%d/%Y", "%d %b %Y")
        local = [moment.astimezone(ZONE) for moment in moments]
        ends = [(moment + self.step).astimezone(ZONE) for moment in moments]
        stamp = lambda moment: f"{self.date(moment)} {moment:%H:%M}"  # noqa: E731
        periods = ("hour ending", "period") if self.step == timedelta(hours=1) else ("hour and interval", "period")
        by_interval = () if self.is_total else ("end", "unsaid end", "from to", "start and end", *periods)
        match self.pick("local", "offset", "utc", "epoch", "abbreviated", "two columns", "am pm", *by_interval):
            case "local":
                return ["time"], [[stamp(t)] for t in local]
            case "offset":
                return ["Start"], [[t.isoformat()] for t in local]
            case "utc":
                return ["HourLocal", "HourUTC"], [[stamp(t), stamp(t.astimezone(UTC))] for t in local]
            case "epoch":
                return ["timestamp"], [[str(round(1000 * t.timestamp()))] for t in local]
            case "abbreviated":
                return ["time"], [[f"{stamp(t)}:00 {t:%Z}"] for t in local]
            case "two columns":
                return ["Date", "Time"], [[self.date(t), f"{t:%H:%M}"] for t in local]
            case "am pm":
                return ["Date/Time"], [[f"{self.date(t)} {t:%I:%M %p}"] for t in local]
            case "end" | "unsaid end" as how:
                self.ends = True
                self.unsaid |= {} if how == "end" else {"stamps": "end"}
                return ["Interval End" if how == "end" else "time"], [[stamp(t)] for t in ends]
            case "from to":
                word = self.pick("to", "-")
                return ["Period"], [[f"{stamp(t)} {word} {stamp(end)}"] for t, end in zip(local, ends, strict=True)]
            case "start and end":
                pairs = zip(local, ends, strict=True)
                return ["DATE", "END TIME", "START TIME"], [
                    [self.date(t), f"{e:%H:%M}", f"{t:%H:%M}"] for t, e in pairs
                ]
            case "hour ending":
                return ["Date", "HE"], [[self.date(t), str(t.hour + 1)] for t in local]
            case "hour and interval":
                cells = [
                    [self.date(t), str(t.hour + 1), str(1 + timedelta(minutes=t.minute) // self.step)] for t in local
                ]
                return ["Delivery Date", "Hour", "Interval"], cells
        since_midnight = [t.astimezone(UTC) - t.replace(hour=0, minute=0, fold=0).astimezone(UTC) for t in local]
        pairs = zip(local, since_midnight, strict=True)
        return ["Date", "Settlement Period"], [[self.date(t), str(1 + since // self.step)] for t, since in pairs]

    def numbers(self):
        hours = self.step / timedelta(hours=1) if self.unit.endswith("h") else 1
        amounts = np.array(self.load_w) * hours / (1000 if self.unit[0] == "k" else 1)
        if self.is_total:
            amounts = np.append(0, amounts.cumsum()) + self.pick(0, 70_000)
        style = self.pick("{:.3f}", "{:.10g}", "{:,.2f}")
        texts = [style.format(round(amount, 6)) for amount in amounts]
        texts = [text.translate(str.maketrans(",.", ".,")) for text in texts] if self.comma else texts
        if self.missing:
            texts[self.missing] = self.pick("", "unavailable", "N/A", "-")
        return texts

    def rows(self):
        numbers = self.numbers()
        header, times = self.time_columns([*self.starts, self.starts[-1] + self.step][: len(numbers)])
        rows, above = [[*cells, number] for cells, number in zip(times, numbers, strict=True)], []
        match self.pick("heading", "row", "column", "title", "nowhere"):
            case "heading":
                header += [self.pick(*SPELLINGS[self.unit])]
            case "row":
                above, header = [[*header, "Usage"]], [""] * len(header) + [self.pick("{}", "[{}]").format(self.unit)]
            case "column":
                header, rows = [*header, "USAGE", "UNITS"], [[*row, self.unit] for row in rows]
            case "title":
                above, header = [[f"Readings in {self.unit}"]], [*header, "Usage"]
            case "nowhere":
                header += ["Usage"]
                self.unsaid["unit"] = self.unit
        if self.pick(False, False, "another meter"):
            name = self.pick("entity_id", "Direction", "Meter ID")
            others = [[*row[: len(times[0])], "7", *row[len(times[0]) + 1 :]] for row in rows]
            rows = [[*row, "ours"] for row in rows] + [[*row, "theirs"] for row in others]
            units_row = len(above) == 1 and len(above[0]) > 1
            above, header = ([[*above[0], name]], [*header, ""]) if units_row else (above, [*header, name])
        elif self.pick(False, False, "newest first"):
            rows.reverse()
        footer = self.pick([], [], [["Total", *[""] * (len(times[0]) - 1), "1234"]], [["Data may be revised."]])
        return [*self.chance.sample(TITLES, self.pick(0, 0, 1, 3)), *above, header, *rows, *footer], len(above)

    def text(self):
        rows, header_rows = self.rows()
        form = self.pick("csv", "csv", "tabs", "html", "json")
        if form == "html":
            return "<table>" + "".join(f"<tr><td>{'<td>'.join(row)}" for row in rows if row[0][:1] != "#")
        is_even = not header_rows and len({len(row) for row in rows}) == 1 and rows[0] not in TITLES
        if form == "json" and is_even and not self.comma:
            return json.dumps({"data": [dict(zip(rows[0], row, strict=True)) for row in rows[1:]]})
        csv.writer(out := io.StringIO(), delimiter="\t" if form == "tabs" else ";" if self.comma else ",").writerows(
            rows
        )
        return out.getvalue()

    def answers(self):
        return {
            "--select": {"select": "ours"},
            "--day-first": {"day_first": self.day_first},
            "--running-total": {"running_total": self.is_total, "unit": self.unit},
            "--decimal-mark": {"decimal_mark": "comma" if self.comma else "point"},
            "--stamps": {"stamps": "end" if self.ends else "start"},
        }


@pytest.mark.parametrize("batch", range(3 * int(os.environ.get("FUZZ", "1"))))
def test_the_reader_returns_the_series_or_asks(tmp_path, batch):
    asked = 0
    for seed in range(100 * batch, 100 * batch + 100):
        export, options = Export(seed), {"timezone": ZONE.key}
        (path := tmp_path / f"{seed}.csv").write_text(export.text())
        while True:
            try:
                series = read_series(path, **options)
            except InputError as question:
                new = [answer for flag, answer in export.answers().items() if flag in str(question)]
                assert new and not new[0].items() <= options.items(), (seed, export.shape, question)  # noqa: PT017, PT018
                options |= new[0]
            else:
                told = {name: true for name, true in export.unsaid.items() if f"--{name}" in " ".join(series.notes)}
                if told.items() <= options.items():
                    break
                options |= told
            asked += 1
        kept = [place for place in range(len(export.starts)) if place != export.missing]
        assert list(series.start_s) == [export.starts[place].timestamp() for place in kept], (seed, export.shape)
        assert load_w(series) == pytest.approx([export.load_w[place] for place in kept]), (seed, export.shape)
    assert asked < 120  # a reader that only asked would pass all of the above
