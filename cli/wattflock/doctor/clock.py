"""The checks of a Pi's clock and time zone, by which the agent keeps quiet hours and daylight."""

from datetime import UTC, datetime
from pathlib import Path
from zoneinfo import ZoneInfo

from wattflock_agent.safety.owner import trusted_local_time

from .files import is_there
from .findings import Finding, ok, problem

LOCAL_ZONE = Path("/etc/localtime")  # a service does not get this shell's TZ

_SET_ZONE = (
    "Find the home's zone in `timedatectl list-timezones`, and run: "
    "sudo timedatectl set-timezone ZONE && sudo systemctl restart wattflock-agent"
)


def check_clock() -> Finding:
    shown = f"{datetime.now(UTC):%Y-%m-%d %H:%M} UTC"
    if trusted_local_time() is None:
        cure = "Run: sudo timedatectl set-ntp true. The home's router must let UDP port 123 out"
        return problem(f"NTP has not set the clock, which says {shown}", cure)
    return ok(f"NTP has set the clock, which says {shown}")


def check_time_zone(agents_time: datetime | None) -> Finding:
    """`agents_time` is the local time as the running agent has it."""
    if not is_there(LOCAL_ZONE):
        return problem("no time zone is set, so quiet hours and daylight go by UTC", _SET_ZONE)
    name = str(LOCAL_ZONE.resolve()).rpartition("zoneinfo/")[2]
    with LOCAL_ZONE.open("rb") as file:
        here = (agents_time or datetime.now(UTC)).astimezone(ZoneInfo.from_file(file))
    if here.tzname() == "UTC":  # a country on that meridian has a zone of its own
        return problem("the time zone is UTC, so it has probably never been set", _SET_ZONE)
    if agents_time and agents_time.utcoffset() != here.utcoffset():
        detail = f"the time zone is {name}, but the agent still goes by UTC{agents_time:%z}"
        return problem(detail, "Run: sudo systemctl restart wattflock-agent")
    return ok(f"{name}, where it is {here:%H:%M}. Compare that with a clock in the home")
