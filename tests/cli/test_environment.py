"""Locales, encodings, umasks and PostgreSQL's defaults that are not those of a developer's machine."""

import contextlib
import json
import os
import subprocess
from pathlib import Path

import pytest
from sqlalchemy.exc import OperationalError

from tests.cli.test_deploying import STAND_INS
from tests.support import command
from tests.support.needs import program
from wattflock_controller.store import schema
from wattflock_controller.store.database import make_engine, open_database, read_state, upsert
from wattflock_protocols import InputError

ROOT = Path(__file__).parents[2]
ASCII = {"LC_ALL": "C", "PYTHONCOERCECLOCALE": "0", "PYTHONUTF8": "0"}
NAME = "José-گھر"
FLEET = f"id,capacity_kwh,charge_kw,discharge_kw,soc\n{NAME},10,5,5,0.5\n"


def doctor(folder, url):
    (folder / "controller.toml").write_text(f'data_dir = "."\ndatabase.url = "{url}"')
    return json.loads(command.run("doctor", "--config", folder / "controller.toml", "--json").stdout)["checks"]


@pytest.mark.parametrize(
    ("locale", "printed"),
    [(ASCII, NAME.encode()), ({"PYTHONIOENCODING": "latin-1"}, b"Jos\xe9-\\u06af\\u06be\\u0631")],
    ids=["ascii", "latin-1"],
)
def test_any_id_is_printed_in_any_locale(tmp_path, locale, printed):
    (tmp_path / "fleet.csv").write_text(FLEET, encoding="utf-8")
    arguments = [*command.WATTFLOCK, "allocate", tmp_path / "fleet.csv", "--kwh", "2", "--hours", "1"]
    done = subprocess.run(arguments, env=os.environ | locale, capture_output=True)
    assert done.stdout.splitlines()[1].split()[:2] == [printed, b"2.000"], done.stderr


def test_a_file_that_a_config_names_is_found_in_an_ascii_locale(tmp_path):
    (tmp_path / "agent.toml").write_text(f'journal = "{NAME}/journal.db"\n[page]', encoding="utf-8")
    done = command.run("status", "--config", tmp_path / "agent.toml", env=os.environ | ASCII)
    assert "the agent is not running" in done.stderr


def test_a_password_that_is_not_text_is_refused(tmp_path):
    (tmp_path / "controller.toml").touch()
    arguments = [*command.WATTFLOCK, "user", "add", "a", "--role=viewer", "--config", tmp_path / "controller.toml"]
    done = subprocess.run(arguments, env=os.environ | ASCII, input=b"sept hiboux \xe9veill\xe9s", capture_output=True)
    assert (done.returncode, b"not valid utf-8" in done.stderr) == (2, True), done.stderr


@pytest.mark.parametrize("installer", ["install-agent.sh", "install-server.sh"])
def test_under_a_strict_umask_the_service_can_still_run_what_is_installed(tmp_path, installer):
    (tmp_path / "python3").write_text(f"#!/bin/sh -e\n{STAND_INS['python3']}\n")
    (tmp_path / "python3").chmod(0o755)
    env = os.environ | {"PATH": f"{tmp_path}:{os.environ['PATH']}", "DESTDIR": str(tmp_path / "root")}
    subprocess.run([ROOT / "deploy" / installer], env=env, umask=0o027, check=True)
    needed = ["opt", "opt/wattflock", "opt/wattflock/bin", "opt/wattflock/bin/wattflock", "etc", "var/lib"]
    assert [name for name in needed if (tmp_path / "root" / name).stat().st_mode & 0o005 != 0o005] == []


def test_a_server_is_set_up_backed_up_and_restored_on_sql_ascii(tmp_path, postgres):
    first, second = postgres.new_database("SQL_ASCII"), postgres.new_database("SQL_ASCII")
    config = "--config", tmp_path / "first.toml"
    flags = "--host", "localhost", "--operator", "admin", "--data-dir", tmp_path / "first", "--database-url", first
    command.run("setup", *flags, *config, input="seven owls on a wire", check=True)
    engine = open_database(first, tmp_path)
    with engine.begin() as connection:
        upsert(connection, schema.state, [{"key": NAME, "value": {"by": NAME}}])
    engine.dispose()
    command.run("backup", "--out", tmp_path / "backup.zip", *config, check=True)
    (tmp_path / "controller.toml").write_text(f'database.url = "{second}"')
    command.run("restore", tmp_path / "backup.zip", "--config", tmp_path / "controller.toml", check=True)
    engine = open_database(second, tmp_path)
    with engine.connect() as connection:
        assert read_state(connection, NAME) == {"by": NAME}
    engine.dispose()
    checks = doctor(tmp_path, second)
    assert {check["result"] for name, check in checks.items() if name.startswith("database")} == {"ok"}


def test_a_new_database_that_cannot_hold_every_name_is_refused_with_the_cure(tmp_path, postgres):
    url = postgres.new_database("LATIN1")
    with pytest.raises(InputError, match=r"LATIN1.*createdb .*--encoding UTF8"):
        open_database(url, tmp_path)
    assert "--encoding UTF8" in doctor(tmp_path, url)["database_encoding"]["cure"]


@pytest.fixture
def tls_database(postgres, tmp_path):
    """Its URL, and the self-signed certificate that the server has meanwhile."""
    url, key = postgres.new_database(), postgres._folder / "key.pem"
    certificate = postgres._folder / "certificate.pem"
    request = "req -x509 -nodes -newkey ec -pkeyopt ec_paramgen_curve:P-256 -subj /CN=127.0.0.1"
    subprocess.run([program("openssl"), *request.split(), "-keyout", key, "-out", certificate], check=True)
    os.chown(key, postgres._folder.stat().st_uid, -1)
    engine = make_engine(url, tmp_path)

    def configure(*settings):
        with engine.connect().execution_options(isolation_level="AUTOCOMMIT") as connection:
            for setting in settings:
                connection.exec_driver_sql(f"ALTER SYSTEM {setting}")
            connection.exec_driver_sql("SELECT pg_reload_conf()")

    configure(f"SET ssl_key_file = '{key}'", f"SET ssl_cert_file = '{certificate}'", "SET ssl = on")
    encrypted = make_engine(f"{url}?sslmode=require", tmp_path)
    for _ in range(1000):
        with contextlib.suppress(OperationalError), encrypted.connect():
            break
    encrypted.dispose()
    yield url, certificate
    configure("RESET ALL")
    engine.dispose()


def test_verify_full_trusts_sslrootcert_or_the_machine_s_authorities_and_no_other(tmp_path, tls_database, monkeypatch):
    url, certificate = tls_database
    url += "?sslmode=verify-full"
    with pytest.raises(InputError, match="sslrootcert=/etc/wattflock"):
        open_database(url, tmp_path)
    assert "sslrootcert=" in doctor(tmp_path, url)["database"]["cure"]
    assert doctor(tmp_path, f"{url}&sslrootcert={tmp_path}/none.pem")["database_tls"]["result"] == "problem"

    open_database(f"{url}&sslrootcert={certificate}", tmp_path).dispose()
    assert doctor(tmp_path, f"{url}&sslrootcert={certificate}")["database_tls"]["result"] == "ok"
    monkeypatch.setenv("SSL_CERT_FILE", str(certificate))  # now it is one of the machine's authorities
    open_database(url, tmp_path).dispose()
    with pytest.raises(InputError, match="sslrootcert="):  # where no name is checked, they would vouch for anybody
        open_database(url.replace("verify-full", "verify-ca"), tmp_path)
