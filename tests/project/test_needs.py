"""Which missing things make a test skip, and which make it fail."""

import pytest

from tests.support.needs import program, real_data

SKIPS, FAILS = pytest.skip.Exception, pytest.fail.Exception


def outcome(function, *arguments):
    """What the function returns or raises. A skip that escaped would hide the test that asks."""
    try:
        return function(*arguments)
    except (SKIPS, FAILS) as raised:
        return raised


@pytest.mark.parametrize("name", [None, "", "no-such-folder"])
def test_without_real_data_a_test_skips_even_in_ci_and_says_where_to_read_on(name, monkeypatch):
    monkeypatch.setenv("CI", "true")
    monkeypatch.delenv("WATTFLOCK_DATA", raising=False)
    if name is not None:
        monkeypatch.setenv("WATTFLOCK_DATA", name)
    skipped = outcome(real_data)
    assert isinstance(skipped, SKIPS)
    assert "docs/reference/real-data.md" in skipped.msg


def test_with_a_folder_of_real_data_nothing_skips_even_if_it_is_empty(tmp_path, monkeypatch):
    monkeypatch.setenv("WATTFLOCK_DATA", str(tmp_path))
    assert outcome(real_data) == tmp_path.resolve()


@pytest.mark.parametrize(("ci", "expected"), [("true", FAILS), ("", SKIPS)])
def test_a_missing_program_fails_a_test_only_in_ci(ci, expected, monkeypatch):
    monkeypatch.setenv("CI", ci)
    assert isinstance(outcome(program, "no-such-program"), expected)
