"""What a profile's conditions say of a device: its grid, its export limit, and whether it may be controlled."""

from collections.abc import Iterable, Mapping

from wattflock_protocols.profile import ExportLimit, Reads, Requirement

from .register_reads import Snapshot


def grid_present(read: Reads, found: Snapshot) -> bool | None:
    """Any one sign of a power cut is believed."""
    if any(found.holds(sign) for sign in read.power_cut):
        return False
    return found.holds(read.grid_present)


def grid_w(read: Reads, found: Snapshot, rated_w: float | None) -> float | None:
    has_meter = read.meter_present is None or found.holds(read.meter_present)
    return found.total(read.grid_w, rated_w) if has_meter else None


def max_export_w(limits: Iterable[ExportLimit], found: Snapshot, rated_w: float | None) -> float | None:
    """The lowest of the limits that apply now, or None if none does."""
    applying = [limit for limit in limits if all(found.holds(condition) for condition in limit.when)]
    powers_w = [found.total(limit.max_w, rated_w) if limit.max_w else 0.0 for limit in applying]
    return min((max(power_w, 0.0) for power_w in powers_w if power_w is not None), default=None)


def refusable(requirements: Mapping[str, Requirement]) -> list[Requirement]:
    """The registers to read for `unmet`. A device that refuses one fails the requirement, and not the whole read."""
    return [requirement.model_copy(update={"optional": True}) for requirement in requirements.values()]


def unmet(requirements: Mapping[str, Requirement], found: Snapshot) -> str | None:
    """The first requirement that does not hold, with its remedy."""
    for reason, requirement in requirements.items():
        excused = requirement.optional and not found.has(requirement)
        if not excused and not found.holds(requirement):
            return f"{reason}. {requirement.remedy}" if requirement.remedy else reason
    return None
