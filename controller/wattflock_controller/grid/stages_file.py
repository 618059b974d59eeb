"""Reads announced stages, in the YAML form of the eskom-calendar project."""

from datetime import datetime, tzinfo

import yaml
from pydantic import ValidationError

from wattflock_controller.feeds.stamps import find_zone
from wattflock_protocols import InputError
from wattflock_protocols.text import decode_text

from .stages import StagePeriod

MOST_PERIODS = 500
_END_KEYS = ("finsh", "finish", "end")
_KEYS = ("stage", "start", *_END_KEYS, "include", "exclude", "source")


def read_stages(data: bytes, name: str, timezone: str) -> list[StagePeriod]:
    """`timezone` is for the times that name none. Where two of its periods overlap, the higher stage holds."""
    zone = find_zone(timezone)
    try:
        content = yaml.load(decode_text(data, name), yaml.BaseLoader)  # which makes only lists, dicts and text
    except (yaml.YAMLError, RecursionError) as error:
        raise InputError(f"{name} cannot be read as YAML: {' '.join(str(error).split())[:200]}") from None
    changes = content.get("changes") if isinstance(content, dict) else None
    if not isinstance(changes, list):
        raise InputError(f"{name} has no list called changes")
    if len(changes) > MOST_PERIODS:
        raise InputError(f"{name} has over {MOST_PERIODS} changes. Leave out those that are over")
    periods = []
    for number, change in enumerate(changes, 1):
        try:
            periods.append(_period(change, zone))
        except ValidationError as invalid:
            first = invalid.errors()[0]
            problem = first["msg"].removeprefix("Value error, ")
            raise InputError(f"{name}, change {number}: {first['loc'][0]}: {problem}") from None
        except ValueError as error:
            raise InputError(f"{name}, change {number}: {error}") from None
    return sorted(periods, key=lambda period: period.stage)


def _period(change: object, zone: tzinfo) -> StagePeriod:
    if not isinstance(change, dict):
        raise ValueError("it should have a stage, a start and a finsh")
    if unknown := [key for key in change if key not in _KEYS]:
        raise ValueError(f"{unknown[0]} is not one of: {', '.join(_KEYS)}")
    stage = change.get("stage")
    if not (isinstance(stage, str) and stage.isdecimal()):
        raise ValueError("the stage should be a whole number")
    end_key = next((key for key in _END_KEYS if key in change), _END_KEYS[0])
    return StagePeriod(
        stage=int(stage),
        start=_moment(change.get("start"), "start", zone),
        end=_moment(change.get(end_key), end_key, zone),
        include=_areas(change.get("include"), "include"),
        exclude=_areas(change.get("exclude"), "exclude"),
    )


def _moment(text: object, key: str, zone: tzinfo) -> datetime:
    try:
        moment = datetime.fromisoformat(text if isinstance(text, str) else "")
    except ValueError:
        raise ValueError(f"{key} should be a date and time, such as 2023-05-07T16:00:00") from None
    return moment if moment.tzinfo else moment.replace(tzinfo=zone)


def _areas(value: object, key: str) -> tuple[str, ...]:
    names = value if isinstance(value, list) else [value] if value else []
    if not all(isinstance(name, str) for name in names):
        raise ValueError(f"{key} should be the name of an area, or a list of names")
    return tuple(str(name).lower() for name in names)
