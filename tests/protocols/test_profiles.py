import re
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from wattflock_agent.config import AgentConfig
from wattflock_protocols import InputError
from wattflock_protocols.config import load_toml
from wattflock_protocols.profile import load_profile
from wattflock_protocols.registers import RegisterError, decode_number, encode_number

ROOT = Path(__file__).parents[2]
EXAMPLE = re.search(r"```toml\n(.*?)```", (ROOT / "docs/reference/profiles.md").read_text(), re.DOTALL)[1]


def test_the_example_config_loads_with_a_profile_beside_it(tmp_path):
    (tmp_path / "mine.toml").write_text(EXAMPLE)
    example = re.sub(r"(?m)^# (?=\[|\w+ = )", "", (ROOT / "deploy/agent.example.toml").read_text())
    (tmp_path / "agent.toml").write_text(example.replace('"voltronic-pi30"', '"mine.toml"'))
    assert load_toml(tmp_path / "agent.toml", AgentConfig).device.profile.name == "acme"


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("format = 1", "format = 2", "format: should be 1"),
        ("address = 100,", "adress = 100,", r"did you mean address"),
        ("address = 100,", "address = 70000,", "read.soc.0.address"),
        ("scale = 0.01", "scale = 0", "scale cannot be 0"),
        ("grid_present =", "charging =", "read.grid_present is missing"),
        ("is_in = [1]", "is_in = [1], bit = 2", "exactly one of"),
        ("{ mode = 2 }", "{ mod = 2 }", r"control.take.0: mod is not in \[settings\]"),
        ("{ mode = 2 }", "{ mode = -2 }", "-2 does not fit in a u16"),
        ("{ mode = 2 }", '{ mode = "saved" }', "only in give_back"),
        ("{ mode = 2 }", "{ mode = 2, power = 0 }", "one step is one request"),
        ('{ mode = "saved" }', "{ mode = 0 }", "must end with the persistent setting mode"),
        ('"power_w" }', '"watts" }', "control.follow.*power_w"),
        ('"power_w" }', '"input_w" }', "read.load_w is missing"),
        ('"continuous"', '"monitor"', "a monitor has no settings"),
        (", persistent = false", "", "timeout is persistent, and follows the setpoint"),
    ],
)
def test_a_mistake_in_a_profile_is_named(tmp_path, old, new, message):
    assert old in EXAMPLE
    (tmp_path / "mine.toml").write_text(EXAMPLE.replace(old, new))
    with pytest.raises(InputError, match=message):
        load_profile(tmp_path / "mine.toml")


@pytest.mark.parametrize(
    ("value", "kind", "order", "words"),
    [
        (-2, "s16", "high-first", [0xFFFE]),
        (120_000, "u32", "high-first", [0x0001, 0xD4C0]),
        (-120_000, "s32", "low-first", [0x2B40, 0xFFFE]),
        (1.5, "f32", "high-first", [0x3FC0, 0]),
    ],
)
def test_numbers_and_their_words(value, kind, order, words):
    assert (encode_number(value, kind, order), decode_number(words, kind, order)) == (words, value)


@given(st.integers().filter(lambda value: not -32768 <= value < 32768))
def test_a_number_that_does_not_fit_is_never_wrapped(value):
    with pytest.raises(RegisterError):
        encode_number(value, "s16")
