"""What goes wrong, and when. It depends on nothing but the seed."""

import random
from typing import Literal, NamedTuple, TypeAlias

Kind: TypeAlias = Literal[
    "kill_controller",
    "freeze_controller",
    "kill_broker",
    "freeze_broker",
    "kill_database",
    "freeze_database",
    "delay",
    "drop",
    "duplicate",
    "lower_epoch",
    "delay_past_lease",
    "reconnect",
    "agent_clock",
    "controller_clock",
    "kill_agent",
]

# The faults of a lane take turns. Lanes overlap.
_LANES: tuple[tuple[Kind, ...], ...] = (
    ("kill_controller", "freeze_controller"),
    ("kill_broker", "freeze_broker"),
    ("kill_database", "freeze_database"),
    ("delay",),
    ("drop",),
    ("duplicate",),
    ("reconnect",),
    ("agent_clock", "agent_clock"),
    ("controller_clock", "controller_clock"),
)
# These prove nothing unless devices are forced, so they come before the rest can have let the fleet go.
_EARLY: tuple[Kind, ...] = ("delay_past_lease", "kill_agent")
_EARLY_S = 1.5
_ROUND_S = 20.0
_LENGTH_S = (2.0, 4.5)
# These last twice as long: they may meet an outage, and no packets.
_ON_THE_WIRE: tuple[Kind, ...] = ("delay", "drop", "duplicate")
_HOURS = (1, 5, 24, 72)


class Fault(NamedTuple):
    at_s: float
    kind: Kind
    for_s: float = 0.0  # the early ones last until a lease would be well overrun
    role: str = "coordinator"  # whose machine is hit
    hours: int = 0  # of a clock's jump


def draw(seed: int, duration_s: float) -> list[Fault]:
    """Every kind, once in each round."""
    rng, faults = random.Random(seed), list[Fault]()
    rounds = max(int(duration_s // _ROUND_S), 1)
    round_s = duration_s / rounds
    for start_s in (number * round_s for number in range(rounds)):
        faults += [Fault(round(start_s + rng.uniform(0, _EARLY_S), 2), kind) for kind in _EARLY]
        faults.append(Fault(round(start_s, 2), "lower_epoch", round(round_s, 2)))  # it should disturb nothing
        for lane in _LANES:
            turn_s, way = (round_s - _EARLY_S) / len(lane), rng.choice((-1, 1))
            for turn, kind in enumerate(rng.sample(lane, len(lane))):
                for_s = rng.uniform(*_LENGTH_S) * (2 if kind in _ON_THE_WIRE else 1) * (kind != "reconnect")
                at_s = start_s + _EARLY_S + turn * turn_s + rng.uniform(0, turn_s - for_s)
                # Only the coordinator's clock moves the program.
                role = "coordinator" if kind == "controller_clock" or rng.random() < 0.5 else "group controller"
                hours = way * (-1) ** turn * rng.choice(_HOURS) if kind.endswith("clock") else 0
                faults.append(Fault(round(at_s, 2), kind, round(for_s, 2), role, hours))
    return sorted(faults)
