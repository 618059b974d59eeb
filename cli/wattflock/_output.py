"""A command's result on stdout. Logs and progress go to stderr."""

import json
from collections.abc import Mapping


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
