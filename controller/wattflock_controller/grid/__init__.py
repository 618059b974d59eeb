"""The wires between the units, and the backup that the homes need."""

__all__: list[str] = []
