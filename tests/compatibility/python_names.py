"""The facts of the Python interface: all that an `__all__` lists."""

import dataclasses
import dis
import importlib
import inspect
from pathlib import Path
from typing import Literal, get_args, get_origin

from pydantic import BaseModel

from tests.compatibility.facts import line, spelled, within

_PACKAGES = ("wattflock", "wattflock_agent", "wattflock_controller", "wattflock_protocols", "wattflock_simulator")


def python_names():
    for module in _exporting_modules():
        for name in module.__all__:
            yield from _exported(f"{module.__name__}.{name}", getattr(module, name))


def _exporting_modules():
    for package in _PACKAGES:
        folder = Path(importlib.import_module(package).__file__).parent
        for path in folder.rglob("*.py"):
            if "\n__all__" in f"\n{path.read_text()}":
                parts = path.relative_to(folder.parent).with_suffix("").parts
                yield importlib.import_module(".".join(parts).removesuffix(".__init__"))


def _exported(subject, value):
    if inspect.isclass(value):
        yield line(subject, "class")
        yield from _class(subject, value)
    elif inspect.isfunction(value):
        yield line(subject, "function")
        yield from _parameters(subject, value)
    else:
        yield line(subject)
        yield from _choices(subject, value)


def _class(subject, cls):
    for base in cls.__mro__[1:-1]:
        if base.__module__ == "builtins" or base is BaseModel:
            yield line(subject, f"subclass of {base.__name__}")
    if issubclass(cls, BaseModel):
        cls.model_rebuild()  # a model has no signature until it is built, and the build may be deferred
    ours = [base for base in cls.__mro__ if base.__module__.startswith("wattflock")]
    if issubclass(cls, BaseModel) or any({"__init__", "__new__"} & vars(base).keys() for base in ours):
        yield from _parameters(subject, cls)

    members = {name for base in ours for name in (*vars(base), *inspect.get_annotations(base))}
    if "__init__" in vars(cls) and not dataclasses.is_dataclass(cls):
        members |= _set_by_constructor(cls)
    for name in members - {"model_config"}:
        if name.startswith("_") and name not in ("__len__", "__iter__", "__getitem__", "__call__"):
            continue
        member = getattr(cls, name, None)
        if inspect.isroutine(member):
            yield line(f"{subject}.{name}", "class method" if inspect.ismethod(member) else "method")
            yield from _parameters(f"{subject}.{name}", member)
        else:
            yield line(f"{subject}.{name}", "attribute")


def _set_by_constructor(cls):
    return {step.argval for step in dis.get_instructions(cls.__init__) if step.opname == "STORE_ATTR"}


def _parameters(subject, function):
    parameters = [
        parameter for parameter in inspect.signature(function).parameters.values() if parameter.name != "self"
    ]
    for position, parameter in enumerate(parameters):
        part = within(subject, parameter.name)
        if parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
            yield line(subject, f"takes {parameter.kind.description} arguments")
            continue
        if parameter.kind != parameter.KEYWORD_ONLY:
            yield line(part, f"position {position}")
        if parameter.kind != parameter.POSITIONAL_ONLY:
            yield line(part, "keyword")
        if parameter.default is parameter.empty:
            yield line(part, "required")
        else:
            yield line(part, f"default {spelled(parameter.default)}")
        yield from _choices(part, parameter.annotation)


def _choices(subject, hint):
    if get_origin(hint) is Literal:
        for choice in get_args(hint):
            yield line(subject, f"choice {spelled(choice)}")
