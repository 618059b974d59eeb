"""docs/reference/config.md has every key of the controller's and the agent's config, with its real default."""

import re
import tomllib
from pathlib import Path
from typing import get_args, get_origin

import pytest
from pydantic import BaseModel

from wattflock_agent.config import AgentConfig
from wattflock_controller.runtime.config import ControllerConfig

PAGE = Path(__file__).parents[2] / "docs/reference/config.md"
NOT_TABLES = {"device.profile"}  # a name or a path in the file, which is loaded into a model


def documented(heading):
    """Each key in that part of the page, with the text of its default."""
    part = PAGE.read_text().split(f"\n## {heading}\n")[1].split("\n## ")[0]
    return dict(re.findall(r"^\| `([\w.]+)` \| (.+?) \|", part, re.MULTILINE))


def fields(model, prefix=""):
    """Each key of a model and of the tables within it. NAME stands for a key that the user chooses."""
    for name, field in model.model_fields.items():
        key = prefix + name + (".NAME" if get_origin(field.annotation) is dict else "")
        types = (field.annotation, *get_args(field.annotation))
        table = next((kind for kind in types if isinstance(kind, type) and issubclass(kind, BaseModel)), None)
        if table and key not in NOT_TABLES:
            yield from fields(table, f"{key}.")
        else:
            yield key, field


def describes(text, field):
    if field.is_required():
        return text == "required"
    if not text.startswith("`"):  # in words, such as "none" or "from the profile"
        return field.default in (None, (), {})
    value = tomllib.loads(f"value = {text.strip('`')}")["value"]
    if isinstance(field.default, Path | tuple):
        value = type(field.default)(value)
    return value == field.default


@pytest.mark.parametrize(("heading", "model"), [("The controller", ControllerConfig), ("The agent", AgentConfig)])
def test_the_page_has_every_key_and_its_default(heading, model):
    page, real = documented(heading), dict(fields(model))
    assert page.keys() == real.keys()
    assert [key for key, field in real.items() if not describes(page[key], field)] == []
