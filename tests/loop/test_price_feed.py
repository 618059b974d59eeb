"""A market's server drives a live fleet."""

import logging
from datetime import UTC, datetime, timedelta

from tests.support.application import client, cycling, plan, token_for, until_accepted
from tests.support.price_server import ZONE, document, price_server, time_series
from tests.support.waiting import eventually, until
from wattflock_simulator.fleet.live import SimulatedFleet
from wattflock_simulator.physics.homes import Home

HOUR = timedelta(hours=1)


async def test_arbitrage_plans_again_when_tomorrow_s_prices_are_published(tmp_path, caplog):
    caplog.set_level(logging.DEBUG)
    (tmp_path / "key").write_text("s3cret")
    (tmp_path / "key").chmod(0o600)
    token = token_for(tmp_path)
    simulated = SimulatedFleet([Home(capacity_wh=10_000, max_charge_w=1000, max_discharge_w=1000, lag_s=0.2)])
    # Alone, today's prices say "sell now". Tomorrow's are far higher, and say "buy now".
    now = datetime.now(UTC).replace(second=0, microsecond=0)
    today = time_series(now, [100, 20, None])
    tomorrow = time_series(now + 3 * HOUR, [900, *[None] * 23])

    async def link_alarms():
        return [a["message"] for a in (await api.get("alarms")).json() if a["kind"] == "link"]

    async def shown(problem, rows):
        links = (await api.get("status")).json()["links"]
        assert links
        assert problem in str(links[0]["problem"])
        assert (await api.get("series")).json()["spot"]["rows"] == rows

    with price_server() as server:
        server.answer = lambda _: document(today)
        feed = {"url": server.url, "key_file": tmp_path / "key", "zone": ZONE, "poll_s": 1, "requests_per_minute": 600}
        config = {"dispatch": {"cycle_s": 0.2}, "links": {"entsoe": {"spot": feed}}}
        async with (
            cycling(tmp_path, **config) as application,
            simulated.running(application.broker, range(1), 0.2, lambda: None),
            client(application.url, token) as api,
        ):
            service = {"kind": "arbitrage", "prices": "spot", "replan_s": 86_400}
            await until_accepted(api, plan(service, lasts_s=30 * 86_400))
            await until(lambda: simulated.physics.delivered_w() < -900, timeout_s=60)
            await shown("The prices run out at", 3)
            assert "run out" in (await link_alarms())[0]

            server.answer = lambda _: document(tomorrow)
            await until(lambda: simulated.physics.delivered_w() > 900, timeout_s=60)
            await shown("None", 27)

            by_hand = f"time,price (EUR/MWh)\n{now + 27 * HOUR},1\n{now + 28 * HOUR},2"
            assert (await api.put("series/spot", content=by_hand)).json()["rows"] == 29
            assert (await api.put("series/spot", content=by_hand.replace("EUR", "USD"))).status_code == 422

        server.answer = lambda request: (500, request.path, {})
        async with cycling(tmp_path, **config) as application, client(application.url, token) as api:
            await eventually(lambda: shown("HTTP 500", 29))
    assert "s3cret" not in caplog.text
