"""An APC Smart-UPS, which can only be watched. It has no solar input, and cannot export."""

from collections.abc import Mapping

from .base import ModbusDevice, pair, text, word


class SmartUps(ModbusDevice):
    span = range(590)
    functions = (3, 16)

    def power_on(self) -> None:
        self.settings = {}
        self.physics.max_export_w[self.row] = 0.0
        self.rests_full(5)

    def registers(self, unit: int, function: int, address: int) -> Mapping[int, int]:
        grid, rated_w = self.grid_present, self.home.max_discharge_w
        return {
            **dict.fromkeys([*range(27), *range(128, 172)], 0),
            **pair(0, 1 << 1 if grid else 1 << 2 | 1 << 6),
            130: 512 * self.soc_percent(),
            131: word(32 * self.battery_v),
            136: word(256 * 100 * self.load_w / rated_w),
            142: 64 * 230,
            144: 128 * 50,
            151: 64 * 230 * grid,
            **text(532, "Simulated Smart-UPS", 16),
            **text(564, f"SIM{self.row:06}", 8),
            588: word(rated_w / 0.9),
            589: word(rated_w),
        }

    def meddle(self) -> None:
        """It has no settings."""
