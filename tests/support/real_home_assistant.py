"""Run by Home Assistant's own Python, with a broker's port and a folder. It prints what Home Assistant found."""

import asyncio
import importlib
import json
import logging
import sys
from pathlib import Path

# By name, because this project's own environment does not have it.
bootstrap, config_entries, core, loader, setup = (
    importlib.import_module(f"homeassistant.{name}")
    for name in ("bootstrap", "config_entries", "core", "loader", "setup")
)
RESERVE = "number.wattflock_home_1_reserve"


async def until(condition):
    async with asyncio.timeout(30):
        while not condition():
            await asyncio.sleep(0.05)


async def main(port, folder):
    warnings = []
    handler = logging.Handler(logging.WARNING)
    handler.emit = lambda record: warnings.append(f"{record.name}: {record.getMessage()}")
    logging.getLogger().addHandler(handler)
    hass = core.HomeAssistant(folder)
    hass.config.skip_pip = True
    loader.async_setup(hass)
    hass.config_entries = config_entries.ConfigEntries(hass, {})
    await bootstrap.async_load_base_functionality(hass)
    hass.config.components.update(("http", "file_upload"))  # so that no web server starts
    await setup.async_setup_component(hass, "homeassistant", {})
    await hass.async_start()
    flow = await hass.config_entries.flow.async_init("mqtt", context={"source": "user"})
    await hass.config_entries.flow.async_configure(flow["flow_id"], {"broker": "127.0.0.1", "port": port})

    def state(entity):
        return found.state if (found := hass.states.get(entity)) else None

    await until(lambda: state(RESERVE) not in (None, "unknown", "unavailable"))
    await until(lambda: state("switch.wattflock_home_1_opt_out") == "off")
    await until(lambda: state("sensor.wattflock_home_1_next_event") not in (None, "unknown", "unavailable"))
    await until(lambda: state("binary_sensor.wattflock_home_1_fleet_has_control") == "on")
    await until(lambda: state("sensor.wattflock_home_1_energy_discharged") not in ("unknown", "0.0"))
    await hass.services.async_call("number", "set_value", {"entity_id": RESERVE, "value": 70}, blocking=True)
    await hass.services.async_call("switch", "turn_on", {"entity_id": "switch.wattflock_home_1_opt_out"}, blocking=True)
    await until(lambda: (state(RESERVE), state("switch.wattflock_home_1_opt_out")) == ("70.0", "on"))
    states = {each.entity_id: {"state": each.state, **each.attributes} for each in hass.states.async_all()}
    print(json.dumps({"states": states, "warnings": warnings}, default=str))
    await hass.async_stop(force=True)


if __name__ == "__main__":
    Path(sys.argv[2], "configuration.yaml").touch()
    asyncio.run(main(int(sys.argv[1]), sys.argv[2]))
