"""`wattflock probe`: what a device is and what it is doing. Nothing here can write."""

from dataclasses import asdict

from wattflock_agent.config import BatteryConfig, DeviceConfig

from .driver import check_plausible
from .drivers import open_driver


async def probe(device: DeviceConfig) -> dict[str, object]:
    driver = open_driver(device, BatteryConfig())
    try:
        nameplate = await driver.identify()
        reading = check_plausible(await driver.read())
        settings = {} if nameplate.uncontrollable else await driver.settings()
    finally:
        driver.reset()
    reason = nameplate.uncontrollable or reading.uncontrollable
    if not reason and (reading.soc is None or reading.grid_present is None):
        reason = "it does not report its SOC" if reading.soc is None else "it does not report whether the grid is up"
    stated = asdict(nameplate) | asdict(reading)
    del stated["uncontrollable"]
    return {
        "profile": device.profile.name,
        "device_class": "monitor" if nameplate.uncontrollable else device.profile.device_class,
        "controllable": reason is None,
        **({"not_controllable_because": reason} if reason else {}),
        **stated,
        "settings": {name: list(words) for name, words in settings.items()},
    }
