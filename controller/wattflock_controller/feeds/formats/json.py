"""Plain JSON as a table: a list of records, a list of lists, lists of equal length, or values by their time."""

import json
from collections.abc import Iterator
from typing import Any, NamedTuple

from wattflock_controller.feeds.rows import Row, Rows
from wattflock_controller.feeds.stamps import is_date, is_epoch
from wattflock_controller.feeds.table import Table
from wattflock_protocols import InputError

_DEEPEST = 8
_LIST_COLUMN = "series"


class _Found(NamedTuple):
    path: str
    records: list[dict[str, Any]]


def json_table(name: str, text: str) -> Table:
    """A row's line is its place in its list. If there are several lists, a column names each row's."""
    content = _parsed(name, text)
    found = [each for each in _tables_in(content, "", {}) if len(each.records) > 1]
    if not found:
        raise InputError(f"{name} is JSON, and has no list of times and values")
    timed = [each for each in found if any(map(_is_time, each.records[0].values()))] or found
    if len(timed) > 1:
        timed = [_Found(path, [record | {_LIST_COLUMN: path} for record in records]) for path, records in timed]
    header = list(dict.fromkeys(key for each in timed for record in each.records for key in record))
    rows = (
        Row(place, [_text(record.get(key)) for key in header])
        for each in timed
        for place, record in enumerate(each.records, 1)
    )
    return Table(name, Rows((Row(0, header), *rows)))


def _parsed(name: str, text: str) -> Any:
    try:
        try:
            return json.loads(text)
        except json.JSONDecodeError as error:
            if error.msg != "Extra data":
                raise
        return [json.loads(line) for line in text.splitlines() if line.strip()]
    except (ValueError, RecursionError) as error:
        raise InputError(f"{name} begins as JSON does, and is not valid JSON: {error}") from None


def _tables_in(node: Any, path: str, around: dict[str, Any]) -> Iterator[_Found]:
    """`around` has the plain values of the objects that hold `node`, of which a unit applies to its rows."""
    if path.count(".") > _DEEPEST or not isinstance(node, list | dict) or not node:
        return
    unit = {key: value for key, value in around.items() if key.lower() in ("unit", "units", "uom")}
    if isinstance(node, dict):
        around = around | {key: value for key, value in node.items() if isinstance(value, str)}
        yield from _columns_in(node, path, around)
        if all(is_date(key) and not isinstance(value, list | dict) for key, value in node.items()):
            yield _Found(path, [{"time": key, path or "value": value} | unit for key, value in node.items()])
        for key, value in node.items():
            units = node.get(f"{key}_units")  # as in {"hourly_units": {"price": "EUR/MWh"}, "hourly": {…}}
            named = {f"unit of {k}": v for k, v in units.items()} if isinstance(units, dict) else {}
            yield from _tables_in(value, f"{path}.{key}".lstrip("."), around | named)
    elif all(isinstance(item, list) and not any(isinstance(v, list | dict) for v in item) for item in node):
        titled = all(isinstance(cell, str) and not is_date(cell) for cell in node[0])
        names = node[0] if titled else [f"column {place + 1}" for place in range(max(map(len, node)))]
        yield _Found(path, [dict(zip(names, item, strict=False)) | unit for item in node[titled:]])
    elif all(isinstance(item, dict) for item in node) and any(map(_is_time, _flat(node[0]).values())):
        yield _Found(path, [unit | _flat(item) for item in node])
    else:
        for place, item in enumerate(node[:1000]):
            yield from _tables_in(item, f"{path}.{place + 1}".lstrip("."), around)


def _columns_in(node: dict[str, Any], path: str, around: dict[str, Any]) -> Iterator[_Found]:
    lists = {
        f"{key} ({around[f'unit of {key}']})" if f"unit of {key}" in around else key: value
        for key, value in node.items()
        if isinstance(value, list) and value and not isinstance(value[0], list | dict)
    }
    longest = max(map(len, lists.values()), default=0)
    columns = {key: value for key, value in lists.items() if len(value) == longest}
    if len(columns) > 1:
        unit = {key: value for key, value in around.items() if key.lower() in ("unit", "units", "uom")}
        yield _Found(path, [dict(zip(columns, row, strict=True)) | unit for row in zip(*columns.values(), strict=True)])


def _flat(record: dict[str, Any], depth: int = 0) -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in record.items():
        if isinstance(value, dict) and depth < 2:
            flat |= {f"{key}.{inner}": each for inner, each in _flat(value, depth + 1).items()}
        elif not isinstance(value, list | dict):
            flat[key] = value
    return flat


def _is_time(value: object) -> bool:
    return is_date(_text(value)) or is_epoch(_text(value))


def _text(value: object) -> str:
    return "" if value is None else str(value).strip()
