"""Makes the files that a release stores. Run it at a release: python -m tests.compatibility.make_files

All of it happens on a clock that is set to 1 June 2025, so the files hold the same times whenever they are made.
"""

import asyncio
import json
import os
import shutil
import sys
import tempfile
import time
from datetime import datetime, timedelta
from pathlib import Path
from unittest import mock

import aiomqtt
from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat

from tests.support import command
from tests.support.application import client, opened
from tests.support.fleet import info, telemetry
from tests.support.household import Household, now
from tests.support.waiting import eventually, run_in_virtual_time
from wattflock_agent.network.identity import Identity
from wattflock_controller.identity.certificate_service import CertificateService
from wattflock_controller.identity.members import Ratings
from wattflock_controller.identity.registry import enrolling, revoke
from wattflock_controller.identity.settings import FleetSettings
from wattflock_controller.store.credentials import add_token, add_user
from wattflock_controller.store.database import open_database
from wattflock_protocols import InForce, Interval, Metered, __version__
from wattflock_protocols.enrolment import Request

STORED = Path(__file__).with_name("stored")
PASSWORD = "a throwaway password"

_CONFIG = 'data_dir = "data"\n\n[fleet]\nhost = "localhost"\nlisten = "127.0.0.1"\n'
_DISCHARGE_W = {"lane/home-1": 4800, "lane/home-2": 2400}
_PRICES = "time,price (USD/MWh)\n" + "".join(
    f"2025-06-01T{hour:02}:00Z,{1000 if hour == 10 else 40 + hour}\n" for hour in range(24)
)
_UPLOADS = {
    "prices": _PRICES,
    "load": "time,load_kw\n" + "".join(f"2025-05-31T{hour:02}:00Z,{hour + 1}\n" for hour in range(24)),
    "signal": "time_s,signal\n" + "".join(f"{2 * step},{(step % 5 - 2) / 4}\n" for step in range(20)),
}
_DAILY_PLAN = {"load": "load", "signals": "signal", "demand_charge_per_kw": 12, "wear_cost_per_mwh": 30}
_PROGRAMS = [  # each one's start, end and service
    ("10:00", "10:15", {"kind": "fixed", "power_w": -7200}),
    ("10:20", "10:40", {"kind": "peak", "threshold_w": 9000, "timezone": "Asia/Karachi", "billing_day": 5}),
    ("12:00", "12:10", {"kind": "regulation", "up_w": 3000, "down_w": 2000, "signal": "signal"}),
    ("13:00", "13:10", {"kind": "schedule", "steps": [{"after_s": 0, "power_w": 500}, {"after_s": 60, "power_w": -5}]}),
    ("14:00", "15:00", {"kind": "arbitrage", "prices": "prices", "wear_cost_per_mwh": 25, "end_soc": 0.6}),
    ("15:00", "16:00", {"kind": "feeder", "prices": "prices", "min_profit_per_mwh": 7}),
    ("16:00", "16:10", {"kind": "groups", "steps": [{"after_s": 0, "power_w": {"lane": -1500}}]}),
    (
        "17:00",
        "18:00",
        {"kind": "peak", "threshold_w": 8000, "site": "shop", "capacity_w": 1000, "daily_plan": _DAILY_PLAN},
    ),
]


def at(time_of_day):
    return datetime.fromisoformat(f"2025-06-01T{time_of_day}Z")


def clock_at(moment):
    """Stops this process's wall clock at that moment."""
    return mock.patch.object(time, "time", moment.timestamp)


def make(out):
    out.mkdir(parents=True)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        with clock_at(at("09:00")):
            secrets = _set_up_a_fleet(folder)
            asyncio.run(_run_a_morning(folder / "data", secrets["api_token"]))
        _settle_and_back_up(folder)
        run_in_virtual_time(_kill_an_agent(folder / "journal.db"))
        for file in ("data/wattflock.db", "data/authority.pem", "backup.zip", "journal.db", "identity.pem"):
            shutil.copyfile(folder / file, out / Path(file).name)
    (out / "throwaway-secrets.json").write_text(json.dumps(secrets, indent=2) + "\n")


def _set_up_a_fleet(folder):
    """Two users, a token, and enrolments that have joined, are waiting and are revoked."""
    engine = open_database(None, folder / "data")
    add_user(engine, "admin", "operator", PASSWORD, "setup")
    add_user(engine, "guest", "viewer", PASSWORD, "setup")
    api_token = add_token(engine, "market-feed", "operator", "setup")
    certificates = CertificateService(
        engine, FleetSettings(host="localhost", listen="127.0.0.1"), folder / "data", found=True
    )
    ratings = Ratings(capacity_wh=10_000, max_charge_w=4000, max_discharge_w=5000, max_load_w=30_000)
    members = {"lane/home-1": ratings, "lane/home-2": ratings, "lane/home-3": ratings, "meter:shop": None}
    with enrolling(engine, members, at("09:00") + timedelta(days=3), "admin") as secrets:
        pass
    _join(certificates, secrets["lane/home-1"], folder / "identity.pem")
    _join(certificates, secrets["lane/home-3"], folder / "revoked.pem")
    revoke(engine, ["lane/home-3"], "admin")
    engine.dispose()
    return {"api_token": api_token, "unused_enrolment_secret": secrets["lane/home-2"]}


def new_key_and_request():
    """A unit's key, and its request for a certificate, both as PEM."""
    key = ec.generate_private_key(ec.SECP256R1())
    request = x509.CertificateSigningRequestBuilder(x509.Name.from_rfc4514_string("CN=wattflock"))
    key_pem = key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption())
    return key_pem.decode(), request.sign(key, hashes.SHA256()).public_bytes(Encoding.PEM).decode()


def _join(certificates, secret, path):
    """Not over HTTPS, since TLS would judge the certificates by the real clock."""
    key, csr = new_key_and_request()
    Identity(path, key, csr, certificates.authority_pem, certificates.grant(Request(csr=csr, secret=secret))).save()


async def _run_a_morning(data_dir, token):
    async with (
        opened(data_dir) as application,
        client(application.url, token) as api,
        aiomqtt.Client(application.broker.host, application.broker.port) as mqtt,
    ):

        async def send(method, path, **options):
            response = await api.request(method, path, **options)
            assert response.is_success, response.text

        async def cycles(*times_of_day):
            for time_of_day in times_of_day:
                with clock_at(at(time_of_day)):
                    application.controller.cycle(time.monotonic())
                    await asyncio.sleep(0.1)

        async def all_is_stored():
            await cycles("09:59:00")
            for unit in _DISCHARGE_W:
                intervals = await api.get(f"units/{unit}/intervals")
                assert intervals.is_success
                assert intervals.json()

        await _report(mqtt)
        await eventually(all_is_stored)
        await cycles("09:59:00")  # the last message may have arrived after the last cycle
        for name, text in _UPLOADS.items():
            await send("PUT", f"series/{name}", content=text)
        for start, end, service in _PROGRAMS:
            times = {"start": at(start).isoformat(), "end": at(end).isoformat()}
            await send("POST", "programs", json={"name": f"The {start} program", "service": service} | times)
        await cycles("10:00:01", "10:00:03", "10:00:05", "10:29:55", "10:29:57", "10:29:59", "10:30:01")

        with clock_at(at("10:45")):
            storm = {"name": "Storm", "start": at("20:00").isoformat(), "end": at("23:00").isoformat()}
            await send("POST", "outages", json=storm | {"group": "lane", "soc": 0.9})
            await send("POST", "programs/4/stop")
            await send("POST", "alarms/1/acknowledge")
            await send("PUT", "units/lane/home-2/service", json={"in_service": False})
            await send("POST", "emergency-stop")


async def _report(mqtt):
    """Two units that discharge for 15 minutes from 10:00, and one that is in a power cut."""

    async def publish(unit, kind, message):
        await mqtt.publish(f"wattflock/v1/{unit}/{kind}", message.encode(), qos=1)

    await publish("hill/home-9", "info", info(poll_s=600.0, device_class="stepped", profile="growatt-spf"))
    await publish("hill/home-9", "telemetry", telemetry(grid_present=False, unavailable="power cut"))
    for unit, discharge_w in _DISCHARGE_W.items():
        in_force = InForce(power_w=-discharge_w, epoch=1, seq=1, remaining_s=60)
        energy = {"charged_wh": 0, "discharged_wh": discharge_w / 12}
        energy |= {f"leased_{name}": wh for name, wh in energy.items()}
        intervals = tuple(
            Interval(counter=counter, start=at(start), duration_s=300, clock_trusted=True, soc=soc, **energy)
            for counter, start, soc in ((1, "10:00", 0.76), (2, "10:05", 0.72), (3, "10:10", 0.68))
        )
        await publish(unit, "info", info(poll_s=600.0, soc_min=0.2, profile="sunspec"))
        await publish(unit, "telemetry", telemetry(soc=0.8, power_w=-discharge_w, load_w=5000, setpoint=in_force))
        await publish(unit, "energy", Metered(journal_id="first-boot", intervals=intervals))


def _settle_and_back_up(folder):
    """The day is settled twice, so that there is a revision with corrections."""
    (folder / "controller.toml").write_text(_CONFIG)
    (folder / "prices.csv").write_text(_PRICES)
    options = {"cwd": folder, "env": os.environ | {"SUDO_USER": "admin"}, "check": True}
    day = ["--from", "2025-06-01", "--to", "2025-06-01", "--timezone", "UTC"]
    for share in (0.5, 0.6):
        command.run(
            "settle", "--config", "controller.toml", "--prices", "prices.csv", *day, "--share", share, **options
        )
    command.run("backup", "--config", "controller.toml", "--out", "backup.zip", **options)


async def _kill_an_agent(journal):
    """It dies while it charges an inverter, with two intervals that no controller has confirmed."""
    with mock.patch.object(time, "time", side_effect=lambda: at("10:00").timestamp() + now()):
        home = await Household("growatt-spf", journal, poll_s=30).start()
        await home.holding(1080)
        await asyncio.sleep(700 - now())
        await home.kill()


if __name__ == "__main__":
    if (STORED / __version__).exists():
        sys.exit(f"The files of {__version__} exist, and must never change. Raise the version first.")
    make(STORED / __version__)
