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
    "cut_link",
    "stall_link",
    "slow_link",
    "full_disk",
    "second_start",
    "refused_row",
    "cut_homes",
]
MINUTE_S = 60.0  # after which an alarm must name the part that is broken
EVERY_MACHINE, TWO_MACHINES = "every machine", "two machines"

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
    ("cut_link", "stall_link"),
    ("slow_link",),
    ("full_disk",),
    ("second_start",),
    ("refused_row",),
)
# These prove nothing unless devices are forced, so they come before the rest can have let the fleet go.
_EARLY: tuple[Kind, ...] = ("delay_past_lease", "kill_agent")
_EARLY_S = 1.5
_ROUND_S = 20.0
_LENGTH_S = (2.0, 4.5)
# These last twice as long: they may meet an outage, and no packets.
_ON_THE_WIRE: tuple[Kind, ...] = ("delay", "drop", "duplicate")
_AT_ONCE: tuple[Kind, ...] = ("reconnect", "second_start", "refused_row")
_HOURS = (1, 5, 24, 72)
_OUTAGE_S = MINUTE_S + 4  # the fleet goes on working until its leases end
_RECONNECT_AT_S = 3.0


class Fault(NamedTuple):
    at_s: float
    kind: Kind
    for_s: float = 0.0  # the early ones last until a lease would be well overrun
    role: str = "coordinator"  # whose machine is hit
    hours: int = 0  # of a clock's jump


def draw(seed: int, duration_s: float) -> list[Fault]:
    """Every kind but `cut_homes`, once in each round."""
    rng, faults = random.Random(seed), list[Fault]()
    rounds = max(int(duration_s // _ROUND_S), 1)
    round_s = duration_s / rounds
    for start_s in (number * round_s for number in range(rounds)):
        faults += [Fault(round(start_s + rng.uniform(0, _EARLY_S), 2), kind) for kind in _EARLY]
        faults.append(Fault(round(start_s, 2), "lower_epoch", round(round_s, 2)))  # it should disturb nothing
        for lane in _LANES:
            turn_s, way = (round_s - _EARLY_S) / len(lane), rng.choice((-1, 1))
            for turn, kind in enumerate(rng.sample(lane, len(lane))):
                for_s = rng.uniform(*_LENGTH_S) * (2 if kind in _ON_THE_WIRE else 1) * (kind not in _AT_ONCE)
                at_s = start_s + _EARLY_S + turn * turn_s + rng.uniform(0, turn_s - for_s)
                # Only the coordinator's clock moves the program.
                role = "coordinator" if kind == "controller_clock" or rng.random() < 0.5 else "group controller"
                hours = way * (-1) ** turn * rng.choice(_HOURS) if kind.endswith("clock") else 0
                faults.append(Fault(round(at_s, 2), kind, round(for_s, 2), role, hours))
    return sorted(faults)


def _outage(kind: Kind, role: str = "coordinator", *, reconnect: bool = False) -> list[Fault]:
    """Some faults do no harm until the units have to connect again."""
    return [Fault(0.0, kind, _OUTAGE_S, role), *([Fault(_RECONNECT_AT_S, "reconnect")] if reconnect else [])]


_OUTAGES = (
    _outage("full_disk", EVERY_MACHINE, reconnect=True),
    _outage("cut_link", EVERY_MACHINE),
    _outage("kill_database"),
    _outage("kill_broker"),
    _outage("cut_homes"),
    _outage("freeze_database"),
    _outage("stall_link", EVERY_MACHINE),
    _outage("freeze_broker"),
    _outage("kill_broker", TWO_MACHINES, reconnect=True),
    _outage("kill_controller"),
)


def draw_outage(seed: int, *, clustered: bool) -> list[Fault]:
    """One fault that lasts over a minute. The seeds take them in turn. A dead controller needs another to say so."""
    outages = [faults for faults in _OUTAGES if clustered or faults[0].kind != "kill_controller"]
    return outages[(seed - 1) % len(outages)]
