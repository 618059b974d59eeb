"""A command's result on stdout. Logs and progress go to stderr."""

import csv
import json
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

from wattflock_protocols import InputError


def print_result(result: Mapping[str, object], *, as_json: bool) -> None:
    if as_json:
        print(json.dumps(result, allow_nan=False))
        return
    width = max(map(len, result))
    for key, value in result.items():
        print(f"{key.replace('_', ' '):{width}}  {_plain(value)}")


def _plain(value: object) -> str:
    match value:
        case None:
            return "unknown"
        case bool():
            return "yes" if value else "no"
        case float():
            return f"{round(value, 4):.10g}"
        case dict():
            return "; ".join(f"{key} {_plain(inner)}" for key, inner in value.items()) or "none"
        case list() | tuple():
            return ", ".join(map(_plain, value)) or "none"
    return str(value)


@contextmanager
def writing(path: Path, *inputs: Path | None) -> Iterator[Path]:
    """Around the writing of a file, which must not be one of the command's inputs."""
    if path.exists() and any(given and given.exists() and path.samefile(given) for given in inputs):
        raise InputError(f"{path} is an input, and would be overwritten. Give the output another name")
    try:
        yield path
    except OSError as error:
        raise InputError(f"cannot write {error.filename or path}: {error.strerror}") from None


def write_csv(path: Path, columns: Mapping[str, Iterable[object]], *inputs: Path | None) -> None:
    with writing(path, *inputs), path.open("w", encoding="utf-8", newline="") as file:
        csv.writer(file).writerows([list(columns), *zip(*columns.values(), strict=True)])
