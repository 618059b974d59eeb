"""Every command, with its purpose, its example and its flags, from the real parsers."""

import re
from collections.abc import Iterator

from docs.generate.markdown import one_of, paragraphs, table
from tests.support.parsers import Argument, Command, commands

_VALUES = {"bool": "", "int": "whole number", "float": "number", "str": "text", "Path": "path", "date": "date"}


def lines() -> Iterator[str]:
    every = commands()
    runnable = [command for command in every if not any(other.name.startswith(f"{command.name} ") for other in every)]
    yield from table(["Command", "Purpose"], map(_summary, runnable))
    for command in runnable:
        yield from _section(command)


def _summary(command: Command) -> list[str]:
    words = command.name.removeprefix("wattflock ")
    first_sentence = re.split(r"(?<=\.)\s", command.help, maxsplit=1)[0]
    return [f"[`{words}`](#{command.name.replace(' ', '-')})", first_sentence]


def _section(command: Command) -> Iterator[str]:
    yield from (f"## {command.name}", "")
    prose, _, _ = command.help.partition("\nParameters\n---")
    for paragraph in prose.split("\n\n"):
        if example := re.fullmatch(r"Example: `?([^`]+)`?", paragraph.strip()):
            yield from ("```sh", " ".join(example[1].split()), "```", "")
        else:
            yield from paragraphs(paragraph)
    yield from table(["Argument", "Value", "Default", "Meaning"], map(_row, command.arguments))


def _row(argument: Argument) -> list[str]:
    names = ", ".join(f"`{name}`" for name in argument.names)
    variables = "".join(f" The environment variable is `{variable}`." for variable in argument.variables)
    return [names, _value(argument), _default(argument), argument.help + variables]


def _value(argument: Argument) -> str:
    choices = [f"`{choice}`" for choice in argument.choices]
    value = one_of(choices or [_VALUES[kind.removeprefix("list of ")] for kind in argument.types])
    is_list = any(kind.startswith("list of ") for kind in argument.types)
    return f"{value}, one or more" if is_list else value


def _default(argument: Argument) -> str:
    default = argument.default
    if argument.required:
        return "required"
    if default is True:
        return "on"
    if default is None or default is False or default in ((), []):
        return ""
    return f"`{default:g}`" if isinstance(default, float) else f"`{default}`"
