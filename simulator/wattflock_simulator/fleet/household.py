"""A simulated device with the real agent beside it."""

from pathlib import Path

from wattflock_agent.config import AgentConfig
from wattflock_protocols.broker import Broker
from wattflock_simulator.physics.homes import Home


def agent_config(
    home: Home, group: str, unit: str, broker: Broker | Path, device: str, poll_s: float | None
) -> AgentConfig:
    """The config that this home's owner would write. In place of a broker, it may have an identity."""
    if poll_s and home.profile.device_class != "continuous":
        poll_s = None  # their links are too slow to be hurried
    plain = {"unit": {"group": group, "id": unit}, "broker": {"url": broker, "insecure": True}}
    return AgentConfig.model_validate(
        {
            **({"identity": broker} if isinstance(broker, Path) else plain),
            "device": {"profile": home.profile, "address": device, "poll_s": poll_s},
            "battery": {
                "capacity_kwh": home.capacity_wh / 1000,
                "max_charge_kw": home.max_charge_w / 1000,
                "max_discharge_kw": home.max_discharge_w / 1000,
                "charge_efficiency": home.stated_efficiency or home.charge_efficiency,
                "discharge_efficiency": home.stated_efficiency or home.discharge_efficiency,
            },
            "owner": {
                "reserve_soc": home.soc_min,
                "max_soc": home.soc_max,
                "mode": home.mode,
                "mode_soc": home.backup_soc,
                "accept_no_failsafe": True,
            },
        }
    )
