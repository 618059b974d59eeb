"""The household's status in a terminal, in the words of its page."""

import json
from datetime import datetime
from importlib.resources import files
from typing import Any

from wattflock_agent.household.status import LONGEST_BACKUP_H

_SHOWN = 3  # events, and statements


def status_lines(status: dict[str, Any]) -> dict[str, object]:
    strings = json.loads(files("wattflock_agent.page").joinpath("strings/en.json").read_bytes())
    settings, events, backup_h = status["settings"], status["events"], status["backup_h"]
    name = next((event["name"] for event in events or () if event["id"] == status["event"]), "")
    why = strings.get(f"reason.{status['reason']}", strings["reason.other"])
    lines: dict[str, object] = {
        "unit": status["unit"],
        "battery": strings["holder.fleet" if status["fleet_has_control"] else "holder.owner"],
        "why": why.format(name=name, reason=status["reason"]),
        **({"advice": status["advice"]} if status["advice"] else {}),
        **({"warning": strings["choices_lost"]} if status["choices_lost"] else {}),
        "connected": status["connected"],
        "charge": None if status["soc"] is None else f"{status['soc']:.0%}",
        "backup": None if backup_h is None else f"{'over ' * (backup_h >= LONGEST_BACKUP_H)}{backup_h:g} h",
        "battery power": _power(status["power_w"], " charging", " discharging"),
        "load": _power(status["load_w"]),
        "solar": _power(status["solar_w"]),
        "grid": "off" if status["grid_present"] is False else _power(status["grid_w"], " imported", " exported"),
        "reserve": f"{settings['reserve_soc']:.0%}",
        "quiet hours": settings["quiet_hours"],
        "export limit": "none" if settings["max_export_kw"] is None else f"{settings['max_export_kw']:g} kW",
        "opted out": settings["opt_out"],
        **({"filling until": _local(status["fill_until"])} if status["fill_until"] else {}),
        "next event": None if events is None else "none",
    }
    for number, event in enumerate((events or [])[:_SHOWN]):
        skipped = f", skipped until {_local(event['skipped_until'])}" if event["skipped_until"] else ""
        line = f"{event['name']} ({event['kind']}), {_local(event['start'])} to {_local(event['end'])}{skipped}"
        lines[f"event {number + 1}" if number else "next event"] = line
    lines["this month"] = _gain(status["this_month"]) if status["this_month"] else strings["money.nothing_this_month"]
    for number, statement in enumerate((status["statements"] or [])[:_SHOWN], 1):
        lines[f"statement {number}"] = f"{_local(statement['start'])} to {_local(statement['end'])}: {_gain(statement)}"
    return lines


def _power(power_w: float | None, positive: str = "", negative: str = " negative") -> str | None:
    if power_w is None:
        return None
    return f"{abs(power_w):.0f} W{positive if power_w >= 1 else negative if power_w <= -1 else ''}"


def _local(moment: str) -> str:
    return f"{datetime.fromisoformat(moment).astimezone():%a %d %b %H:%M}"


def _gain(amounts: dict[str, Any]) -> str:
    def money(cents: int | None) -> str:
        return "unknown" if cents is None else f"{cents / 100:,.2f} {amounts['currency']}".strip()

    return f"net gain {money(amounts['net_gain_cents'])}, paid {money(amounts['pay_cents'])}"
