"""Writes the generated part of devices.md from the profiles. Run it after changing one."""

import re
from pathlib import Path
from typing import get_args

from wattflock_protocols.messages import DeviceClass
from wattflock_protocols.profile import Profile, built_in_profiles, load_profile

PAGE = Path(__file__).parent / "reference/devices.md"


def updated(page: str) -> str:
    profiles = sorted(map(load_profile, built_in_profiles()), key=lambda p: get_args(DeviceClass).index(p.device_class))
    lines = ["| Profile | Device | Class | Poll | Watchdog | Run on hardware |", "|---|---|---|---|---|---|"]
    lines += map(_row, profiles)
    for profile in profiles:
        lines += ["", f"### `{profile.name}`", "", *(f"- {note}" for note in profile.notes)]
        lines += [f"- **One source only:** {fact}" for fact in profile.one_source]
    return re.sub(r"(?s)(?<=<!-- generated -->\n).*(?=<!-- end -->)", lambda _: "\n".join(lines) + "\n", page)


def _row(profile: Profile) -> str:
    timing = profile.timing
    watchdog = f"within {timing.watchdog_s:g} s" if timing.watchdog_s else "none"
    watchdog += ", if it has the timer" if profile.driver == "sunspec" else ""
    return f"| `{profile.name}` | {profile.title} | {profile.device_class} | {timing.poll_s:g} s | {watchdog} | no |"


if __name__ == "__main__":
    PAGE.write_text(updated(PAGE.read_text()))
