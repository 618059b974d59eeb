"""Simulated homes and devices that stand in for hardware. Run them with `wattflock demo`, `simulate` or `device`."""

__all__: list[str] = []
