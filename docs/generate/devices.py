"""The table of devices and the notes on each, from the profiles."""

from typing import get_args

from wattflock_protocols.messages import DeviceClass
from wattflock_protocols.profile import Profile, built_in_profiles, load_profile


def lines() -> list[str]:
    profiles = sorted(map(load_profile, built_in_profiles()), key=lambda p: get_args(DeviceClass).index(p.device_class))
    text = ["| Profile | Device | Class | Poll | Watchdog | Run on hardware |", "|---|---|---|---|---|---|"]
    text += map(_row, profiles)
    for profile in profiles:
        text += ["", f"### `{profile.name}`", "", *(f"- {note}" for note in profile.notes)]
        text += [f"- **One source only:** {fact}" for fact in profile.one_source]
    return text


def _row(profile: Profile) -> str:
    timing = profile.timing
    watchdog = f"within {timing.watchdog_s:g} s" if timing.watchdog_s else "none"
    watchdog += ", if it has the timer" if profile.driver == "sunspec" else ""
    return f"| `{profile.name}` | {profile.title} | {profile.device_class} | {timing.poll_s:g} s | {watchdog} | no |"
