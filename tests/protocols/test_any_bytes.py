"""Whatever arrives, a parser gives a finite value or our own error.

Random bytes seldom pass the first check, so most inputs here are valid ones with something arbitrary spliced in.
"""

import asyncio
import json
import math
import os
import re
import tomllib
from contextlib import suppress
from dataclasses import asdict
from functools import cache, reduce
from operator import getitem
from pathlib import Path
from typing import get_args

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import wattflock_protocols
from tests.support.household import CONTROLLABLE, Household, connect
from tests.support.waiting import run_in_virtual_time
from wattflock_agent.config import BatteryConfig
from wattflock_agent.devices.driver import DeviceError
from wattflock_protocols import BadMessageError, Info, InputError, Telemetry
from wattflock_protocols.messages import _Wire
from wattflock_protocols.pi30 import FrameError, decode_frame, encode_frame
from wattflock_protocols.profile import _BUILT_IN, built_in_profiles, load_profile
from wattflock_protocols.registers import (
    NumberType,
    RegisterError,
    WordOrder,
    decode_number,
    decode_string,
    encode_number,
)
from wattflock_protocols.topics import meter_of, parse_topic
from wattflock_simulator.devices import DEVICES
from wattflock_simulator.devices.base import Faults, RefusalError

PAGE = (Path(__file__).parents[2] / "docs/reference/protocol.md").read_text()
EXAMPLES = [json.loads(text) for text in re.findall(r"```json\n(.*?)```", PAGE, re.DOTALL)]
EXAMPLES += [{"power_w": 1.0, "epoch": 1, "seq": 1, "remaining_s": 1.0}]
EXAMPLES += [interval for message in EXAMPLES for interval in message.get("intervals", ())]
PROFILES = {name: (_BUILT_IN / f"{name}.toml").read_text() for name in built_in_profiles()}

EXTREMES = st.sampled_from([0, -1, 65_535, 2**64, 10**400, 5e-324, 1e-300, 1e308, -1e308, math.inf, math.nan])
NUMBERS = EXTREMES | st.integers() | st.floats()
DATES = st.sampled_from(["0001-01-01T00:00:00+23:59", "9999-12-31T23:59:59-23:59", "2026-06-01T12:00:00"])
SCALARS = NUMBERS | st.booleans() | st.text(max_size=70) | DATES | st.sampled_from(["saved", "power_w", "pause_s"])
VALUES = st.one_of(EXTREMES, SCALARS, st.lists(SCALARS, max_size=3), st.dictionaries(st.text(), SCALARS, max_size=2))
WORDS = st.sampled_from([0, 1, 4, 10, 0x7F80, 0x7FFF, 0x8000, 0xFFF6, 0xFFFE, 0xFFFF]) | st.integers(0, 0xFFFF)


def examples(count):
    """`FUZZ=50 pytest ...` searches fifty times as long."""
    return settings(max_examples=count * int(os.environ.get("FUZZ", "1")))


def finite(value):
    if isinstance(value, dict):
        return finite(list(value.values()))
    if isinstance(value, list | tuple):
        return all(map(finite, value))
    return not isinstance(value, float) or math.isfinite(value)


@st.composite
def spliced(draw, valid, pieces):
    """Bytes or text, with a stretch replaced."""
    start = draw(st.integers(0, len(valid)))
    return valid[:start] + draw(pieces) + valid[start + draw(st.integers(0, 8)) :]


def paths(tree, above=()):
    for key, branch in tree.items() if isinstance(tree, dict) else enumerate(tree) if isinstance(tree, list) else ():
        yield (*above, key)
        yield from paths(branch, (*above, key))


def replaced(tree, path, value):
    tree = tree.copy()
    tree[path[0]] = replaced(tree[path[0]], path[1:], value) if path[1:] else value
    return tree


def grafted(tree, values):
    """A JSON or TOML document, with one value replaced at any depth."""
    numbers = [path for path in paths(tree) if type(reduce(getitem, path, tree)) in (int, float)]
    return st.one_of(
        st.builds(replaced, st.just(tree), st.sampled_from(list(paths(tree))), values),
        st.builds(replaced, st.just(tree), st.sampled_from(numbers), EXTREMES),
    )


# Messages and topics.


@cache
def payloads(message):
    required = {name for name, field in message.model_fields.items() if field.is_required()}
    valid = max((each for each in EXAMPLES if required <= each.keys() <= message.model_fields.keys()), key=len)
    return st.one_of(
        grafted(valid, VALUES | st.none()).map(lambda tree: json.dumps(tree).encode()),
        spliced(json.dumps(valid).encode(), st.binary(max_size=8)),
        st.binary(),
    )


@pytest.mark.parametrize(
    "message", [kind for kind in _Wire.__subclasses__() if kind.__name__ in wattflock_protocols.__all__]
)
@examples(40)
@given(data=st.data())
def test_any_payload_gives_a_message_or_our_error(message, data):
    try:
        decoded = message.decode(data.draw(payloads(message)))
    except BadMessageError:
        return
    assert finite(decoded.model_dump())
    assert message.decode(decoded.encode()) == decoded


@examples(100)
@given(st.text() | spliced("wattflock/v1/street/home/info", st.text()) | spliced("wattflock/v1/meter/a", st.text()))
@example("wattflock/v1/street/home/info\n")
def test_any_topic_gives_its_own_address_or_our_error(topic):
    assert meter_of(topic) in (None, topic.removeprefix("wattflock/v1/meter/"))
    with suppress(BadMessageError):
        address, kind = parse_topic(topic)
        assert address.topic(kind) == topic


# Codecs. Their errors stop at the drivers, which raise DeviceError.

KINDS, ORDERS = st.sampled_from(get_args(NumberType)), st.sampled_from(get_args(WordOrder))


@examples(100)
@given(st.lists(WORDS, max_size=5), KINDS, ORDERS)
@example([0x7F80, 0], "f32", "high-first")
@example([0, 0x7FC0], "f32", "low-first")
def test_any_words_give_printable_text_and_a_number_or_our_error(words, kind, order):
    assert re.fullmatch("[ -~]*", decode_string(words))
    with suppress(RegisterError):
        value = decode_number(words, kind, order)
        assert value is None or (math.isfinite(value) and encode_number(value, kind, order) == words)


@examples(60)
@given(NUMBERS, KINDS, ORDERS)
@example(math.nan, "f32", "high-first")
def test_any_number_gives_words_that_hold_a_number_or_our_error(value, kind, order):
    with suppress(RegisterError):
        assert decode_number(encode_number(value, kind, order), kind, order) is not None


def framed(body):
    """With a correct CRC-16/XMODEM, and no ASCII check."""
    crc = 0
    for byte in body:
        crc ^= byte << 8
        for _ in range(8):
            crc = (crc << 1 ^ 0x1021 * (crc >> 15)) & 0xFFFF
    return body + bytes(byte + (byte in b"(\r\n") for byte in crc.to_bytes(2)) + b"\r"


@examples(100)
@given(st.binary() | st.binary().map(framed) | spliced(framed(b"(ACK"), st.binary()))
def test_any_frame_gives_its_own_text_or_our_error(frame):
    with suppress(FrameError):
        assert encode_frame(decode_frame(frame))[:-3] == frame[:-3]


# Drivers, under the real agent.


class Tape:
    """Notes what a simulated device first says: a word for each register, or a frame for each query."""

    def __init__(self, device):
        self.device, self.faults, self.said = device, device.faults, {}
        self.write = getattr(device, "write", None)

    def read(self, unit, function, address, count):
        words = self.device.read(unit, function, address, count)
        self.said = {(unit, function, at): word for at, word in enumerate(words, address)} | self.said
        return words

    def answer(self, request):
        reply = self.device.answer(request)
        self.said.setdefault(request[:-3] if request.startswith(b"Q") else b"setting", reply)
        return reply


class Liar:
    """Plays a tape, and from a given request on tells the lies instead. A word of None is refused."""

    def __init__(self, said, lies, honest_for=0, filler=None):
        self.said, self.lies, self.honest_for, self.filler = dict(said), lies, honest_for, filler
        self.faults = Faults()

    def read(self, unit, function, address, count):
        said = self._next()
        words = [said.get((unit, function, at), self.filler) for at in range(address, address + count)]
        if None in words:
            raise RefusalError(2)
        return words

    def write(self, unit, function, address, words):
        assert all(0 <= word <= 0xFFFF for word in words)
        self.said |= {(unit, 3, at): word for at, word in enumerate(words, address)}

    def answer(self, request):
        assert re.fullmatch(rb"[A-Z]+\d{0,4}", request[:-3])
        return self._next()[request[:-3] if request.startswith(b"Q") else b"setting"]

    def _next(self):
        self.honest_for -= 1
        return self.said | self.lies if self.honest_for < 0 else self.said


async def serve(home):
    """Identify, poll, command both ways and give back. Returns the reports."""
    home.wanted_w = 1000
    async with asyncio.timeout(10**6):
        await home.start()
        answer = home.on_report

        def hear(report):
            answer(report)
            home.wanted_w *= -1
            if len(home.reports) == 3:
                home.agent.stop()

        home.on_report = hear
        try:
            await home.task
        except DeviceError:
            assert len(home.reports) == 3, "only the last hand-back may fail"
        finally:
            home.journal.close()
    return home.reports


@cache
def tape(name):
    async def record():
        home = Household(name)
        home.wire.device = Tape(home.device)
        await serve(home)
        return home.wire.device.said

    return run_in_virtual_time(record())


def survives(name, lies, honest_for=0, filler=None, *, rated=True, profile=None):
    """Without `rated`, the config leaves the power ratings to the device."""

    async def run():
        home = Household(name)
        changes = {"device": home.config.device.model_copy(update={"profile": profile or home.device.home.profile})}
        home.config = home.config.model_copy(
            update=changes | ({} if rated else {"battery": BatteryConfig(capacity_kwh=9)})
        )
        with suppress(DeviceError):
            driver, _ = connect(Liar(said, lies, honest_for, filler), home.config.device.profile)
            assert finite(asdict(await driver.identify()))
            assert finite(asdict(await driver.read()))
        home.driver, home.wire = connect(Liar(said, lies, honest_for, filler), home.config.device.profile)
        try:
            reports = await serve(home)
        except (DeviceError, InputError):
            assert not hasattr(home, "agent"), "once it runs, nothing that a device says may stop it"
            return None
        assert Info.decode(home.agent.info.encode()) == home.agent.info
        assert [Telemetry.decode(report.encode()) for report in reports] == reports
        return home

    said = tape(name)
    return run_in_virtual_time(run())


@pytest.mark.parametrize("name", DEVICES)
def test_an_honest_tape_is_believed(name):
    """Or the tests below would pass by failing at the first request."""
    home = survives(name, {})
    assert [report.soc is not None for report in home.reports] == [True] * 3
    assert bool(home.wire.writes) == (name in CONTROLLABLE)


@cache
def wrong_words(name):
    places = list(tape(name))
    few = st.dictionaries(st.sampled_from(places), WORDS | st.none(), min_size=1, max_size=8)
    # All of them, but for SunSpec's marker and headers, which the few can still hit.
    kept = {place for place in places if name.startswith("sunspec") and place[2] in headers(tape(name))}
    every = st.lists(WORDS, min_size=1, max_size=7).map(
        lambda words: {place: words[place[2] % len(words)] for place in places if place not in kept}
    )
    return few | every


def headers(said):
    words, found, at = {place[2]: word for place, word in said.items()}, {40000, 40001}, 40002
    while at + 1 in words:
        found |= {at, at + 1}
        at += 2 + words[at + 1]
    return found


@pytest.mark.parametrize("name", [name for name in DEVICES if not name.startswith("voltronic-pi30")])
@examples(15)
@given(data=st.data(), honest_for=st.just(0) | st.integers(0, 60), filler=st.none() | WORDS, rated=st.booleans())
def test_any_registers_give_valid_reports_or_our_error(name, data, honest_for, filler, rated):
    survives(name, data.draw(wrong_words(name)), honest_for, filler, rated=rated)


MODEL_IDS = st.sampled_from([1, 101, 103, 113, 124, 160, 701, 702, 704, 713, 802])


@examples(30)
@given(
    st.lists(st.tuples(MODEL_IDS | WORDS, st.integers(0, 130) | WORDS, st.lists(WORDS, min_size=1, max_size=7))),
    st.none() | WORDS,
    st.booleans(),
)
@example([], 1, True)  # a chain with no end
# Rated at 100 MW, and giving twice that, which no message can hold.
@example(
    [(103, 14, [0] * 12 + [20_000, 4]), (713, 7, [50, 0, 50, 0, 0, 0, 0]), (702, 44, [10_000] * 43 + [4])], 0, False
)
def test_any_sunspec_chain_gives_valid_reports_or_our_error(models, filler, rated):
    lies, at = dict.fromkeys(tape("sunspec"), filler) | {(1, 3, 40000): 0x5375, (1, 3, 40001): 0x6E53}, 40002
    for model_id, length, words in models:
        lies |= {(1, 3, to): word for to, word in enumerate([model_id, length, *(words * 130)[: min(length, 130)]], at)}
        at += 2 + length
    survives("sunspec", lies, 0, filler, rated=rated)


def with_field(query, index, field):
    fields = tape("voltronic-pi30")[query][1:-3].split()
    fields[index % len(fields)] = field
    return {query: framed(b"(" + b" ".join(fields))}


@st.composite
def wrong_replies(draw):
    query, frame = draw(st.sampled_from(list(tape("voltronic-pi30").items())))
    field = NUMBERS.map(lambda number: str(number).encode()) | st.binary(max_size=8)
    whole = st.binary() | st.binary().map(lambda body: framed(b"(" + body)) | st.just(framed(b"(NAK"))
    return draw(
        st.builds(with_field, st.just(query), st.integers(0, 24), field)
        | (spliced(frame[:-3], field).map(framed) | whole).map(lambda reply: {query: reply})
    )


@examples(80)
@given(wrong_replies(), st.just(0) | st.integers(0, 20), st.booleans())
def test_any_pi30_reply_gives_valid_reports_or_our_error(lies, honest_for, rated):
    survives("voltronic-pi30", lies, honest_for, rated=rated)


@pytest.mark.parametrize(
    ("query", "index", "field"),
    [
        ("QPIGS", 9, "1e308"),  # times the voltage, infinite
        ("QPIGS", 5, "1_0"),
        ("QPIRI", 6, "-5000"),
        ("QPIRI", 13, "-10"),  # a setting would be saved, and sent back as part of a command
        ("QPIRI", 17, "99999"),
        ("QMUCHGCR", 0, "-10"),
    ],
)
def test_a_number_that_no_pi30_device_writes_is_a_bad_reply(query, index, field):
    async def ask():
        driver, _ = connect(Liar(said, lies), load_profile("voltronic-pi30"))
        await driver.identify()
        await driver.read()

    said, lies = tape("voltronic-pi30"), with_field(query.encode(), index, field.encode())
    with pytest.raises(DeviceError, match=f"bad reply to {query}"):
        run_in_virtual_time(ask())


# Profiles.


def toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{toml(key)} = {toml(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list):
        return f"[{', '.join(map(toml, value))}]"
    return repr(value) if isinstance(value, float) else json.dumps(value, ensure_ascii=False)


def document(tree):
    return "\n".join(f"{toml(key)} = {toml(value)}" for key, value in tree.items()).encode()


@cache
def profile_files(name):
    return st.one_of(
        grafted(tomllib.loads(PROFILES[name]), VALUES).map(document),
        spliced(PROFILES[name].encode(), st.binary(max_size=8)),
        st.binary(),
    )


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("profiles") / "mine.toml"


@pytest.mark.parametrize("name", PROFILES)
@examples(20)
@given(data=st.data())
def test_any_file_gives_a_profile_that_runs_or_our_error(path, name, data):
    path.write_bytes(data.draw(profile_files(name)))
    try:
        profile = load_profile(path)
    except InputError:
        return
    assert finite(profile.model_dump())
    # The household's controller asks for a lease of three polls, and an hour is the longest.
    if profile.driver == load_profile(name).driver and profile.timing.poll_s <= 1200:
        survives(name, {}, filler=1, profile=profile)


@pytest.mark.parametrize(
    ("where", "value"),
    [
        ("read.voltage_v.scale", 1e308),
        ("settings.slot_soc.scale", 5e-324),
        ("settings.slot_soc.limits", [0, 2**64]),
        ("control.charge_steps_a", [10**400]),
        ("timing.poll_s", 1e-300),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_number_that_would_break_the_agent_is_refused_with_the_profile(path, where, value):
    path.write_bytes(document(replaced(tomllib.loads(PROFILES["deye-1p"]), where.split("."), value)))
    with pytest.raises(InputError, match=where.split(".")[-1]):
        load_profile(path)


def test_an_endless_integer_is_refused(path):
    path.write_text("format = " + "1" * 5000)
    with pytest.raises(InputError):
        load_profile(path)
