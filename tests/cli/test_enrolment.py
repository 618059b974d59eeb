"""`enroll --file`, and the settings and files that are refused as unsafe. Nothing here opens a socket."""

import csv
import json
import re
from datetime import UTC, datetime

import pytest

from tests.support.application import opened
from wattflock.commands.enroll import enroll
from wattflock.credentials import database, open_registry
from wattflock_agent.config import AgentConfig
from wattflock_agent.network.identity import Identity
from wattflock_controller import app
from wattflock_controller.identity.authority import Authority
from wattflock_controller.identity.certificate_service import CertificateService
from wattflock_controller.identity.registry import enrolments
from wattflock_controller.identity.settings import FleetSettings
from wattflock_controller.runtime.config import ControllerConfig
from wattflock_protocols import InputError
from wattflock_protocols.config import load_toml
from wattflock_protocols.enrolment import Grant, Token

HEADER = "group,id,capacity_kwh,charge_kw,discharge_kw\n"
GOOD = HEADER + "lane,home-1,4.8,1,2\n"
AGENT = 'unit = { group = "g", id = "u" }\ndevice = { profile = "sunspec", address = "tcp://127.0.0.1:1" }\n'


@pytest.fixture
def config(tmp_path):
    (path := tmp_path / "controller.toml").write_text('data_dir = "."\nfleet.host = "localhost"')
    with database(path) as engine:
        CertificateService(engine, FleetSettings(host="localhost"), tmp_path, found=True)
    return path


def enrolled(config):
    with database(config) as engine, engine.connect() as connection:
        return {entry.name: entry.ratings for entry in enrolments(connection)}


def test_a_spreadsheet_s_table_enrols_every_unit_and_its_tokens_are_private(config, tmp_path):
    table = "Group;ID;Owner;Discharge kW;Charge kW;Capacity (kWh);load_kw\r\n"
    table += "Lane;007;Zoë;2;1;4,8;\r\n\r\nmill;b;;5;3,5;10;12\r\n"
    (many := tmp_path / "units.csv").write_text(table, encoding="utf-16")
    enroll(config=config, many=many, out=(out := tmp_path / "tokens.csv"))
    assert enrolled(config) == {"lane/007": (4800, 1000, 2000, 30_000), "mill/b": (10_000, 3500, 5000, 12_000)}
    secrets = {Token.parse(row["token"]).secret for row in csv.DictReader(out.read_text().splitlines())}
    assert (len(secrets), out.stat().st_mode & 0o777) == (2, 0o600)


def test_one_bad_row_or_nowhere_to_put_the_tokens_enrols_nobody(config, tmp_path):
    many = tmp_path / "units.csv"
    for table, out, message in [
        (GOOD + "lane,HOME-1,1,1,1", None, "line 3: lane/home-1 comes twice"),
        (GOOD + "lane,+,1,1,1", None, r"line 3: 'lane/\+' should be GROUP/ID"),
        (GOOD + "lane,b,1,-1,1", None, "line 3: a unit needs charge_kw"),
        (GOOD + "lane,b,1,1", None, "line 3: a unit needs discharge_kw"),
        (GOOD + "lane,b,4,8,1,2", None, "line 3: there are more cells"),
        (GOOD + "lane,b,4.8 kWh,1,2", None, "line 3: capacity_kwh is '4.8 kWh'"),
        (GOOD.replace("capacity_kwh", "capacity_wh"), None, "line 1: .*did you mean capacity_kwh"),
        (GOOD.replace("\n", ",load_w\n", 1), None, "did you mean load_kw"),
        (HEADER, None, "no unit follows"),
        (GOOD, config, "exists"),
        (GOOD, config / "tokens.csv", "cannot write"),
    ]:
        many.write_text(table)
        with pytest.raises(InputError, match=message):
            enroll(config=config, many=many, out=out)
    assert enrolled(config) == {}


@pytest.mark.parametrize(
    ("model", "text", "cure", "message"),
    [
        (ControllerConfig, 'web.host = "0.0.0.0"', 'web.certificate = "web.pem"', "there is no TLS"),
        (ControllerConfig, 'web.host = "::"', 'fleet.host = "vpp.invalid"', "there is no TLS"),
        (ControllerConfig, 'broker.url = "mqtt://me:hush@vpp.invalid"', "broker.insecure = true", "has no TLS"),
        (AgentConfig, AGENT + 'broker.url = ["mqtts://a.invalid", "mqtt://b.invalid"]', "broker.insecure = true", "b."),
    ],
    ids=["web", "web on IPv6", "the controller's broker", "one of the agent's brokers"],
)
def test_a_config_that_would_speak_in_the_clear_is_refused(tmp_path, model, text, cure, message):
    (path := tmp_path / "config.toml").write_text(text)
    with pytest.raises(InputError, match=re.escape(message)) as refusal:
        load_toml(path, model)
    assert ("no TLS" in str(refusal.value), "hush" in str(refusal.value)) == (True, False)
    path.write_text(f"{text}\n{cure}")
    load_toml(path, model)


async def test_a_control_room_with_no_user_or_an_open_key_is_refused_before_it_listens(config, tmp_path, monkeypatch):
    monkeypatch.setattr(app, "serving", lambda *_: pytest.fail("it would listen"))
    (key := tmp_path / "server.pem").chmod(0o644)
    for host, message in [("0.0.0.0", "nobody can sign in"), ("127.0.0.1", "chmod 600")]:
        with pytest.raises(InputError, match=message):
            async with opened(tmp_path, web={"host": host, "certificate": key}):
                pass


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda path: path.chmod(0o644), "chmod 600"),
        (lambda path: path.unlink(), "is missing. Copy it"),
        (lambda path: path.write_text("nonsense"), "is not a fleet's key"),
        (lambda path: Authority.create(path, datetime.now(UTC)), "another fleet's key"),
    ],
    ids=["open", "missing", "damaged", "foreign"],
)
def test_only_the_fleet_s_own_private_key_is_used_and_none_is_made_in_its_place(config, tmp_path, spoil, message):
    spoil(tmp_path / "authority.pem")
    with pytest.raises(InputError, match=message), open_registry(config):
        pass
    with pytest.raises(InputError, match=message), database(config) as engine:
        CertificateService(engine, FleetSettings(host="localhost"), tmp_path, found=True)


def test_an_identity_that_is_open_damaged_newer_or_missing_is_refused(config, tmp_path):
    key, mark, rest = (tmp_path / "controller.pem").read_text().partition("-----BEGIN CERT")
    grant = Grant(name="g/u", certificate=mark + rest, hosts=("localhost",), mqtt_port=1, enrolment_port=2)
    (identity := Identity(path := tmp_path / "identity.pem", key, "", (tmp_path / "ca.pem").read_text(), grant)).save()
    assert Identity.load(path) == identity
    whole = path.read_text()
    another_key = (tmp_path / "server.pem").read_text().partition(mark)[0]
    for text, mode, message in [
        (whole, 0o604, "chmod 600"),
        ("", 0o600, "is damaged"),
        ("\0" * len(whole), 0o600, "is damaged"),
        (whole[:-100], 0o600, "is damaged"),
        (whole.replace(key, another_key), 0o600, "is damaged"),
        (json.dumps({"version": 2}), 0o600, "version 2, from a newer wattflock"),
    ]:
        path.write_text(text)
        path.chmod(mode)
        with pytest.raises(InputError, match=message):
            Identity.load(path)
    with pytest.raises(InputError, match="run: wattflock join"):
        Identity.load(tmp_path / "none.pem")
