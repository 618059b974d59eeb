import json
import re
from pathlib import Path

import pytest

import wattflock_protocols
from wattflock_protocols import Ack, BadMessageError, BasePoint, Info, InputError, Metered, Setpoint, Signal, Telemetry
from wattflock_protocols.broker import Backoff, Broker
from wattflock_protocols.topics import parse_topic

REPORT = {"boot_id": "a", "seq": 1, "soc": 0.5, "power_w": 0, "available_charge_w": 1, "available_discharge_w": 1}
PAGE = Path(__file__).parents[2] / "docs/reference/protocol.md"


def report(**changes):
    return json.dumps(REPORT | changes).encode()


@pytest.mark.parametrize(
    ("payload", "reason"),
    [
        (b"", "malformed"),
        (b"\xff\xfe", "malformed"),
        (b"[" * 10_000, "malformed"),
        (b"{}", "malformed"),
        (report(soc="0.5"), "malformed"),
        (report(seq=True), "malformed"),
        (report(power_w=float("nan")), "out_of_range"),
        (report(power_w=float("inf")), "out_of_range"),
        (report(soc=50), "out_of_range"),
        (report(seq=2**53), "out_of_range"),
        (report(available_charge_w=-1), "out_of_range"),
        (report(padding="x" * 16_384), "oversized"),
    ],
)
def test_a_bad_payload_is_refused_with_its_reason(payload, reason):
    with pytest.raises(BadMessageError) as refused:
        Telemetry.decode(payload)
    assert refused.value.reason == reason


def test_unknown_fields_are_ignored():
    assert Telemetry.decode(report(from_the_future=[1])) == Telemetry(**REPORT)


@pytest.mark.parametrize("message", [Info, Telemetry, Setpoint, Metered, Ack, Signal, BasePoint])
def test_the_protocol_page_has_a_valid_example_and_every_field(message):
    kind = "energy" if message is Metered else message.__name__.lower()
    section = re.split(r"(?m)^## ", PAGE.read_text().split(f"## `{kind}`")[1])[0]
    example = re.search(r"```json\n(.*?)```", section, re.DOTALL)[1]
    assert message.decode(example.encode()).model_fields_set == json.loads(example).keys()
    described = {name for line in section.splitlines() if line.startswith("|") for name in re.findall(r"`(\w+)`", line)}
    assert message.model_fields.keys() <= described
    assert message.__name__ in wattflock_protocols.__all__


@pytest.mark.parametrize(
    "topic", ["wattflock/v1/Street/home/info", "wattflock/v1//home/info", "wattflock/v1/a/b c/info"]
)
def test_a_topic_with_a_bad_id_is_refused(topic):
    with pytest.raises(BadMessageError):
        parse_topic(topic)


def test_a_broker_s_password_is_used_but_never_shown():
    broker = Broker.from_url("mqtt://me:s%40fe@localhost")
    assert (broker.username, broker.password, broker.port) == ("me", "s@fe", 1883)
    assert "fe" not in f"{broker} {broker!r}"


@pytest.mark.parametrize("url", ["localhost:1883", "http://localhost", "mqtt://", "mqtt://localhost:99999"])
def test_a_bad_broker_url_shows_the_form(url):
    with pytest.raises(InputError, match="mqtt://HOST:PORT"):
        Broker.from_url(url)


def test_back_off_doubles_to_its_limit_and_differs_between_agents():
    backoff = Backoff(first_s=1, longest_s=4)
    for ceiling in (1, 2, 4, 4):
        assert ceiling / 2 <= backoff.next_delay_s() <= ceiling
    backoff.reset()
    assert backoff.next_delay_s() <= 1
    assert len({Backoff().next_delay_s() for _ in range(20)}) > 15
