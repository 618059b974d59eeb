"""Who lives in a simulated fleet."""

import random
from dataclasses import dataclass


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
    usual_load_w: float = 600
    lag_s: float = 0.5
    profile: str = "sunspec"


def random_homes(count: int, seed: int) -> list[Home]:
    """Batteries of 2 to 10 kWh that last about two hours at full power."""
    rng = random.Random(seed)
    homes = []
    for _ in range(count):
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
            )
        )
    return homes


def assigned_w(homes: list[Home], share: float) -> float:
    """A share of the power that the fleet has in both directions."""
    return share * min(sum(home.max_charge_w for home in homes), sum(home.max_discharge_w for home in homes))
