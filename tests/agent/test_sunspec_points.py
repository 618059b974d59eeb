"""The driver's table of SunSpec points, against the standard's model files as pysunspec2 ships them."""

import pytest
from sunspec2.device import get_model_def

from wattflock_agent.devices.drivers import sunspec_points
from wattflock_agent.devices.drivers.sunspec_ac import METER_MODELS
from wattflock_agent.devices.drivers.sunspec_points import AlarmBit, Group, Point, TextPoint
from wattflock_protocols.registers import width

KINDS = {
    "uint16": "u16",
    "enum16": "u16",
    "bitfield16": "u16",
    "int16": "s16",
    "uint32": "u32",
    "bitfield32": "u32",
    "int32": "s32",
    "float32": "f32",
}
MODELS = [model for name, model in vars(sunspec_points).items() if name.startswith("Model")]


def entries(table):
    return {name: getattr(table, name) for name in dir(table) if name[0].isupper()}


def cases(*types):
    return [
        pytest.param(model.id, name, entry, id=f"{model.__name__}.{name}")
        for model in MODELS
        for name, entry in entries(model).items()
        if isinstance(entry, types)
    ]


def standard(model_id):
    """The model's points by name, each with its offset. The files state only the order and the sizes."""
    group = get_model_def(model_id)["group"]
    points = {point["name"]: point for point in group["points"]}
    if model_id in (160, 714):
        (repeating,) = group["groups"]
        points |= {f"{repeating['name'].title()}_{point['name']}": point for point in repeating["points"]}
    placed = {}
    offset = 0
    for name, point in points.items():
        placed[name] = point | {"offset": offset}
        offset += point["size"]
    return placed


def symbols(point):
    # The files have two slips: model 124 spells "DiSCHARGE", and the states of model 111 begin with "gg".
    return {symbol["name"].removeprefix("gg").upper(): symbol["value"] for symbol in point.get("symbols", [])}


@pytest.mark.parametrize("model", MODELS)
def test_a_model_is_named_for_its_id_and_holds_only_entries_that_are_checked_here(model):
    assert model.__name__ == f"Model{model.id}"
    assert {type(entry) for entry in entries(model).values()} <= {Point, TextPoint, Group, int}


@pytest.mark.parametrize(("model_id", "name", "point"), cases(Point))
def test_a_number_has_the_standards_offset_type_size_and_scale_factor(model_id, name, point):
    points = standard(model_id)
    expected = points[name]
    assert point.offset == expected["offset"]
    assert point.kind == KINDS[expected["type"]]
    assert width(point.kind) == expected["size"]
    assert point.scale_factor_at == (points[expected["sf"]]["offset"] if "sf" in expected else None)


@pytest.mark.parametrize(("model_id", "name", "point"), cases(TextPoint))
def test_a_string_has_the_standards_offset_and_size(model_id, name, point):
    expected = standard(model_id)[name]
    assert (point.offset, "string", point.size) == (expected["offset"], expected["type"], expected["size"])


@pytest.mark.parametrize(("model_id", "name", "group"), cases(Group))
def test_a_repeating_group_has_the_standards_offset_and_size(model_id, name, group):
    points = [point for point_name, point in standard(model_id).items() if point_name.startswith(f"{name}_")]
    assert group == (points[0]["offset"], sum(point["size"] for point in points))


@pytest.mark.parametrize(("model_id", "table"), METER_MODELS.items())
def test_meters_that_share_a_table_have_the_same_points_in_the_standard(model_id, table):
    for name, point in entries(table).items():
        test_a_number_has_the_standards_offset_type_size_and_scale_factor(model_id, name, point)


@pytest.mark.parametrize(("model_id", "name", "value"), cases(int))
def test_a_symbol_has_the_standards_value(model_id, name, value):
    expected = {
        f"{point_name}_{symbol}": number
        for point_name, point in standard(model_id).items()
        for symbol, number in symbols(point).items()
    }
    assert value == expected[name]


@pytest.mark.parametrize(
    ("model_id", "name"), [case.values[:2] for case in cases(Point) if case.values[1] in ("Alrm", "Evt1")]
)
def test_the_alarm_bits_are_the_standards_in_every_inverter_model(model_id, name):
    assert entries(AlarmBit).items() <= symbols(standard(model_id)[name]).items()
