"""A program that was written against a release works with today's code."""

from typing import Annotated, Literal

import pytest
from pydantic import Field, create_model

from tests.compatibility.areas import AREAS
from tests.compatibility.facts import breaks
from tests.compatibility.record import FOLDER, recorded
from tests.compatibility.schemas import standalone


@pytest.mark.parametrize("area", sorted(path.stem for path in FOLDER.glob("*.txt")))
def test_the_released_interface_still_holds(area):
    found = breaks(recorded(area), list(AREAS[area]()))
    assert not found, "\n".join(found)


def test_every_area_has_a_record():
    assert all(recorded(area) for area in AREAS)


def at_most(limit):
    return Annotated[float, Field(le=limit)]


RELEASED = {"power_w": (at_most(10), ...), "mode": (Literal["a", "b"], "a"), "name": (str, "")}
NEW_TABLE = create_model("Table", key=(int, ...))


@pytest.mark.parametrize(
    ("change", "breaks_a_writer", "breaks_a_reader"),
    [
        pytest.param({}, False, False, id="nothing"),
        pytest.param({"new": (int, 0)}, False, False, id="a new optional field"),
        pytest.param({"new": (NEW_TABLE | None, None)}, False, False, id="a new optional table with a required key"),
        pytest.param({"mode": (Literal["a", "b", "c"], "a")}, False, False, id="a new choice"),
        pytest.param({"power_w": (at_most(20), ...)}, False, False, id="a looser limit"),
        pytest.param({"new": (int, ...)}, True, False, id="a new required field"),
        pytest.param({"name": (str, ...)}, True, False, id="a field becomes required"),
        pytest.param({"power_w": (at_most(5), ...)}, True, False, id="a tighter limit"),
        pytest.param({"name": (Literal[""], "")}, True, False, id="free text becomes a choice"),
        pytest.param({"mode": (Literal["a", "b"], "b")}, True, False, id="another default"),
        pytest.param({"power_w": (at_most(10), 0)}, False, True, id="a field becomes optional"),
        pytest.param({"name": (str | None, "")}, False, True, id="a field may be null"),
        pytest.param({"mode": (Literal["a"], "a")}, True, True, id="a choice is removed"),
        pytest.param({"power_w": (str, ...)}, True, True, id="another type"),
        pytest.param({"name": None}, True, True, id="a field is removed"),
    ],
)
def test_what_counts_as_a_break_depends_on_who_writes_the_data(change, breaks_a_writer, breaks_a_reader):
    def facts(name, fields, **direction):
        model = create_model(name, **{key: field for key, field in fields.items() if field})
        return list(standalone("message", model.model_json_schema(), **direction))

    for direction, expected in (({"accepted": True}, breaks_a_writer), ({"sent": True}, breaks_a_reader)):
        found = breaks(facts("Old", RELEASED, **direction), facts("Renamed", RELEASED | change, **direction))
        assert bool(found) == expected, (direction, found)
