"""Who lives in a simulated fleet."""

import math
import random
from dataclasses import dataclass
from itertools import cycle

from wattflock_protocols.messages import OwnerMode
from wattflock_protocols.profile import Profile, load_profile

_CONTINUOUS = ("sunspec",) * 8 + ("victron-ess", "sunspec:124")
_STEPPED = ("voltronic-pi30", "growatt-spf", "deye-1p")


@dataclass(frozen=True)
class Home:
    capacity_wh: float = 10_000
    max_charge_w: float = 5000
    max_discharge_w: float = 5000
    soc: float = 0.6
    soc_min: float = 0.2
    soc_max: float = 0.95
    charge_efficiency: float = 0.95
    discharge_efficiency: float = 0.95
    stated_efficiency: float | None = None  # what its agent's config says for both, if that is not the truth
    usual_load_w: float = 600
    dead_time_s: float = 0.0  # from a command until the power begins to move
    lag_s: float = 0.5  # the time constant with which it then moves
    ramp_per_s: float = math.inf  # the share of its rating by which it can move in a second
    reading_age_s: float = 0.0  # how old the power in its registers is
    solar_peak_w: float = 0.0  # what its panels give in full sun, at the AC side
    ac_port_w: float | None = None  # the most that solar and battery together can give. None: `max_discharge_w`
    max_export_w: float = math.inf  # a limit that the owner has set on the device
    mode: OwnerMode = "backup"
    backup_soc: float | None = None  # that its mode keeps. None: a little above `soc_min`, and its agent is not told
    soc_sag: float = 0.0  # how far its SOC reads low at full discharge, as where it is worked out from voltage
    device: str = "sunspec"  # a profile, or a variant of one

    @property
    def profile(self) -> Profile:
        return load_profile(self.device.partition(":")[0])


def random_homes(count: int, seed: int, stepped: float = 0.0, monitors: float = 0.0) -> list[Home]:
    """Batteries of 2 to 10 kWh that last about two hours at full power, with those shares in each class."""
    rng = random.Random(seed)
    homes = []
    for device in _devices(count, stepped, monitors):
        capacity_wh = round(rng.uniform(2000, 10_000), -2)
        discharge_w = round(capacity_wh * rng.uniform(0.4, 0.6), -2)
        homes.append(
            Home(
                capacity_wh=capacity_wh,
                max_charge_w=round(discharge_w * rng.uniform(0.9, 1.0), -2),
                max_discharge_w=discharge_w,
                soc=rng.uniform(0.4, 0.75),
                soc_min=rng.choice((0.1, 0.2, 0.3)),
                charge_efficiency=round(rng.uniform(0.93, 0.97), 3),
                discharge_efficiency=round(rng.uniform(0.93, 0.97), 3),
                usual_load_w=discharge_w * rng.uniform(0.1, 0.3),
                lag_s=rng.uniform(0.4, 0.6),
                device=device,
            )
        )
    return homes


def _devices(count: int, stepped: float, monitors: float) -> list[str]:
    """Classes are interleaved, so that every street has some of each."""
    families = cycle(_CONTINUOUS), cycle(_STEPPED), cycle(["apc-smart-ups"])
    shares, made, devices = (1 - stepped - monitors, stepped, monitors), [0, 0, 0], []
    for number in range(1, count + 1):
        kind = max(range(3), key=lambda kind: shares[kind] * number - made[kind])
        made[kind] += 1
        devices.append(next(families[kind]))
    return devices


def assigned_w(homes: list[Home], share: float) -> float:
    """A share of the power that the continuous units have in both directions."""
    homes = [home for home in homes if home.profile.device_class == "continuous"]
    return share * min(sum(home.max_charge_w for home in homes), sum(home.max_discharge_w for home in homes))
