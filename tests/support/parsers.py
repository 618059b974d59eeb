"""Every command with its arguments, read from the parsers that the `wattflock` command really builds."""

import argparse
import inspect
import sys
from dataclasses import dataclass
from importlib.metadata import entry_points
from types import NoneType, UnionType
from typing import Annotated, Literal, Union, get_args, get_origin
from unittest import mock

import cyclopts


@dataclass(frozen=True)
class Argument:
    names: tuple[str, ...]  # a flag's spellings, or the placeholder of a positional argument
    position: int | None
    types: list[str]  # of its value, such as "float", "choice" or "list of date". A switch has "bool"
    required: bool
    default: object
    choices: tuple[str, ...]
    variables: tuple[str, ...]  # of the environment, which may stand in for it
    help: str


@dataclass(frozen=True)
class Command:
    name: str  # in full, as "wattflock plan peak"
    help: str
    arguments: tuple[Argument, ...]


def commands():
    """In the order of `wattflock --help`, each followed by its subcommands."""
    root = _parser_for([], cyclopts.App, "__call__")
    return list(_walk(root, ()))


class _BuiltError(Exception):
    """Carries a finished parser out of the command, before the command can run."""


def _parser_for(words, parser_class, parse_method):
    def stop(parser, *_, **__):
        raise _BuiltError(parser)

    main = entry_points(group="console_scripts")["wattflock"].load()
    with (
        mock.patch.object(sys, "argv", ["wattflock", *words, "--help"]),
        mock.patch.object(parser_class, parse_method, stop),
        mock.patch("logging.basicConfig"),
    ):
        try:
            main()
        except _BuiltError as built:
            return built.args[0]
    raise AssertionError(f"wattflock {' '.join(words)} built no {parser_class.__name__}")


def _walk(root, words):
    if words == ("agent",):
        yield _agent()
        return
    _, apps, _ = root.parse_commands(list(words))
    app = apps[-1]
    name = " ".join(["wattflock", *words])
    if app.default_command:
        with app.app_stack(apps):
            collection = app.assemble_argument_collection(parse_docstring=True)
        arguments = tuple(_from_cyclopts(argument) for argument in collection if not argument.children)
        yield Command(name, inspect.getdoc(app.default_command) or app.help, arguments)
    else:
        yield Command(name, app.help, ())
    for word in app:
        if not word.startswith("-"):
            yield from _walk(root, (*words, word))


def _from_cyclopts(argument):
    default = argument.field_info.default
    return Argument(
        names=argument.names,
        position=argument.index,
        types=_value_types(argument.hint),
        required=argument.required,
        default=None if default is inspect.Parameter.empty else default,
        choices=argument.get_choices() or (),
        variables=tuple(argument.parameter.env_var or ()),
        help=argument.parameter.help or "",
    )


def _value_types(hint):
    origin, inner = get_origin(hint), get_args(hint)
    if origin is Annotated:
        return _value_types(inner[0])
    if origin is Literal:
        return ["choice"]
    if origin in (Union, UnionType):
        return [kind for alternative in inner if alternative is not NoneType for kind in _value_types(alternative)]
    if origin in (list, tuple):
        return [f"list of {kind}" for kind in _value_types(inner[0])]
    return [hint.__name__]


def _agent():
    """The agent's flags are parsed by argparse, to spare its memory."""
    parser = _parser_for(["agent"], argparse.ArgumentParser, "parse_args")
    arguments = tuple(_from_argparse(action) for action in parser._actions if action.dest != "help")
    return Command(parser.prog, f"{parser.description}\n\n{parser.epilog}", arguments)


def _from_argparse(action):
    assert action.option_strings, "positional arguments of argparse are not described yet"
    return Argument(
        names=tuple(action.option_strings),
        position=None,
        types=_value_types(bool if action.nargs == 0 else action.type or str),
        required=action.required,
        default=action.default,
        choices=tuple(action.choices or ()),
        variables=(),
        help=action.help,
    )
