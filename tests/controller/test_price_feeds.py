"""Price feeds, against a server on loopback."""

import gzip
import json
import threading
import time
from contextlib import closing
from datetime import UTC, datetime, timedelta
from email.utils import formatdate
from pathlib import Path
from types import SimpleNamespace
from zoneinfo import ZoneInfo

import pytest

from tests.support.fleet import AtOnce, Reporting
from tests.support.price_server import NO_DATA, ZONE, document, price_server, time_series
from tests.support.prices import prices_from
from wattflock_controller.feeds.catalog import SeriesCatalog
from wattflock_controller.feeds.merging import merged
from wattflock_controller.feeds.summary import summarise
from wattflock_controller.links.base import LinkContext, LinkHealth
from wattflock_controller.links.http import Http
from wattflock_controller.links.prices import session
from wattflock_controller.links.prices.feed import Feed, running_out_text
from wattflock_controller.links.settings import LinksSettings
from wattflock_controller.services.checks import InputCheck, NotGrantedError
from wattflock_controller.services.programs import Program
from wattflock_controller.services.runner import Runner, SignalSettings
from wattflock_controller.services.sites import Sites
from wattflock_controller.store import schema
from wattflock_protocols import InputError
from wattflock_protocols.config import checked

KEY = "s3cret+key"
HOUR, DAY = timedelta(hours=1), timedelta(days=1)
NOW = datetime.now(UTC).replace(minute=0, second=0, microsecond=0)
EASTERN = ZoneInfo("America/New_York")
GOOD = document(time_series(NOW, [10, 20] * 6))


@pytest.fixture
def server(monkeypatch):
    monkeypatch.setattr(session, "_PACE", session._Pace())  # since a port can be used again
    with price_server() as server:
        yield server


@pytest.fixture(scope="module")
def http():
    with closing(Http()) as http:
        yield http


@pytest.fixture
def feed_of(server, http, tmp_path):
    (tmp_path / "key").write_text(KEY)
    (tmp_path / "key").chmod(0o600)
    usual = {"entsoe": {"key_file": "key", "zone": ZONE}, "pjm": {"key_file": "key", "pnode_id": 1}}

    def make(kind, path="", state=None, **settings):
        table = {"url": server.url + path, "requests_per_minute": 1e6} | usual.get(kind, {}) | settings
        link = checked({kind: {"spot": table}}, LinksSettings, "config", tmp_path).by_name()["spot"]
        catalog, written = SeriesCatalog({}, {}), []
        context = LinkContext(
            name="spot",
            health=LinkHealth(),
            stopping=threading.Event(),
            operator_state=SimpleNamespace(audit=lambda *_: None),
            runner=SimpleNamespace(catalog=catalog, workers=AtOnce()),
            snapshot=None,
            writer=SimpleNamespace(put=lambda table, row: written.append(row) if table is schema.uploads else None),
            engine=None,
            stored_state=state or {},
        )
        feed = Feed(link, context, http)
        vars(feed).update(catalog=catalog, written=written, health=context.health, context=context)
        return feed

    return make


def values(feed):
    return list(feed.catalog.prices["spot"].values)


def test_a_fetch_is_merged_and_stored_only_when_it_changes_something(server, feed_of):
    feed = feed_of("entsoe")
    server.answer = lambda _: document(time_series(NOW, [1, 2, 3]))
    feed.poll()
    first = feed.catalog.prices["spot"]
    server.answer = lambda _: document(time_series(NOW + HOUR, [2, 3]))
    feed.poll()
    assert (feed.catalog.prices["spot"] is first, len(feed.written)) == (True, 1)
    assert feed.health.state.problem == f"The prices run out at {NOW + 3 * HOUR:%Y-%m-%d %H:%M} UTC"
    server.answer = lambda _: document(time_series(NOW + 2 * HOUR, [4] * 7))
    assert feed.poll() == 900
    assert (values(feed), len(feed.written), feed.health.state.problem) == ([1, 2, *[4] * 7], 2, None)
    query = server.requests[0].query
    assert (query["securityToken"], query["documentType"], query["in_Domain"]) == (KEY, "A44", ZONE)
    assert query["periodStart"] < f"{NOW - 22 * HOUR:%Y%m%d%H%M}" < f"{NOW + 22 * HOUR:%Y%m%d%H%M}" < query["periodEnd"]


def test_newer_quarters_replace_only_their_part_of_an_older_hour():
    series = merged(prices_from(NOW, 3600, [1, 2]), prices_from(NOW + HOUR / 4, 900, [7, 8]))
    assert (list(series.values), list(series.duration_s)) == ([1, 7, 8, 1, 2], [900, 900, 900, 900, 3600])


def test_after_a_long_stop_it_catches_up_and_drops_what_is_older_than_keep_days(server, feed_of):
    feed = feed_of("entsoe", keep_days=10)
    old = prices_from(NOW - 12 * DAY, 86_400, [1, 2, 3, 4], "EUR/MWh")
    feed.catalog.add("spot", old, summarise(old))
    server.answer = lambda _: GOOD
    feed.poll()
    assert values(feed) == [3, 4, *[10, 20] * 6]
    assert server.requests[0].query["periodStart"] <= f"{NOW - 8 * DAY:%Y%m%d%H%M}"


FAILURES = {
    "HTTP 500": (500, f"<html>{KEY}</html>", {}),
    "HTTP 302": (302, "", {"Location": "/elsewhere"}),
    "DOCTYPE": f"<!DOCTYPE html><html>{KEY}</html>",
    "refuses the request": NO_DATA.replace("No matching data", f"Bad token {KEY}"),
    "has no prices for the zone": NO_DATA,
    "not whole, valid XML": GOOD[:-50],
    "broken off": (200, GOOD[:-50], {"Content-Length": len(GOOD)}),
    "larger than 20 MB": b" " * 20_000_001,
    "in PLN/MWh, and the stored ones are in EUR/MWh": document(time_series(NOW, [1, 2], currency="PLN")),
    "in EUR/kWh, and": GOOD.replace("MWH", "KWH"),
    "no day-ahead prices for the zone": GOOD.replace(ZONE, "10YNL----------L"),
    "no prices of auction 1": document(time_series(NOW, [1, 2], sequence=2)),
    "is '…', which is not a number": document(time_series(NOW, [1, KEY])),
}


@pytest.mark.parametrize("cause", FAILURES)
def test_a_bad_answer_is_a_problem_and_changes_nothing(server, feed_of, cause):
    feed = feed_of("entsoe")
    server.answer = lambda _: GOOD
    feed.poll()
    server.answer = lambda _: FAILURES[cause]
    assert [feed.poll(), feed.poll()] == [60, 120]
    assert cause in feed.health.state.problem
    assert "s3cret" not in str(feed.health.state)
    assert (values(feed), len(feed.written), len(server.requests)) == ([10, 20] * 6, 1, 3)
    server.answer = lambda _: GOOD
    feed.poll()
    assert feed.health.state.problem is None


@pytest.mark.parametrize("end", [NO_DATA, (400, NO_DATA, {})], ids=["200", "400"])
def test_entsoe_s_pages_count_only_together(server, feed_of, end):
    feed = feed_of("entsoe")
    pages = {
        str(first): document(*(time_series(NOW + hour * HOUR, [hour]) for hour in range(first, first + 100)))
        for first in (0, 100)
    }
    server.answer = lambda request: pages.get(request.query["offset"], (503, "", {}))
    feed.poll()
    assert (feed.catalog.prices, feed.written) == ({}, [])
    server.answer = lambda request: pages.get(request.query["offset"], end)
    feed.poll()
    assert values(feed) == list(range(200))


@pytest.mark.parametrize(
    ("status", "retry_after", "pause_s"),
    [(429, "3000", 3000), (503, "date", 3000), (429, None, 600), (429, "soon", 600), (429, "9" * 30, 86_400)],
)
def test_a_pause_is_kept_by_every_feed_of_that_server_and_after_a_restart(
    server, feed_of, monkeypatch, status, retry_after, pause_s
):
    retry_after = formatdate(time.time() + 3000, usegmt=True) if retry_after == "date" else retry_after
    server.answer = lambda _: (status, "", {"Retry-After": retry_after} if retry_after else {})
    feed = feed_of("entsoe")
    assert [feed.poll(), feed_of("entsoe").poll()] == pytest.approx([pause_s] * 2, abs=10)
    assert "asks for a pause" in feed.health.state.problem
    monkeypatch.setattr(session, "_PACE", session._Pace())
    restarted = feed_of("entsoe", state=feed.context.stored_state)
    stopping = restarted.context.stopping
    stopping.wait = lambda seconds: (seconds > 1 and stopping.set()) or stopping.is_set()
    restarted.run()
    assert len(server.requests) == 1


def pjm_pages(change=lambda page, first: page):
    items = [
        {
            "datetime_beginning_utc": f"{NOW + hour * HOUR:%Y-%m-%dT%H:%M:%S}",
            "pnode_id": 1,
            "pnode_name": "PJM-RTO",
            "system_energy_price_da": 0,
            "total_lmp_da": 30.125 + hour,
            "row_is_current": True,
        }
        for hour in range(10)
    ]

    def answer(request):
        first = int(request.query["startRow"]) - 1
        return json.dumps(change({"totalRows": 10, "items": items[first : first + 4]}, first))

    return answer


def test_pjm_is_paged_at_six_requests_a_minute(server, feed_of):
    assert LinksSettings.model_fields["pjm"].annotation.__args__[1].model_fields["requests_per_minute"].default == 6
    feed, waits_s = feed_of("pjm", "/api/v1", requests_per_minute=6), []
    feed.context.stopping.wait = waits_s.append  # no time passes, so each wait is counted from the first request
    server.answer = pjm_pages()
    feed.poll()
    prices, request = feed.catalog.prices["spot"], server.requests[0]
    assert (values(feed), prices.start_s[0]) == ([30.125 + hour for hour in range(10)], NOW.timestamp())
    assert (prices.unit, request.route) == ("USD/MWh", "/api/v1/da_hrl_lmps")
    assert request.headers["Ocp-Apim-Subscription-Key"] == KEY
    assert waits_s == pytest.approx([0, 10, 20], abs=3)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda page, first: page | {"totalRows": 10 + first}, "changed between two pages"),
        (lambda page, first: page | {"totalRows": 12}, "gave 10 rows, and said that there are 12"),
        (lambda page, first: page | {"items": page["items"][:1] * len(page["items"])}, "repeat an hour"),
        (lambda page, first: page | {"items": [i | {"pnode_id": 2} for i in page["items"]]}, "not for the node 1"),
        (lambda page, first: {"errors": KEY} if first else page, "not PJM's JSON"),
    ],
)
def test_pjm_s_pages_must_fit_together(server, feed_of, change, cause):
    feed = feed_of("pjm")
    server.answer = pjm_pages(change)
    feed.poll()
    assert cause in feed.health.state.problem
    assert feed.catalog.prices == {}


def test_nyiso_s_file_for_tomorrow_may_be_absent_but_a_failed_day_fails_the_fetch(server, feed_of):
    today = datetime.now(EASTERN).replace(hour=0, minute=0, second=0, microsecond=0)

    def file_of(day, price):
        hours = ((day.astimezone(UTC) + hour * HOUR).astimezone(EASTERN) for hour in range(25))
        stamps = [f"{at:%m/%d/%Y %H:%M}" for at in hours if at.day == day.day]
        rows = [f"{at},{name},1,{lbmp}" for at in stamps for name, lbmp in (("CAPITL", 0), ("N.Y.C.", price))]
        return {f"/{day:%Y/%m/%d}.csv": "\n".join(["Time Stamp,Name,PTID,LBMP ($/MWHr)", *rows])}

    feed, files = feed_of("nyiso", "/{date:%Y/%m/%d}.csv", zone="N.Y.C."), {}
    server.answer = lambda request: files.get(request.route, (404, "", {}))
    feed.poll()
    assert f"the file of {today.date()}: the server answers HTTP 404" in feed.health.state.problem
    files |= file_of(today, 40)
    feed.poll()
    assert (set(values(feed)), feed.catalog.prices["spot"].start_s[0]) == ({40}, today.timestamp())
    assert feed.health.state.notes == (f"The server has no file for {(today - DAY).date()}.",)
    files |= file_of(today, 41) | {f"/{today + DAY:%Y/%m/%d}.csv": (500, "", {})}
    feed.poll()
    assert set(values(feed)) == {40}
    files |= file_of(today + DAY, 50)
    feed.poll()
    assert (set(values(feed)), feed.catalog.prices["spot"].end_s[-1]) == ({41, 50}, (today + 2 * DAY).timestamp())


def test_any_url_is_read_with_the_reader_s_options(server, feed_of):
    karachi = ZoneInfo("Asia/Karachi")
    ends = [(NOW + hour * HOUR).astimezone(karachi) for hour in (1, 2, 3)]
    rows = [f"{at:%d/%m/%Y %H:%M};9;{number},250" for number, at in enumerate(ends, 1)]
    server.answer = lambda _: gzip.compress("\n".join(["time;buy;sell", *rows]).encode())
    options = {"select": "sell", "timezone": "Asia/Karachi", "day_first": True, "stamps": "end"}
    options |= {"decimal_mark": "comma", "unit": "PKR/kWh", "key_file": "key", "key_header": "X-Key"}
    feed = feed_of("price_url", "/p?from={start:%Y-%m-%dT%H:%M%z}&to={end}&key={key}", **options)
    feed.poll()
    prices, today = feed.catalog.prices["spot"], datetime.now(karachi).date()
    assert (values(feed), prices.unit, prices.start_s[0]) == ([1.25, 2.25, 3.25], "PKR/kWh", NOW.timestamp())
    assert server.requests[0].query == {"from": f"{today - DAY}T00:00+0500", "to": str(today + 2 * DAY), "key": KEY}
    assert server.requests[0].headers["X-Key"] == KEY


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        ("time,price (EUR/MWh)\n{0:%F %H:%M},1\n{1:%F %H:%M},2", "Give timezone"),
        ("time,price\n{0},1\n{1},2", "Give unit"),
        ("time,load (kW)\n{0},1\n{1},2", "Give unit"),
        ("time,price (EUR/MWh)\n{0},1\n{1},inline-s3cret", "is '…', which is not a number"),
        ("time,a (EUR/MWh),b (EUR/MWh)\n{0},1,1\n{1},2,2", "Pick one with select"),
        ("time,price (EUR/MWh)\n2001-01-01T00:00Z,1\n2001-01-01T01:00Z,2", "before keep_days"),
        ("<html><body>Sign in</body></html>", "error page"),
        ("", "holds no table"),
    ],
)
def test_a_file_that_leaves_something_open_is_refused(server, feed_of, body, cause):
    server.answer = lambda _: body.format(NOW, NOW + HOUR)
    feed = feed_of("price_url", "/p?token=inline-s3cret")
    feed.poll()
    assert cause in feed.health.state.problem
    assert feed.catalog.uploads == {}


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        ({"url": "http://127.0.0.1/{day}?s3cret"}, "its placeholders can be"),
        ({"url": "https://{date}/"}, "in its host"),
        ({"url": "http://127.0.0.1/{date}/{end}"}, "but not both"),
        ({"url": "http://127.0.0.1/{key}"}, "key_file goes with"),
        ({"url": "http://127.0.0.1/", "unit": "kW"}, "a price's unit"),
    ],
)
def test_a_bad_table_is_refused(table, cause):
    with pytest.raises(InputError, match=cause) as refusal:
        checked({"price_url": {"spot": table}}, LinksSettings, "config", Path())
    assert "s3cret" not in str(refusal.value)


def test_prices_run_out_at_a_gap_too():
    prices = merged(prices_from(NOW, 3600, [1] * 8), prices_from(NOW + 9 * HOUR, 3600, [1] * 24))
    texts = [running_out_text(prices, NOW.timestamp() + 3600 * hours, 6) for hours in (1.9, 2.1, 8.5, 9, 34)]
    none_now = "There is no price for the present time"
    assert texts == [None, f"The prices run out at {NOW + 8 * HOUR:%Y-%m-%d %H:%M} UTC", none_now, None, none_now]
    assert running_out_text(prices, NOW.timestamp() + 1e6, 0) is None


def test_only_a_feed_s_program_may_start_after_the_known_prices():
    catalog = SeriesCatalog({}, {"spot": prices_from(NOW, 3600, [1, 2])})
    check = InputCheck(catalog, NOW + 5 * DAY, NOW + 6 * DAY)
    with pytest.raises(NotGrantedError, match="another time"):
        check.require_prices("prices", "spot")
    catalog.expect_from_feed("spot")
    check.require_prices("prices", "spot")
    catalog.remove("spot")
    with pytest.raises(NotGrantedError, match="no energy prices yet"):
        check.require_prices("prices", "spot")


def test_a_long_program_rests_past_the_known_prices_and_goes_on_when_more_come():
    fleet, catalog = Reporting(1), SeriesCatalog({}, {"spot": prices_from(NOW, 3600, [10, 90, 50])})
    runner = Runner(SignalSettings(), catalog, AtOnce(), Sites())
    service = {"kind": "arbitrage", "prices": "spot"}
    program = Program(name="p", service=service, start=NOW, end=NOW + 300 * DAY, id=1, created_by="me")

    def power_w(hours):
        for now in (3600 * hours, 3600 * hours + 1):
            fleet.report(0, now)
            target = runner.target(program, fleet.table, now, NOW.timestamp() + now)
        return target.power_w

    assert power_w(0) > 0 > power_w(1)
    assert power_w(3) is None
    assert "no price for the time ahead" in runner.status.planner_problem
    later = merged(catalog.prices["spot"], prices_from(NOW + 3 * HOUR, 3600, [5, 90, 50]))
    catalog.add("spot", later, summarise(later))
    assert power_w(3.001) > 0
    assert runner.status.planner_problem is None
