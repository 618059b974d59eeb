"""`wattflock samples`. tests/docs/test_examples.py shows that the other commands can read its files."""

import csv

import pytest

from tests.support import command


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.fixture
def folder(tmp_path):
    command.run("samples", cwd=tmp_path, check=True)
    return tmp_path / "samples"


def test_every_file_is_listed_and_says_that_it_is_synthetic(tmp_path):
    folder = tmp_path / "not/yet there"
    result = command.result("samples", folder)
    assert (result["folder"], result["synthetic"]) == (str(folder), True)
    assert set(contents(folder)) == {*result["files"], "README.md"}
    for path in folder.iterdir():
        assert "Synthetic" in path.read_text().splitlines()[0]
    assert all(f"`{name}`" in (folder / "README.md").read_text() for name in result["files"])


def test_a_second_run_restores_a_missing_file_and_keeps_the_users_own(folder):
    (folder / "mine.csv").write_text("mine")
    before = contents(folder)
    (folder / "signal.csv").unlink()
    command.run("samples", folder, check=True)
    assert contents(folder) == before


@pytest.mark.parametrize("name", ["fleet.csv", "README.md"])
def test_a_changed_file_is_named_and_nothing_is_written(folder, name):
    (folder / name).write_text("my own work")
    (folder / "prices.csv").unlink()
    before = contents(folder)
    assert f"already has {name} with other contents" in command.refusal("samples", folder)
    assert contents(folder) == before


def test_a_folder_that_cannot_be_made_is_refused(tmp_path):
    (tmp_path / "file").write_text("mine")
    assert "is a file" in command.refusal("samples", tmp_path / "file")
    assert "cannot write" in command.refusal("samples", tmp_path / "file/below")


def test_the_homes_export_solar_power_only_by_day(folder):
    rows = list(csv.DictReader((folder / "homes.csv").read_text().splitlines()[1:]))
    for row in rows:
        assert float(row["net_kw"]) == pytest.approx(float(row["load_kw"]) - float(row["solar_kw"]))
    exporting_hours = {int(row["time (UTC)"][11:13]) for row in rows if float(row["net_kw"]) < 0}
    assert 12 in exporting_hours
    assert exporting_hours <= set(range(7, 18))
