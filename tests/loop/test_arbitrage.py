"""A price file drives a live fleet, and its owners are paid."""

import asyncio
import csv
import time
from datetime import UTC, datetime, timedelta
from pathlib import Path

import pytest

from tests.support import command
from tests.support.application import client, cycling, plan, token_for, until_accepted
from tests.support.waiting import until
from wattflock_simulator.fleet.live import SimulatedFleet
from wattflock_simulator.physics.homes import Home

STEP_S = 5
HOMES = [
    Home(capacity_wh=kwh * 1000, max_charge_w=kwh * 500, max_discharge_w=kwh * 500, lag_s=0.6) for kwh in (4, 6, 10)
]


async def test_statements_match_the_batteries_true_energy(tmp_path):
    token, simulated = token_for(tmp_path), SimulatedFleet(HOMES)
    simulated.meter_interval_s, physics = 1.0, simulated.physics
    soc_seen = []
    async with (
        cycling(tmp_path, dispatch={"cycle_s": 0.2}) as application,
        simulated.running(application.broker, range(3), 0.2, lambda: soc_seen.append(physics.soc)),
        client(application.url, token) as api,
    ):
        # Cheap until the fleet is seen to charge, however long the planner takes to start. Then dear. Then
        # worth nothing, so that they come to rest under their lease, where the meter counts it.
        began = datetime.now(UTC).replace(microsecond=0) - timedelta(seconds=2)
        times = [began + timedelta(seconds=STEP_S * step) for step in range(60)]

        async def upload(dear_from):
            prices = [-50] * dear_from + [900] * 2 + [0] * len(times)
            rows = [f"{at.isoformat()},{price}" for at, price in zip(times, prices, strict=False)]
            (tmp_path / "prices.csv").write_text("\n".join(["time,price (PKR/kWh)", *rows]))
            assert (await api.put("series/spot", content=(tmp_path / "prices.csv").read_bytes())).status_code == 200

        await upload(dear_from=58)
        await until_accepted(
            api, plan({"kind": "arbitrage", "prices": "spot", "replan_s": 1, "wear_cost_per_mwh": 1}, lasts_s=230)
        )
        await until(lambda: physics.delivered_w() > 9900, timeout_s=60)
        dear_from = int((time.time() - began.timestamp()) // STEP_S) + 3
        await upload(dear_from)
        await until(lambda: physics.delivered_w() < -9000, timeout_s=60)
        await until(lambda: abs(physics.power_w).max() < 10, timeout_s=60)
        rested_at = datetime.now(UTC)
        for home in range(1, 4):
            while (
                datetime.fromisoformat((await api.get(f"units/feeder-1/home-{home}/intervals")).json()[0]["start"])
                < rested_at
            ):
                await asyncio.sleep(0.2)

    (tmp_path / "controller.toml").write_text("data_dir = '.'")
    flags = [
        "--config",
        tmp_path / "controller.toml",
        "--prices",
        tmp_path / "prices.csv",
        "--share",
        0.6,
        "--out",
        tmp_path,
    ]
    period = ["--from", began.date(), "--to", datetime.now(UTC).date()]
    result, again = (command.result("settle", *flags, *period) for _ in range(2))
    assert (result["changed"], again) == (True, result | {"changed": False})
    from_store = [*flags[:2], "--stored-prices", "spot", *flags[4:]]
    assert command.result("settle", *from_store, *period)["revenue"] == result["revenue"]

    rows = list(csv.DictReader(Path(result["statements"], "index.csv").read_text().splitlines()))  # noqa: ASYNC240
    peak = max(soc_seen, key=sum)
    capacity_kwh = physics.fleet.capacity_wh / 1000
    charged_kwh, discharged_kwh = (peak - 0.6) * capacity_kwh / 0.95, (peak - physics.soc) * capacity_kwh * 0.95
    assert [float(row["charged_kwh"]) for row in rows] == pytest.approx(charged_kwh, rel=0.01)
    assert [float(row["discharged_kwh"]) for row in rows] == pytest.approx(discharged_kwh, rel=0.01)
    assert (
        sum(round(100 * float(row["pay"])) for row in rows)
        == round(100 * result["to_owners"])
        == round(60 * result["revenue"])
        > 0
    )
